"""What a filter says of a step."""

from typing import NamedTuple

from mfcbf_gym.compiled import kernel


class Verdict(NamedTuple):
    barrier: float  # H; infinite with no filter
    feasible: bool
    risk_bound: float  # infinite where there is none


@kernel
def together(one: Verdict, other: Verdict) -> Verdict:
    """Return the verdict on two populations."""
    return Verdict(
        min(one.barrier, other.barrier), one.feasible and other.feasible, one.risk_bound + other.risk_bound
    )
