"""The risk filter and the local filter in a user's own loop, with no Gymnasium.

filters     `RiskFilter` and `LocalFilter`: the arguments, the time and the warnings
arguments   checks of those that describe a fleet
setup       what the user has declared, and the result of a call
exact       the loop for true positions of a fixed set of agents, whose command is their velocity
fleet       the loop for readings, dynamics, and robots that join, leave or cannot be steered
hazards     hazards that change between steps
"""
