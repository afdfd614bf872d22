"""The path's response as the controller learnt it, against the true one."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jbeam.blocks.history import taper
from jbeam.plots.style import COLOURS, GREY, label, new_figure, styled

# More paths than these would only cover one another.
_MOST_PATHS = 4
# A response is drawn at so many frequencies for each of its taps.
_POINTS_A_TAP = 4
# Gains further than this factor below the highest are cut off.
_GAIN_RANGE = 1e-5


@styled()
def learnt_figure(traces: xr.Dataset) -> Figure:
    """Both pulse responses fade out alike, which lowers and widens their sharpest peaks."""
    learnt, true = (traces[name].values for name in ("learnt_pulse", "true_pulse"))
    sensors, actuators, taps = learnt.shape
    points = 2 * _POINTS_A_TAP * taps
    frequencies = np.fft.rfftfreq(points, float(traces["time"][1]))

    def response(pulse: np.ndarray) -> np.ndarray:
        # The first tap is that of the sample after the pulse.
        return np.fft.rfft(np.append(0, pulse * taper(taps)), points)

    figure, (gains, phases) = new_figure(2, 1, (7.0, 5.0), sharex=True)
    paths = list(np.ndindex(sensors, actuators))[:_MOST_PATHS]
    for number, (path, colour) in enumerate(zip(paths, COLOURS, strict=False)):
        name = "Learnt"
        if len(paths) > 1:
            name += f", actuator {path[1] + 1} to sensor {path[0] + 1}"
        behind = response(true[path]), GREY, 2.6, "" if number else "True"
        for gain, shade, width, text in behind, (response(learnt[path]), colour, 1.0, name):
            gains.semilogy(frequencies, np.abs(gain), color=shade, linewidth=width, label=text)
            phases.plot(frequencies, np.angle(gain, deg=True), color=shade, linewidth=width)
    lowest, highest = gains.get_ylim()
    gains.set_ylim(max(lowest, _GAIN_RANGE * highest), highest)
    gains.set(title="The path from the command to the error z", ylabel="Gain")
    gains.legend(fontsize=7)
    phases.set(xlabel=label("Frequency", "Hz"), ylabel="Phase (degrees)", xlim=frequencies[[0, -1]])
    phases.yaxis.set_major_locator(MaxNLocator(6, steps=[9]))
    return figure
