"""Samples any plant: a solver steps through every sample interval, with the input held."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Bool, Float

from jbeam.blocks.plants.base import (
    SUBSTEPS,
    AbstractPlant,
    AbstractSampledPlant,
    Motion,
    count_outputs,
    time_derivative,
)
from jbeam.blocks.plants.runge_kutta import step_amplifies, tsit5_step
from jbeam.blocks.plants.transition import Drive, DrivenState, PlantState, Sensing

# A solver step h moves a pole λ by less than this times |λ h|⁵, as a share of the pole's size.
_POLE_ERROR = 2.5e-4

# The solver may move a pole by this share of its decay rate, so that the damping stays right.
_POLE_TOLERANCE = 1e-3

# A pole counts as having at least this damping ratio, or an undamped one would need endless steps.
_LEAST_DAMPING = 1e-4

# At rest, the solver may add this much to the logarithm of a motion's growth in one step.
_TOLERATED_GROWTH_AT_REST = 1e-5

# In the hardest moment of a run the solver may add more growth, because that moment passes.
_TOLERATED_GROWTH_IN_PASSING = 1e-3


def steps_for(poles: np.ndarray, sample_time: float) -> float:
    """Choose enough solver steps to keep the frequency and the damping of some poles.

    Args:
        poles: The continuous poles of the plant and of its analogue filter, in 1/s.
        sample_time: In seconds.

    Returns:
        The steps a sample, which are `SUBSTEPS` times one of 1, 2, 3, 4, 6, 8, 12 and so on. Few
        values occur, so that similar plants share a compiled program.
    """
    moving_poles = poles[poles != 0]
    size = np.abs(moving_poles)
    damping_ratio = np.maximum(np.abs(moving_poles.real) / size, _LEAST_DAMPING)
    # The reach is the largest |λ h| at which a pole's error stays within the tolerance.
    reach = (_POLE_TOLERANCE / _POLE_ERROR * damping_ratio) ** 0.2
    least_a_substep = np.max(size * sample_time / reach / SUBSTEPS, initial=1)

    # Rounding up to two significant binary digits gives the few values.
    octave = math.floor(math.log2(least_a_substep))
    spacing = 2.0 ** max(octave - 1, 0)
    return SUBSTEPS * spacing * math.ceil(least_a_substep / spacing)


class SolvedState(NamedTuple):
    """A plant's state, with what is needed to check the solver after the run.

    Attributes:
        now: The state of the structure and of the analogue filter.
        hardest: The moment of the fastest change so far, when a plant that stiffens is stiffest.
        fastest: How fast that change was, as the sum of the sizes of the state's rates.
    """

    now: PlantState
    hardest: DrivenState
    fastest: Float[Array, ""]


class _Hardest(NamedTuple):
    """The `hardest` and `fastest` of a `SolvedState`, which are replaced together."""

    moment: DrivenState
    speed: Float[Array, ""]


class _Progress(NamedTuple):
    """What the scan over an interval carries from one substep to the next."""

    now: DrivenState
    hardest: _Hardest


class _Arguments(NamedTuple):
    """The state, the inputs and the disturbance, as a plant's methods take them."""

    x: Float[Array, "..."]
    u: Float[Array, " inputs"]
    d: Float[Array, ""]


class StaticLeaves(NamedTuple):
    """The leaves of a plant that are not arrays, flattened so that a static field can hold them.

    Attributes:
        leaves: Their values, such as sizes.
        structure: Where they belong in the plant.
    """

    leaves: tuple[Hashable, ...]
    structure: PyTreeDef


class SolvedPlant(AbstractSampledPlant[SolvedState, DrivenState]):
    """A plant that a solver advances with fixed steps.

    Fixed steps keep the run differentiable in both modes and free of host callbacks. The record of
    an interval is the state at each substep, stacked along a first axis.

    Attributes:
        plant_arrays: The plant with only its arrays.
        plant_rest: Its other leaves, which must not become arrays when runs are stacked.
        own_solver: Takes one step, if the plant brings a solver. None selects Tsit5.
        drive: The actuators' inputs and the disturbance over an interval.
        analogue_filter: The matrices A, B and C of the anti-alias filter, or None without one.
        derivative: 0 if the sensors measure displacement, 1 for velocity and 2 for acceleration.
        step_size: The length of a solver step in seconds.
        steps: The number of solver steps from one substep to the next.
        inputs: The number of actuators.
        outputs: The number of sensors.
    """

    plant_arrays: AbstractPlant
    plant_rest: StaticLeaves = eqx.field(static=True)
    own_solver: Callable[[DrivenState], DrivenState] | None
    drive: Drive
    analogue_filter: tuple[Array, Array, Array] | None
    derivative: int = eqx.field(static=True)
    step_size: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)

    @property
    def plant(self) -> AbstractPlant:
        """The plant, put together again from its arrays and its other leaves."""
        rest = jax.tree.unflatten(self.plant_rest.structure, self.plant_rest.leaves)
        return eqx.combine(self.plant_arrays, rest)

    def init(self) -> SolvedState:
        filter_size = 0
        if self.analogue_filter is not None:
            filter_a, _, _ = self.analogue_filter
            filter_size = len(filter_a)
        dtype = self.drive.mixing.dtype
        start = PlantState(jnp.asarray(self.plant.init(), dtype), jnp.zeros(filter_size, dtype))
        no_drive = jnp.zeros(len(self.drive.generator), dtype)
        return SolvedState(
            start, hardest=DrivenState(start, no_drive), fastest=jnp.zeros((), dtype)
        )

    def measure(self, state: SolvedState, u: Array, w: Array) -> Array:
        if self.analogue_filter is not None:
            _, _, filter_c = self.analogue_filter
            return filter_c @ state.now.analogue
        return self._sensed(DrivenState(state.now, jnp.concatenate([u, w])))

    def step(self, state: SolvedState, u: Array, w: Array) -> tuple[SolvedState, DrivenState]:
        def solver_step(now: DrivenState, _: None) -> tuple[DrivenState, None]:
            if self.own_solver is not None:
                return self.own_solver(now), None
            return tsit5_step(self._vector_field, now, self.step_size), None

        def substep(progress: _Progress, _: None) -> tuple[_Progress, DrivenState]:
            now, hardest = progress
            moved, _ = lax.scan(solver_step, now, length=self.steps)
            # A plant's own solver is not checked after the run, so it needs no such record.
            if self.own_solver is None:
                hardest = self._harder_of(now, hardest)
            return _Progress(moved, hardest), now

        first = _Progress(
            now=DrivenState(state.now, jnp.concatenate([u, w])),
            hardest=lax.stop_gradient(_Hardest(state.hardest, state.fastest)),
        )
        last, at_substeps = lax.scan(substep, first, length=SUBSTEPS)
        return SolvedState(last.now.plant, last.hardest.moment, last.hardest.speed), at_substeps

    def motion(self, interval: DrivenState, between: bool = True) -> Motion:
        if not between:
            interval = jax.tree.map(lambda at_substeps: at_substeps[:1], interval)
        return jax.vmap(self._motion_at)(interval)

    def unstable(self, state: SolvedState) -> Bool[Array, ""]:
        """Test the step on the plant linearised twice: at rest, and in its hardest moment."""
        if self.own_solver is not None:
            return jnp.asarray(False)

        def amplifies(moment: DrivenState, tolerated: Array) -> Array:
            return step_amplifies(self._jacobian(moment), self.step_size, tolerated)

        at_rest = self.init().hardest
        moments = jax.tree.map(lambda *both: jnp.stack(both), at_rest, state.hardest)
        moments = lax.stop_gradient(moments)
        tolerated = jnp.array([_TOLERATED_GROWTH_AT_REST, _TOLERATED_GROWTH_IN_PASSING])
        return jax.vmap(amplifies)(moments, tolerated).any()

    def _harder_of(self, now: DrivenState, so_far: _Hardest) -> _Hardest:
        """Keep the present moment if the state changes faster in it than ever before."""
        rates = self.plant.vector_field(*self._arguments(now))
        speed = jnp.abs(rates).sum()
        is_faster = speed > so_far.speed
        present = lax.stop_gradient(_Hardest(now, speed))
        return jax.tree.map(functools.partial(jnp.where, is_faster), present, so_far)

    def _jacobian(self, moment: DrivenState) -> Float[Array, "n n"]:
        """Linearise the structure and the filter. An entry that is not finite counts as zero."""
        flat_state, unflatten = ravel_pytree(moment.plant)

        def flat_rates(flat: Array) -> Array:
            rates = self._vector_field(DrivenState(unflatten(flat), moment.v))
            flattened, _ = ravel_pytree(rates.plant)
            return flattened

        jacobian = jax.jacfwd(flat_rates)(flat_state)
        return jnp.where(jnp.isfinite(jacobian), jacobian, 0).astype(float)

    def _arguments(self, now: DrivenState) -> _Arguments:
        inputs = self.drive.mixing @ now.v
        return _Arguments(x=now.plant.structure, u=inputs[:-1], d=inputs[-1])

    def _sensed(self, now: DrivenState) -> Float[Array, " outputs"]:
        """Give what the sensors measure, before the analogue filter."""
        sensed = time_derivative(self.plant, self.plant.output, self.derivative)
        return jnp.atleast_1d(sensed(*self._arguments(now)))

    def _motion_at(self, now: DrivenState) -> Motion:
        """Give the motion of the judged points at one instant."""

        def derivative(order: int) -> Float[Array, " points"]:
            judged = time_derivative(self.plant, self.plant.performance, order)
            return jnp.atleast_1d(judged(*self._arguments(now)))

        return Motion(displacement=derivative(0), acceleration=derivative(2))

    def _vector_field(self, now: DrivenState) -> DrivenState:
        """Give the rates of change of the structure, the analogue filter and the drive."""
        if self.analogue_filter is None:
            # Without a filter the state is empty, and so it serves as its own rate.
            filter_rate = now.plant.analogue
        else:
            filter_a, filter_b, _ = self.analogue_filter
            filter_rate = filter_a @ now.plant.analogue + filter_b @ self._sensed(now)
        structure_rate = self.plant.vector_field(*self._arguments(now))
        drive_rate = self.drive.generator @ now.v
        return DrivenState(PlantState(structure_rate, filter_rate), drive_rate)


def sample_by_solver(
    plant: AbstractPlant, sensing: Sensing, drive: Drive, sample_time: float, steps: int
) -> SolvedPlant:
    """Sample a plant that may be nonlinear.

    Args:
        plant: A plant in continuous time.
        sensing: What stands between the plant and the sampler.
        drive: The actuators' inputs and the disturbance over an interval.
        sample_time: In seconds.
        steps: The least number of solver steps a sample. It is rounded up to a multiple of
            `SUBSTEPS`, so that a step ends on every judged point.

    Returns:
        The plant with the solver that advances it.
    """
    steps_a_substep = math.ceil(steps / SUBSTEPS)
    arrays, rest = eqx.partition(plant, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    own_solver = None
    if plant.own_solver is not None:
        own_solver = plant.own_solver(sensing, drive, sample_time / steps_a_substep)
    return SolvedPlant(
        plant_arrays=arrays,
        plant_rest=StaticLeaves(tuple(leaves), structure),
        own_solver=own_solver,
        drive=drive,
        analogue_filter=sensing.analogue_filter,
        derivative=sensing.derivative,
        step_size=sample_time / SUBSTEPS / steps_a_substep,
        steps=steps_a_substep,
        inputs=plant.inputs,
        outputs=count_outputs(plant),
    )
