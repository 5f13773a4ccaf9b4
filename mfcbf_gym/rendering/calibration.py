"""The errors of a log against the bounds that `calibrate` found."""

import numpy as np
from matplotlib.figure import Figure

from mfcbf_gym.safety.calibration.fit import Calibration

_MOST_POINTS = 20_000


def draw(calibration: Calibration) -> Figure:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    over_time, by_duration = figure.subplots(1, 2)
    parts = {"fitted": calibration.fitted, "held out": calibration.held_out}
    for (label, errors), marker in zip(parts.items(), "os", strict=True):
        changes, durations = errors.changes(1)
        shares = abs(changes) / (calibration.sizes.bound(durations, errors.times.size) + 1e-300)
        shown = np.argsort(-shares)[:_MOST_POINTS]
        over_time.plot(errors.times[1:][shown], shares[shown], ".", markersize=2, label=label)
        spans, largest, bounds = calibration.largest_changes(errors).T
        by_duration.plot(spans, largest, marker + "-", label=f"the largest, {label}")
    over_time.axhline(1, color="black", label="the bound")
    over_time.set(
        xlabel="time", ylabel="error over its bound", title="From one reading to the next", ylim=(0, None)
    )
    by_duration.plot(spans, bounds, color="black", label="the bound")
    by_duration.set(xlabel="duration", ylabel="error", title="Over longer times", xscale="log")
    by_duration.set(yscale="log" if bounds.all() else "linear")
    over_time.set_ylim(top=1.12 * over_time.get_ylim()[1])  # room for the legend
    over_time.legend(loc="upper left", ncols=3, markerscale=4)
    by_duration.legend()
    return figure
