"""Rigs that are drawn at random, each with the model-free controller for its channels.

The defaults are chosen on `DESIGN`. `UNSEEN` is for reporting only: never change it, and never
choose anything by its results.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

import jbeam
from jbeam.scenario.model_free import STAND_IN, Wiring, to_export

DESIGN = range(3000, 3024)
UNSEEN = range(4000, 4050)
RATE = 1000.0
START = 1000

# These are the channels of every eight rigs.
_CHANNELS = (1, 1, 1, 1, 2, 1, 2, 3)
# A rig has so many modes more than channels, and room for so many tones, so that few programs
# serve all rigs.
_SPARE_MODES = 3
_MOST_TONES = 3
_NOISE = 1e-3


class Rig(NamedTuple):
    """A scenario, and what sets it apart."""

    scenario: jbeam.Scenario
    channels: int
    tones: int
    damping: float


def model_free_tables(sample_time: float, limit: float, channels: int) -> dict[str, object]:
    """The part of a scenario that `export --model-free` ships, to lay over any structure."""
    controller = to_export(None, True, Wiring(sample_time, limit, channels, channels)).to_dict()
    return {name: table for name, table in controller.items() if name not in STAND_IN}


def draw(number: int) -> Rig:
    """Draw a few modes around one to three tones, in any units. A number always gives the same.

    It is judged at the samples, because a held command shows in an acceleration between them.
    """
    random = np.random.default_rng(number)
    channels = _CHANNELS[number % len(_CHANNELS)]
    tone = RATE * _between(random, 0.035, 0.13)
    others = [2.0, 3.0] if random.random() < 0.6 else random.uniform([1.3, 2.1], [1.9, 2.9])
    frequencies = tone * np.array([1.0, *others])
    tones = int(random.choice([1, 1, 2, 3]))
    damping = _between(random, 0.003, 0.05)
    a, b, c = _structure(random, channels, tone, damping)

    # Each tone's force is scaled so that the first is the loudest at the sensors.
    gains = [c @ np.linalg.solve(2j * np.pi * f * np.eye(len(a)) - a, b) for f in frequencies]
    loudness = np.append(1, random.uniform(0.1, 0.6, 2)) * (np.arange(_MOST_TONES) < tones)
    forces = loudness / [np.linalg.norm(gain[:, -1]) for gain in gains]
    cancelling = [np.abs(np.linalg.solve(gain[:, :-1], gain[:, -1])) for gain in gains]
    limit = (forces @ cancelling).max() / random.uniform(0.1, 0.6)
    unit = _between(random, 1e-4, 1e2)

    tables = model_free_tables(1 / RATE, limit, channels)
    values = {
        "plant": {
            "kind": "state-space",
            "a": a,
            "b": b,
            "c": unit * c,
            "actuator_input": list(range(1, channels + 1)),
            "disturbance_input": channels + 1,
        },
        "disturbance": {"frequency": frequencies, "amplitude": forces},
        "sensor.noise": _NOISE * unit,
        "actuator.delay": int(random.integers(0, 3)),
        "controller.start": START / RATE,
        "metrics.signal": "measurement",
        "seed": number,
    }
    return Rig(jbeam.load(tables, values), channels, tones, damping)


def _structure(
    random: np.random.Generator, channels: int, tone: float, damping: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, B and C of modes behind amplifiers. The last column of B is the disturbance's."""
    count = channels + _SPARE_MODES
    spread = np.geomspace(random.uniform(0.2, 0.8), random.uniform(3, 6), count)
    hertz = np.minimum(tone * spread, 0.4 * RATE) * random.uniform(0.85, 1.15, count)
    omega, corner = 2 * np.pi * hertz, 2 * np.pi * RATE * random.uniform(0.4, 0.9)

    def shapes(points: int) -> np.ndarray:
        return random.uniform(0.3, 1, (count, points)) * random.choice([-1, 1], (count, points))

    # The states are each mode's displacement times its frequency, its velocity, and each force.
    forces = channels + 1
    places, rates, lags = slice(count), slice(count, 2 * count), slice(2 * count, None)
    a = linalg.block_diag(
        0 * np.eye(count), -np.diag(2 * damping * omega), -corner * np.eye(forces)
    )
    a[places, rates], a[rates, places] = np.diag(omega), -np.diag(omega)
    a[rates, lags] = shapes(forces)
    b = corner * np.eye(len(a), forces, -2 * count)
    measures_acceleration = random.random() < 0.6
    modal = a[rates] if measures_acceleration else np.eye(count, len(a)) / omega[:, None]
    return a, b, shapes(channels).T @ modal


def _between(random: np.random.Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))
