"""The paper's barrier: a bound on the swarm's overlap with the hazards.

barrier           `KernelOverlapBarrier`
tables            the potential C of one shape, as cubics or a spline
tabulation        those tables for a set of hazards
potential         C at the agents, through `disk_lookup` and `spline_lookup`
certificate       from a bound on the overlap to a bound on the share inside
conditions        what each method requires of a step
sampled           the search for the default method
any_barriers      the conditions of several barriers, of a user's, or of a density
long_steps        steps that could jump a hazard
step              the filter's step, under any of the conditions
through_leaders   followers that only the leaders can move
"""

from mfcbf_gym.safety.overlap.barrier import DEFAULT_MAX_FRACTION, KernelOverlapBarrier, uniform_overlap

__all__ = ["DEFAULT_MAX_FRACTION", "KernelOverlapBarrier", "uniform_overlap"]
