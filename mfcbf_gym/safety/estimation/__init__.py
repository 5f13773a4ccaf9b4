"""Estimate each agent's state from late and noisy readings, for the risk filter and the local filter.

kalman      the Kalman filter of one agent, and the variance of its estimate
estimator   run it for a swarm, and give the constraints each agent's errors and role
readings    test the readings against it, reject bad ones, and find agents that were moved
step        the stage round a filter: estimate, slow the agents that are not seen, and filter
"""
