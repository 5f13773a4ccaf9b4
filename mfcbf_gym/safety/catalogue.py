"""Our filters, by the names that `method` takes."""

from mfcbf_gym.parameters import parameters_of
from mfcbf_gym.safety.base import Filter
from mfcbf_gym.safety.filter import SafetyFilter
from mfcbf_gym.safety.local.method import LocalFilter
from mfcbf_gym.safety.overlap import conditions
from mfcbf_gym.safety.pairwise import Pairwise
from mfcbf_gym.safety.risk.method import RiskFilter

METHODS: dict[str, type[Filter]] = dict.fromkeys(conditions.METHODS, SafetyFilter)
METHODS |= {"risk": RiskFilter, "local": LocalFilter, "pairwise": Pairwise}


def options_of(kind: type[Filter]) -> list[str]:
    return list(parameters_of(kind, Filter))
