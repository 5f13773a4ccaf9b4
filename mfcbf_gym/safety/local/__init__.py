"""The local filter: each robot decides alone, from its own readings within range, and sends no message.

A robot estimates its own state, and treats hazards and walls as the risk filter does. Of a neighbour it knows
only a late and noisy position. It closes at most half of the gap to any place where the neighbour may be, and
so does the neighbour. docs/theory.md has the proof.

    method       `LocalFilter`: the options, the constants and the least `sensing_range`
    neighbours   the constraints between robots, and the risk that they leave
    step         deadlock resolution, and each robot's QP
"""
