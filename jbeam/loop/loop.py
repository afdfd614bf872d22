"""A scenario as a pytree of blocks, and its plant as the sampler sees it."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from jbeam.blocks.actuators import Actuator
from jbeam.blocks.affects import Affects, affecting, key_affects, only_affecting
from jbeam.blocks.controllers.base import AbstractController
from jbeam.blocks.disturbances import AbstractDisturbance
from jbeam.blocks.events import Events
from jbeam.blocks.filters import AbstractFilter, AbstractFilterDesign
from jbeam.blocks.learning.learner import Learner
from jbeam.blocks.plants.base import (
    AbstractPlant,
    AbstractSampledPlant,
    AbstractStructure,
    count_outputs,
    realise,
)
from jbeam.blocks.plants.interval import sample_by_solver
from jbeam.blocks.plants.lag import behind_lag
from jbeam.blocks.plants.transition import Sensing, held_drive, sample_linear
from jbeam.blocks.reference import Reference
from jbeam.blocks.schedule import Schedule
from jbeam.blocks.sensors import DERIVATIVES, Sensor
from jbeam.blocks.stages.base import AbstractStage
from jbeam.blocks.stages.dc_blocker import DCBlocker
from jbeam.blocks.stages.guards import InputGuard
from jbeam.blocks.stages.supervisor import Supervisor
from jbeam.blocks.stages.virtual_sensor import VirtualSensor
from jbeam.compiler import xla
from jbeam.errors import InputError
from jbeam.loop.length import Length, Segments, block_steps_for
from jbeam.units import Units

# Sustained attenuation is taken on a run of this many seconds, which outlasts a passing dip.
SUSTAINED_DURATION = 40.0
# At a fast sample rate, this many samples are as telling as that duration.
_SUSTAINED_STEPS = 64_000


class Loop(eqx.Module):
    """A scenario as a JAX pytree. Its array leaves have the scenario's keys as their paths.

    `Scenario.build` makes one. Its values are in the scenario's units, and `sample_time` is in
    seconds. Sizes, such as `steps` and a controller's order, are static.

    Example:
        >>> import jbeam
        >>> loop = jbeam.load("displacement").build()
        >>> float(loop.set({"filter.gain": 250.0}).leaf("filter.gain"))
        250.0
        >>> loop.lasting(1.0).steps
        400
    """

    plant: AbstractPlant | AbstractStructure
    disturbance: AbstractDisturbance
    sensor: Sensor
    actuator: Actuator
    filter: AbstractFilter | AbstractFilterDesign
    controller: AbstractController
    reference: Reference | None = affecting(Affects.MOTION)
    seed: Int[Array, ""] = affecting(Affects.MOTION)
    sample_time: float = affecting(Affects.PLANT, static=True)
    steps: int = affecting(Affects.MOTION, static=True)
    window_steps: int = affecting(Affects.MOTION, static=True)
    judges_measurement: bool = affecting(Affects.MOTION, static=True, default=False)
    judges_rms: bool = affecting(Affects.MOTION, static=True, default=False)
    solver_steps: int | None = affecting(Affects.PLANT, static=True, default=None)
    """Solver steps a sample on the per-interval path. None selects transition matrices."""
    precision: str = affecting(Affects.MOTION, static=True, default="float64")
    virtual_sensor: VirtualSensor | None = None
    units: Units = affecting(Affects.CONTROL, static=True, default=Units())
    guard: InputGuard | None = None
    error_stage: AbstractStage | None = None
    command_stage: AbstractStage | None = None
    schedule: Schedule | None = None
    block_steps: int | None = affecting(Affects.MOTION, static=True, default=None)
    """The samples in one pass of the compiled loop. None takes them from `window_steps`."""
    length: Length | None = affecting(Affects.MOTION, default=None)
    """Set by `with_length_as_value`. It then stands for `steps` and `window_steps`, which are 0."""
    forward_mode: bool = affecting(Affects.MOTION, static=True, default=False)
    """Whether a length that is a value allows forward mode, in the place of reverse mode."""
    dc_blocker: DCBlocker | None = None
    supervisor: Supervisor | None = None
    events: Events | None = None
    learning: Learner | None = None

    @property
    def measure(self) -> str:
        """What status and tuning go by: "peak", "RMS" or "energy"."""
        if not self.judges_rms:
            return "peak"
        return "energy" if self.disturbance.character == "hit" else "RMS"

    @property
    def stationary(self) -> bool:
        """Whether nothing happens at set times, so that a longer run is only more of the same."""
        return self.disturbance.stationary and self.schedule is None and self.events is None

    @property
    def felt_disturbance(self) -> AbstractDisturbance:
        """The disturbance with all that the events do to it."""
        return (
            self.disturbance if self.events is None else self.events.disturbance(self.disturbance)
        )

    def without_events(self) -> "Loop":
        """A copy to which nothing happens, as a design or a model assumes."""
        return self if self.events is None else dataclasses.replace(self, events=None)

    def leaf(self, key: str) -> Any:
        """Read the array at a scenario key.

        Args:
            key: Dotted, such as `controller.control_weight`.

        Returns:
            An array of NumPy or of JAX, or None if the key is not an array in this loop.
        """
        found = _at(self, key)
        return found if eqx.is_array(found) else None

    def set(self, values: Mapping[str, ArrayLike]) -> "Loop":
        """Replace some arrays. The new values may be traced, and are not validated.

        Args:
            values: A number or an array for each dotted key, in the scenario's units.

        Returns:
            A copy with those values, in the shapes and types of the old ones.
        """
        leaves = []
        for key, value in values.items():
            old = self.leaf(key)
            if old is None:
                raise InputError(
                    f"{key} is not an array in this loop: it is unknown, unset or a size. "
                    "Set it in the scenario, and build the loop again."
                )
            as_array = jnp.asarray if isinstance(value, jax.Array) else np.asarray
            leaves.append(as_array(value, old.dtype).reshape(old.shape))
        return eqx.tree_at(lambda loop: [_at(loop, key) for key in values], self, leaves)

    def lasting(self, duration: float) -> "Loop":
        """Change the length of the run.

        Args:
            duration: In seconds.

        Returns:
            A copy that runs for that time, or until a recording ends.
        """
        steps = round(duration / self.sample_time)
        if recorded := self.disturbance.samples():
            steps = min(steps, recorded)
        if self.sensor.recorded_noise is not None:
            steps = min(steps, len(self.sensor.recorded_noise))
        window_steps = min(int(length_of(self).window_steps), steps)
        changed = dataclasses.replace(self, steps=steps, window_steps=window_steps, length=None)
        return changed if self.length is None else with_length_as_value(changed, self.forward_mode)


def unsupervised(loop: Loop) -> Loop:
    """The loop without its supervisor, or a learner that only a supervisor would call on.

    If it has no supervisor, that is the loop itself.
    """
    if loop.supervisor is None:
        return loop
    must_learn = loop.learning is not None and not loop.learning.starts_with_model
    learning = loop.learning if must_learn else None
    return dataclasses.replace(loop, supervisor=None, learning=learning)


def started_at(loop: Loop, time: float) -> Loop:
    """The loop with its controller switched on at another time, in seconds."""
    return loop.set({"controller.start": time})


def length_of(loop: Loop) -> Length:
    """Read the length of a run, whether it is static or a value.

    Args:
        loop: Any loop.

    Returns:
        The samples of the run, of its last window and of its second half.
    """
    if loop.length is not None:
        return loop.length
    return Length(loop.steps, loop.window_steps, late_steps=loop.steps - loop.steps // 2)


def segments_of(loop: Loop) -> Segments:
    """Cut a run into the segments that its metrics keep a level for.

    Args:
        loop: Any loop.

    Returns:
        The segments, which are the same whether the length is static or a value.
    """
    is_hit = loop.disturbance.character == "hit"
    return Segments.of(length_of(loop), block_steps_of(loop), is_hit)


def block_steps_of(loop: Loop) -> int:
    """Read the size of the blocks that a loop runs in.

    Args:
        loop: Any loop, also one that was not built from a scenario.

    Returns:
        The number of samples in each block.
    """
    return loop.block_steps or block_steps_for(loop.window_steps)


def with_length_as_value(loop: Loop, forward_mode: bool = False) -> Loop:
    """Move the length of the run into the loop's leaves, so that one program serves every length.

    `evaluate`, `baseline` and `open_loop` take the result, also under `grad`, and under `vmap` if
    all runs have the same length. `rollout` needs a static length.

    Args:
        loop: Any loop. One whose length is a value already is returned as it is.
        forward_mode: Whether to allow `jvp` in the place of `grad`. JAX cannot give a loop both.

    Returns:
        A copy whose structure does not depend on `steps` or `window_steps`.
    """
    if loop.length is not None:
        return loop
    # Each call of `evaluate` comes here, and `dataclasses.replace` would add 5% to a short one.
    converted = copy.copy(loop)
    vars(converted).update(
        steps=0,
        window_steps=0,
        block_steps=block_steps_of(loop),
        length=Length._make(map(np.int64, length_of(loop))),
        forward_mode=forward_mode,
    )
    return converted


def ready_to_compile(loop: Loop, *others: PyTree) -> Loop:
    """Make the length a value, unless a transformation is following the loop or what goes with it.

    That may be forward mode or reverse mode, and only a static length allows both.

    Args:
        loop: Any loop.
        *others: The other arguments of the function that is to be compiled.

    Returns:
        The loop to pass to that function.
    """
    return loop if is_traced(loop, *others) else with_length_as_value(loop)


def is_traced(*trees: PyTree) -> bool:
    """Tell whether a transformation, such as `jit` or `jvp`, is following any of some values.

    Args:
        *trees: Loops, baselines or any other pytrees.

    Returns:
        False if every leaf is concrete.
    """
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def _at(loop: Loop, key: str) -> object:
    """Whatever the loop holds at a dotted key, or None."""

    def follow(path: str) -> object:
        node: object = loop
        for name in path.split("."):
            node = getattr(node, name, None)
        return node

    # The target model is inside the controller, and the paper's keys for it are the controller's.
    table, _, name = key.partition(".")
    found = follow(key)
    if found is None and table in ("controller", "target"):
        return follow(f"controller.target.{name}")
    return found


def affected_by(loop: Loop, key: str) -> Affects:
    """Ask the blocks what changes with a scenario key.

    Args:
        loop: Any loop of the scenario.
        key: Dotted. It need not be set, or be an array.

    Returns:
        How far the key reaches.
    """
    in_controller = key.startswith("target.")
    return key_affects(loop, "controller" if in_controller else key)


def sample_plant(loop: Loop) -> AbstractSampledPlant:
    """Join the amplifier's lag, the plant and the analogue filter, and sample them.

    Args:
        loop: Only its fields that affect the `PLANT` are read.

    Returns:
        The plant as the loop sees it, from one sample to the next.
    """
    plant = realise(loop.plant)
    sampled = _sampled(loop, plant)
    if loop.events is None or loop.events.modes is None:
        return sampled
    later = _sampled(loop, loop.events.moved(plant.linear_form()))
    return dataclasses.replace(sampled, later=later)  # type: ignore[call-arg]


def _sampled(loop: Loop, plant: AbstractPlant) -> AbstractSampledPlant:
    analogue_filter = loop.sensor.analogue_filter(count_outputs(plant))
    sensing = Sensing(DERIVATIVES[loop.sensor.measures], analogue_filter)
    drive = held_drive(plant.inputs, *loop.felt_disturbance.generator(loop.sample_time))
    if loop.actuator.lag is not None:
        plant = behind_lag(plant, loop.actuator.lag, loop.sample_time)
    if plant.is_linear and loop.solver_steps is None:
        return sample_linear(plant.linear_form(), sensing, drive, loop.sample_time)
    return sample_by_solver(plant, sensing, drive, loop.sample_time, loop.solver_steps or 1)


_sample_plant = xla.jit(sample_plant)


def sampled_plant(loop: Loop) -> AbstractSampledPlant:
    """`sample_plant`, compiled once for every duration and controller, because it compiles slowly.

    Args:
        loop: With concrete values.

    Returns:
        The plant as the loop sees it.
    """
    return _sample_plant(only_affecting(loop, Affects.PLANT))


def sustained_duration(loop: Loop) -> float:
    """Choose the length of the run that sustained attenuation is taken on.

    Args:
        loop: With concrete values.

    Returns:
        40 s, or longer if the scenario or its start asks for it. At a fast sample rate, 64,000
        samples or twice the scenario's duration take the place of 40 s. A scenario with a schedule,
        with events or with a disturbance that changes with time keeps its own duration.
    """
    duration = int(length_of(loop).steps) * loop.sample_time
    if not loop.stationary:
        return duration
    enough = max(2 * duration, _SUSTAINED_STEPS * loop.sample_time)
    usual = min(SUSTAINED_DURATION, enough)
    return max(usual, duration, 4 * float(loop.controller.start))
