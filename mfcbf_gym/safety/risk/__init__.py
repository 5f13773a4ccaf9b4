"""The risk budget: a bound on the expected number of agents that ever touch a hazard.

A term is an agent and a convex piece of a hazard, with the gap d between them and the unit normal n from
the piece to the agent. With a steepness k, the swarm's exposure is S = Σ exp(−k·d). The gap after a step
is at least d + dt·n·v + noise, with v relative to the piece, so

    E[S after the step] ≤ Σ φ,      φ = exp(−k·(d + dt·n·v) + k²·D·dt).

The filter keeps Σ φ ≤ (1 − γ·dt)·S + risk·dt/T. A path that touches a piece has crossed that term's
half-plane, where the exponential is at least 1. So by optional stopping, for any policy,

    E[agents that ever touch a hazard] ≤ S at the start + risk + what any steps went over S + risk·dt/T.

    tuning      k, and the safety margin that follows from it
    risk budget     the bound so far
    terms       the terms of a step, for points
    budget      their solver
    rows        the terms for robots, with walls and pairs
    crowd       their solver
    choice      one robot's part in it
    escape      the way out, for agents that are inside
    model_check whether agents moved as the filter predicted
    method      `Risk`: the options, and the solver that suits a population
    filter      `RiskFilter`
"""
