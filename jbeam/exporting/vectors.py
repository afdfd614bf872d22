"""The self-test's vectors: a short run of the simulator, and how far rounding may move it.

Without the plant, an adaptive controller's own commands would carry any rounding far away. So the
self-test puts the simulator's command into the state after each step, and so does `_replay`.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jbeam.blocks.plants.base import AbstractSampledPlant
from jbeam.blocks.schedule import Schedule
from jbeam.compiler import xla
from jbeam.errors import InputError
from jbeam.loop.chain import ChainInput, ChainState, DigitalChain
from jbeam.loop.loop import Loop, started_at
from jbeam.loop.stepper import Stepper

Tree = TypeVar("Tree")
Commands = Float[np.ndarray, "samples inputs"]

# The self-test has this many samples: enough to adapt, and few enough for a small flash memory.
# Any for which a stage keeps the law waiting come on top.
SAMPLES = 400
# No tolerance is below this share of the largest command, because compilers round differently.
_LEAST_TOLERANCE = {"float64": 1e-9, "float32": 1e-4}
# The self-test ends where it would need a tolerance above this share, which would prove little.
_MOST_TOLERANCE = 0.05
# The run is replayed with this many draws of rounding errors.
_DRAWS = 12
# The tolerance is this many times the largest change that a draw makes.
_SAFETY = 8
# The self-test ends before a signal passes this, which is well within what the guards allow.
_LARGEST = 1e12


class Switching(NamedTuple):
    """When the self-test works the switches, in samples. A span leaves out its end."""

    start: int
    frozen: tuple[int, int]
    off: tuple[int, int]
    reset: int

    @classmethod
    def within(cls, samples: int, start: int) -> "Switching":
        """The switches come late, so that the controller has learnt something to keep or lose."""
        return cls(start, (samples - 80, samples - 65), (samples - 50, samples - 45), samples - 30)


class Vectors(NamedTuple):
    """What the self-test feeds the C, and what it expects."""

    switching: Switching
    given: ChainInput
    """Its arrays have a row for each sample."""
    commands: Commands
    tolerance: Float[np.ndarray, " inputs"]
    """Of each actuator's command."""
    cut_short: bool
    """Whether the run overflowed or came to depend on rounding."""


def self_test_vectors(
    loop: Loop, plant: AbstractSampledPlant, chain: DigitalChain, precision: str
) -> Vectors:
    """Record the scenario's first samples, with the controller switched on early.

    Args:
        loop: The scenario's.
        plant: The loop's sampled plant.
        chain: The one that is exported, in float64.
        precision: What the C computes in.

    Returns:
        As many samples as rounding leaves repeatable.
    """
    random = np.random.default_rng(0)
    samples = SAMPLES + sum(stage.lead for stage in chain.stages)
    loop = loop.lasting(samples * loop.sample_time)
    start = round(float(loop.controller.start) / loop.sample_time)
    switching = Switching.within(samples, min(start, min(loop.steps, SAMPLES) // 4))
    given, commands = _recorded(loop, plant, switching)
    if not np.nan_to_num(commands).any():
        # The disturbance has not begun yet, so noise stands in for the signals.
        given = given._replace(
            measurement=random.normal(size=given.measurement.shape),  # type: ignore[arg-type]
            disturbance=random.normal(size=given.disturbance.shape),  # type: ignore[arg-type]
        )
        commands = np.asarray(_replay(chain, given, np.full_like(commands, np.nan)))

    # This is done in the C's own precision, because least squares rounds far more than its inputs.
    with np.errstate(invalid="ignore", over="ignore"), jax.enable_x64(precision == "float64"):
        if not chain.reads_disturbance:
            _refuse_hidden_feedforward(chain, given, commands)
        draws = (_roughened((chain, given, commands), precision, random) for _ in range(_DRAWS))
        moved = np.array([_replay(*draw) for draw in draws])
        peak = np.maximum.accumulate(np.abs(commands))
        rounding = _SAFETY * np.maximum.accumulate(np.abs(moved - commands).max(axis=0))
        largest = np.maximum.accumulate(np.abs(np.hstack([given.measurement, commands])))
        repeatable = (rounding <= _MOST_TOLERANCE * peak).all(axis=1)
        bounded = (largest < _LARGEST).all(axis=1)
    count = np.flatnonzero(repeatable & bounded).max(initial=0) + 1
    tolerance = np.maximum(rounding, _LEAST_TOLERANCE[precision] * peak)[count - 1]
    kept = jax.tree.map(lambda signal: signal[:count], given)
    return Vectors(switching, kept, commands[:count], tolerance, cut_short=count < len(commands))


def _recorded(
    loop: Loop, plant: AbstractSampledPlant, switching: Switching
) -> tuple[ChainInput, Commands]:
    """A run in float64, with the self-test's switching in the place of the scenario's."""
    frozen, off, resets = (
        loop.sample_time * np.array([samples])
        for samples in (switching.frozen, switching.off, switching.reset)
    )
    schedule = Schedule(off=off, frozen=frozen, resets=resets)
    # Nothing is judged here, and a window that a short duration has cut would compile anew.
    loop = dataclasses.replace(loop, precision="float64", schedule=schedule, window_steps=1)
    loop = started_at(loop, switching.start * loop.sample_time)
    return jax.device_get(_record(loop, plant))


@xla.jit
def _record(loop: Loop, plant: AbstractSampledPlant) -> tuple[ChainInput, Array]:
    stepper = Stepper(loop, plant)
    first = stepper.init()
    ahead = stepper.ahead(first, loop.steps)
    _, samples = lax.scan(lambda state, row: stepper.step(state, row), first, ahead, loop.steps)
    given = samples.given._replace(reference=samples.given.reference[:, 0])
    return given, samples.output.command


def _refuse_hidden_feedforward(chain: DigitalChain, given: ChainInput, commands: Commands) -> None:
    """A block that reads the disturbance must say so, or the rig would never pass it in."""
    unmeasured = given._replace(disturbance=np.zeros_like(given.disturbance))  # type: ignore[arg-type]
    with_it, without = (_replay(chain, each, commands) for each in (given, unmeasured))
    if not np.array_equal(with_it, without, equal_nan=True):
        raise InputError(
            "A class of your own reads signals.disturbance, and the C must know that. Give the "
            "class the line: reads_disturbance = True"
        )


def _roughened(tree: Tree, precision: str, random: np.random.Generator) -> Tree:
    """A copy whose real numbers are each off by about one rounding error."""

    def roughen(leaf: ArrayLike) -> ArrayLike:
        if np.asarray(leaf).dtype.kind != "f":
            return leaf
        errors = np.finfo(precision).eps * random.normal(size=np.shape(leaf))
        return np.asarray(leaf * (1 + errors))

    return jax.tree.map(roughen, tree)


@xla.jit
def _replay(chain: DigitalChain, given: ChainInput, commands: Commands) -> Array:
    """The chain's commands, when its state takes the given ones. NaN leaves it its own."""

    def step(state: ChainState, now: tuple[ChainInput, Array]) -> tuple[ChainState, Array]:
        sample, recorded = now
        state, output = chain.step(state, sample)
        applied = jnp.where(jnp.isnan(recorded), output.command, recorded)
        return state._replace(applied=applied), output.command

    _, replayed = lax.scan(step, chain.initial, (given, jnp.asarray(commands)))
    return replayed
