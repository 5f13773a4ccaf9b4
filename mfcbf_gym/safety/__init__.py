"""Mean-field control barrier functions, with no Gymnasium: hazards, barriers, filters, certificates."""

from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.shapes import Disk, Mask, Polygon
from mfcbf_gym.safety.barrier import Barrier, BarrierTerms
from mfcbf_gym.safety.base import Filter, FilterResult
from mfcbf_gym.safety.calibration.logs import calibrate
from mfcbf_gym.safety.crowding import CrowdingBarrier
from mfcbf_gym.safety.filter import LooseThresholdWarning, SafetyFilter
from mfcbf_gym.safety.local.method import LocalFilter
from mfcbf_gym.safety.overlap.barrier import KernelOverlapBarrier
from mfcbf_gym.safety.overlap.certificate import Certificate
from mfcbf_gym.safety.risk.method import RiskFilter
from mfcbf_gym.safety.risk.model_check import ModelWarning
from mfcbf_gym.safety.stability import StabilityCheck, check_stability

RiskResult = FilterResult  # the manual names it so for the risk filter

__all__ = [
    "Barrier",
    "BarrierTerms",
    "Certificate",
    "CrowdingBarrier",
    "Disk",
    "Domain",
    "Filter",
    "FilterResult",
    "KernelOverlapBarrier",
    "LocalFilter",
    "LooseThresholdWarning",
    "Mask",
    "ModelWarning",
    "Polygon",
    "RiskFilter",
    "RiskResult",
    "SafetyFilter",
    "StabilityCheck",
    "calibrate",
    "check_stability",
]
