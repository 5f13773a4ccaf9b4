"""Our filters, by the names that `method` takes."""

from mfcbf_gym.parameters import parameters_of
from mfcbf_gym.safety.base import Filter
from mfcbf_gym.safety.local.method import Local
from mfcbf_gym.safety.overlap import conditions
from mfcbf_gym.safety.overlap.method import Overlap
from mfcbf_gym.safety.pairwise import Pairwise
from mfcbf_gym.safety.risk.method import Risk

METHODS: dict[str, type[Filter]] = dict.fromkeys(conditions.METHODS, Overlap)
METHODS |= {"risk": Risk, "local": Local, "pairwise": Pairwise}


def options_of(kind: type[Filter]) -> list[str]:
    return list(parameters_of(kind, Filter))
