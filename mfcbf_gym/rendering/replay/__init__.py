"""A replay in the browser: one HTML file that loads nothing.

recording   choose the frames of an env's episode, or make them from a filter's results
packing     turn scenes into the page's data
page        `Replay`, which thins the frames to fit, and writes the page from the other files here
"""
