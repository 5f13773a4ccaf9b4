"""Find what to declare to a filter, from a log of readings and commands.

errors   a robot's readings, less the way that it was commanded
fit      the delay, the noise, the diffusion and the disturbance that those errors show
logs     a log as arrays, or as a CSV file
"""
