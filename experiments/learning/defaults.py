"""Tunes the learnt target's settings with optax, over the rigs of the design set."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

import jbeam
from experiments.learning import rigs
from jbeam.execution.devices import workers
from jbeam.loop.loop import unsupervised, with_length_as_value
from jbeam.loop.metrics import Baseline

# The search starts from gentle settings. `target.decay` and `target.caution` stay as they are,
# because they mostly decide whether a run fails, and a run that fails has no gradient.
FIRST = {"gain": 1.0, "covariance": 0.1, "effort": 1e-4, "feedback": 0.5}
# For the same reason it has bounds. Beyond them, more drawn rigs and beams burst.
_HIGHEST = {"gain": 1.5, "covariance": 0.3, "effort": 1.0, "feedback": 1.5}
_STEPS = 8
# This is the first step in each setting's logarithm. It falls to zero.
_RATE = 0.4
# One run counts with a gradient of at most so many decibels, so that a chaotic one cannot lead.
_STEEPEST = 5.0
# Rigs with more channels take too long, and their settings are the same.
_MOST_CHANNELS = 1
# These count samples.
_EVENT, _RUN, _JUDGED = 9_000, 18_000, 4_000

Point = Float[Array, " settings"]


def _point(settings: dict[str, float]) -> Point:
    """A point holds the logarithms of the settings."""
    return jnp.log(jnp.array([settings[name] for name in FIRST]))


def _settings(point: Point) -> dict[str, Array]:
    return dict(zip(FIRST, jnp.exp(point), strict=True))


def _runs(rig: rigs.Rig) -> list[tuple[jbeam.Loop, Baseline]]:
    """A steady run, and one in which the machine speeds up and gains a tone."""
    scenario, begin = rig.scenario, _EVENT / rigs.RATE
    tone, force = scenario["disturbance.frequency"][0], scenario["disturbance.amplitude"][0]
    runs = []
    for share in (0, 1):
        values = {
            "duration": _RUN / rigs.RATE,
            "metrics.window": _JUDGED / rigs.RATE,
            "events.speed": [[begin, 1], [begin + 2, 1 + 0.03 * share]],
            "events.tones": [[begin, begin + 0.5, 1.6 * tone, 0.1 * force * share]],
        }
        loop = with_length_as_value(scenario.set(values).build())
        runs.append((loop, jbeam.baseline(loop)))
    return runs


def _decibels(point: Point, loop: jbeam.Loop, baseline: Baseline) -> Array:
    """The end of the run counts as much as its second half, which holds the event's transient."""
    values = {f"target.{name}": value for name, value in _settings(point).items()}
    summary = jbeam.evaluate(loop.set(values), baseline)
    return (summary.rms_attenuation_db + summary.second_half_db) / 2


@jbeam.jit
def _try(point: Point, loop: jbeam.Loop, baseline: Baseline) -> tuple[Array, Point]:
    """A supervisor's switching has no gradient, so it only takes part in the figure."""
    gradient = jax.grad(_decibels)(point, unsupervised(loop), baseline)
    return _decibels(point, loop, baseline), gradient


class Step(NamedTuple):
    """Some settings, and their mean figure over all runs."""

    decibels: float
    settings: dict[str, float]


def ascend() -> list[Step]:
    """Climb the mean attenuation with Adam. The first of the steps is the start."""
    drawn = [rig for rig in map(rigs.draw, rigs.DESIGN) if rig.channels <= _MOST_CHANNELS]
    runs = [run for rig in drawn for run in _runs(rig)]
    point, highest = _point(FIRST), _point(_HIGHEST)
    optimiser = optax.adam(optax.linear_schedule(_RATE, 0, _STEPS))
    state, steps = optimiser.init(point), []
    with ThreadPoolExecutor(workers()) as pool:
        for _ in range(_STEPS):
            found = pool.map(functools.partial(_try, point), *zip(*runs, strict=True))
            figures, gradients = map(np.nan_to_num, zip(*found, strict=True))
            settings = {name: float(value) for name, value in _settings(point).items()}
            steps.append(Step(float(figures.mean()), settings))
            print(steps[-1], flush=True)
            sizes = np.linalg.norm(gradients, axis=1, keepdims=True)
            gradient = (gradients * _STEEPEST / np.maximum(sizes, _STEEPEST)).mean(axis=0)
            change, state = optimiser.update(-gradient, state)
            point = jnp.minimum(point + change, highest)
    return steps
