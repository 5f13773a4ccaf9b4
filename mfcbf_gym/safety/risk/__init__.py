"""The risk filter: a chance constraint on the whole episode, for any policy. docs/theory.md has the proof.

Each agent has a constraint for each convex obstacle, wall and other robot near it, with their gap d and the
unit normal n toward the agent. The barrier is the swarm's exposure S = Σ exp(−k·d). The gap after a step is
at least d + dt·n·v plus noise, with v the relative velocity, so

    E[S after the step] ≤ Σ φ,      φ = exp(−k·(d + dt·n·v) + k²·D·dt).

The filter keeps Σ φ ≤ S + risk·dt/T, so that S − risk·t/T is a supermartingale. A path that touches anything
has made a term of S at least 1. So by optional stopping,

    E[agents that ever touch anything] ≤ S at the start + risk + what infeasible steps went over by.

In the order of a step:

    method        `RiskFilter`: the options, and the set-up for an episode
    tuning        k, and the safety margin that follows from it
    constraints   list the constraints, each a half-plane n·v ≥ b
    escape_table  work out where agents can stay safe, once an episode
    look_ahead    keep agents out of traps, in a flow or among moving hazards
    crowd_escape  let robots that must escape push the others aside
    points        solve them for agents with no body
    robots        solve them for robots, after `deadlock` has changed the nominal velocities
    projection    one agent's QP
    braking       cut the speeds of differential drives
    escape        the way out, for agents that are inside a hazard
    bound         add the step to `risk_bound`
    model_check   whether agents moved as predicted

`estimation` first puts estimates in place of readings. `standalone` runs all of this in a user's own loop.
"""
