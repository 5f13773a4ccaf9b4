"""Deadlock resolution: change the nominal velocities of blocked agents, so that they get on or come to rest.

An agent that has no other robot near it, and whose nominal velocity is safe, keeps that velocity.
Safety never rests on this. The filter treats the result as it would any policy's velocities.

    memory               what is kept of each agent, such as the goal that its nominal velocities point at
    lookahead            whether following a hazard's boundary would bring an agent nearer to that goal
    boundary_following   follow it if so, and else stop
    queueing             a robot waits behind one that is going its way
    priorities           and otherwise the one with the higher priority pushes the other aside
"""
