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
    """Draw the frequency responses of the learnt and the true pulse response.

    Both pulse responses are faded out alike, which lowers and widens their sharpest peaks.
    """
    learnt = traces["learnt_pulse"].values
    true = traces["true_pulse"].values
    sensors, actuators, taps = learnt.shape
    points = 2 * _POINTS_A_TAP * taps
    frequencies = np.fft.rfftfreq(points, float(traces["time"][1]))

    def response(pulse: np.ndarray) -> np.ndarray:
        # The first tap is that of the sample after the pulse.
        return np.fft.rfft(np.append(0, pulse * taper(taps)), points)

    figure, (gains, phases) = new_figure(2, 1, (7.0, 5.0), sharex=True)

    def draw(pulse: np.ndarray, colour: str, width: float, name: str) -> None:
        gain = response(pulse)
        gains.semilogy(frequencies, np.abs(gain), color=colour, linewidth=width, label=name)
        phases.plot(frequencies, np.angle(gain, deg=True), color=colour, linewidth=width)

    paths = list(np.ndindex(sensors, actuators))[:_MOST_PATHS]
    for number, ((sensor, actuator), colour) in enumerate(zip(paths, COLOURS, strict=False)):
        name = "Learnt"
        if len(paths) > 1:
            name += f", actuator {actuator + 1} to sensor {sensor + 1}"
        # The true response is wider, so that it shows behind a learnt one that matches it.
        draw(true[sensor, actuator], GREY, 2.6, "" if number else "True")
        draw(learnt[sensor, actuator], colour, 1.0, name)
    lowest, highest = gains.get_ylim()
    gains.set_ylim(max(lowest, _GAIN_RANGE * highest), highest)
    gains.set(title="The path from the command to the error z", ylabel="Gain")
    gains.legend(fontsize=7)
    phases.set(xlabel=label("Frequency", "Hz"), ylabel="Phase (degrees)", xlim=frequencies[[0, -1]])
    phases.yaxis.set_major_locator(MaxNLocator(6, steps=[9]))
    return figure
