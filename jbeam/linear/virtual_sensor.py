"""Designs a virtual sensor: one that reads zero where the judged output is quietest."""

import dataclasses

import numpy as np

from jbeam.blocks.disturbances import Tones
from jbeam.linear.dynamics import sampled_matrices, sampled_response
from jbeam.loop.loop import Loop

_RESOLVED = 1e-6  # share of the actuators' largest effect, below which a direction is left alone


def design_virtual_sensor(loop: Loop, tones: np.ndarray) -> np.ndarray:
    """The smallest coefficients (lags, outputs, inputs) that do so at each tone, two lags a tone.

    Quietest is the least mean square of the judged output, between samples too.
    """
    steady = Tones(*np.broadcast_arrays(tones, 1.0, 0.0))  # type: ignore[arg-type]
    plant = sampled_matrices(dataclasses.replace(loop, disturbance=steady))
    cycles, inputs, lags = tones * loop.sample_time, plant.inputs, np.arange(1, 2 * len(tones) + 1)
    judged, measured = (sampled_response(plant, cycles, flag) for flag in (False, True))
    delay, gain = loop.sensor.delay or 0, 1.0 if loop.sensor.gain is None else loop.sensor.gain
    rows, wanted = [], []
    for tone, turn in enumerate(np.exp(-2j * np.pi * cycles)):
        free, sensed = (
            part[tone, inputs + tone] + 1j * part[tone, inputs + len(tones) + tone]
            for part in (judged, measured)
        )
        best = np.linalg.lstsq(judged[tone, :inputs].T, -free, _RESOLVED)[0]
        # The coefficients act on the command, which leads the input by the actuator's delay.
        command = best / turn ** (loop.actuator.delay or 0)
        rows.append(np.outer(turn**lags, command).ravel())
        wanted.append(-gain * turn**delay * (sensed + best @ measured[tone, :inputs]))
    matrix, sides = (np.vstack([np.real(part), np.imag(part)]) for part in (rows, wanted))
    return np.linalg.lstsq(matrix, sides)[0].reshape(len(lags), inputs, -1).swapaxes(1, 2)
