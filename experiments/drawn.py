"""Structures that are drawn at random, with a controller whose settings say nothing about them.

There are two sets. The tuner's constants are chosen on `DESIGN`. `FROZEN` is for reporting only:
never change it, and never choose anything by its results.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

import jbeam

DESIGN = range(1000, 1016)
FROZEN = range(2000, 2024)

# Of every eight structures, these are modal models with so many channels. The rest are beams.
_CHANNELS = {4: 1, 5: 1, 6: 1, 7: 2}
_BEAM_CASES = ("displacement", "displacement", "acceleration-estimator", "acceleration-lowpass")
# Each material has its Young's modulus in pascals, and its density in kilograms a cubic metre.
_MATERIALS = {"aluminium": (69e9, 2700), "steel": (200e9, 7850), "acrylic": (3.2e9, 1180)}
# A cantilever's first mode, in hertz, is this times its thickness × √(modulus / density) / length².
_FIRST_MODE = 0.1615


class Structure(NamedTuple):
    """A scenario, and a few words about it."""

    label: str
    scenario: jbeam.Scenario


def draw(number: int) -> Structure:
    """Draw a beam or a modal model. The same number always gives the same one."""
    channels = _CHANNELS.get(number % 8)
    random = np.random.default_rng(number)
    if channels is None:
        return _beam(random, _BEAM_CASES[number % 8])
    return _modal_model(random, channels)


def _beam(random: np.random.Generator, case: str) -> Structure:
    material = str(random.choice(list(_MATERIALS)))
    modulus, density = _MATERIALS[material]
    length = round(random.uniform(0.3, 1.2), 2)
    width = round(random.uniform(0.02, 0.1), 3)
    first_mode = random.uniform(2, 10)
    thickness = round(first_mode * length**2 / (_FIRST_MODE * np.sqrt(modulus / density)), 4)
    rate = int(random.choice([200, 250, 400, 500]))
    force = float(f"{10 ** random.uniform(-2, 2):.2g}")
    tone = 5 * round(rate * random.uniform(0.04, 0.18) / 5)
    values = {
        "sample_time": 1 / rate,
        "plant.length": length,
        "plant.width": width,
        "plant.thickness": thickness,
        "plant.mass": density * length * width * thickness,
        "plant.youngs_modulus": modulus,
        "plant.stiffness_scale": 1.0,
        "plant.actuator_node": random.integers(8, 19),
        "plant.disturbance_node": random.integers(3, 8),
        "disturbance.frequency": tone,
        "disturbance.amplitude": force,
        "actuator.limit": force * random.uniform(2, 5),
    }
    if case == "acceleration-lowpass":
        values["filter.cutoff"] = 0.375 * rate
    label = f"{length:g} m of {material}, {tone} Hz, sampled at {rate} Hz, {case}"
    return Structure(label, jbeam.load(case, values))


def _modal_model(random: np.random.Generator, channels: int) -> Structure:
    """A few modes around one or two tones, with velocity sensors in any units."""
    rate = int(random.choice([100, 250, 500, 1000]))
    modes = int(random.integers(3, 8))
    damping = 10 ** random.uniform(-2.3, -1.4)
    tone = round(rate * random.uniform(0.04, 0.12), 1)
    tones = [tone, 2 * tone] if channels == 1 and random.random() < 0.4 else [tone]
    spread = np.geomspace(0.3, 3.2, modes) * random.uniform(0.85, 1.15, modes)
    oscillators = ([[0, w], [-w, -2 * damping * w]] for w in 2 * np.pi * tone * spread)
    plant = {
        "kind": "state-space",
        "a": linalg.block_diag(*oscillators),
        "b": np.kron(random.standard_normal((modes, channels + 1)), [[0], [1]]),
        "c": 10 ** random.uniform(-3, 3) * np.kron(random.normal(size=(channels, modes)), [0, 1]),
        "actuator_input": list(range(1, channels + 1)),
        "disturbance_input": channels + 1,
    }
    values = {
        "plant": plant,
        "sample_time": 1 / rate,
        "duration": 8000 / rate,
        "controller.start": 1000 / rate,
        "metrics.window": 400 / rate,
        "disturbance.frequency": tones,
        "actuator.limit": 20.0,
    }
    label = (
        f"{modes} modes with {100 * damping:.1f}% of damping, {channels} × {channels} channels, "
        f"{' and '.join(f'{each:g}' for each in tones)} Hz, sampled at {rate} Hz"
    )
    return Structure(label, jbeam.load(values))
