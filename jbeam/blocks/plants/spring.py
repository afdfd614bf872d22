"""A linear structure with a cubic spring to the ground, and the solver that suits it."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jbeam.blocks.plants.base import SUBSTEPS, AbstractPlant
from jbeam.blocks.plants.lag import lagged_linear
from jbeam.blocks.plants.linear import LinearPlant, Readout
from jbeam.blocks.plants.transition import (
    Drive,
    DrivenState,
    PlantState,
    Sensing,
    Transition,
    solve_transitions,
)

# The solver appends two entries to the drive's state v: the spring's force, and then the rise of
# that force over a solver step.
_ADDED_ENTRIES = 2
_FORCE_INDEX = -2
_RISE_INDEX = -1


class SpringPlant(AbstractPlant):
    """A linear plant on which a spring acts with the force −stiffness · (stretch · x)³.

    Attributes:
        linear: The structure without the spring. Its last actuator is the spring's force.
        stretch: The weights that give the spring's extension in metres from the state.
        stiffness: In N/m³.
    """

    linear: LinearPlant
    stretch: Float[Array, "size blocks"]
    stiffness: Float[Array, ""]

    @property
    def inputs(self) -> int:
        return self.linear.inputs - 1

    def force(self, x: Array) -> Float[Array, ""]:
        """Evaluate the spring's law.

        Args:
            x: The state of the linear plant.

        Returns:
            The force of the spring on the structure, in newtons.
        """
        return -self.stiffness * jnp.vdot(self.stretch, x) ** 3

    def init(self) -> Array:
        return self.linear.init()

    def vector_field(self, x: Array, u: Array, d: Array) -> Array:
        return self.linear.vector_field(x, self._with_force(x, u), d)

    def output(self, x: Array, u: Array, d: Array) -> Array:
        return self.linear.output(x, self._with_force(x, u), d)

    def performance(self, x: Array, u: Array, d: Array) -> Array:
        return self.linear.performance(x, self._with_force(x, u), d)

    def linear_form(self) -> LinearPlant:
        """Drop the spring's input, because at rest the spring has no stiffness."""
        linear = self.linear
        actuators_and_disturbance = jnp.array([*range(self.inputs), -1])
        return dataclasses.replace(
            linear,
            sensed=Readout(linear.sensed.c, linear.sensed.d[:, actuators_and_disturbance]),
            judged=Readout(linear.judged.c, linear.judged.d[:, actuators_and_disturbance]),
            b=linear.b[actuators_and_disturbance],
        )

    def with_lag(self, lag: Float[Array, ""], sample_time: float) -> "SpringPlant":
        """Put amplifiers before the actuators, as `behind_lag` does, but not before the spring."""
        linear = lagged_linear(self.linear, lag, sample_time, amplifiers=self.inputs)
        return SpringPlant(
            linear, jnp.pad(self.stretch, ((0, self.inputs), (0, 0))), self.stiffness
        )

    def own_solver(self, sensing: Sensing, drive: Drive, sample_time: float) -> "ExponentialHeun":
        """Make a solver that treats the linear part exactly.

        Args:
            sensing: What stands between the plant and the sampler.
            drive: The actuators' inputs and the disturbance over an interval.
            sample_time: The seconds that `SUBSTEPS` steps of the solver cover.

        Returns:
            A solver that takes one step at each call.
        """
        # The force grows at a constant rate, which adds its rise once in each step.
        steps_a_second = SUBSTEPS / sample_time
        generator = jnp.pad(drive.generator, (0, _ADDED_ENTRIES))
        generator = generator.at[_FORCE_INDEX, _RISE_INDEX].set(steps_a_second)

        # The force enters the linear plant after the actuators and before the disturbance.
        mixing = jnp.pad(drive.mixing, ((0, 0), (0, _ADDED_ENTRIES)))
        read_force = jnp.eye(len(generator))[_FORCE_INDEX]
        mixing = jnp.insert(mixing, self.inputs, read_force, axis=0)

        transitions = solve_transitions(self.linear, sensing, Drive(generator, mixing), sample_time)
        return ExponentialHeun(self, transitions.substep)

    def _with_force(self, x: Array, u: Array) -> Float[Array, " inputs+1"]:
        """Give the inputs of the linear plant: those of the actuators, then the spring's force."""
        return jnp.append(u, self.force(x))


class ExponentialHeun(eqx.Module):
    """A second-order exponential Runge–Kutta method, one substep long.

    The linear part is exact, so the beam's stiff modes do not limit the step. The spring's
    force is a straight line from its value now to a predicted one.

    Attributes:
        plant: Gives the spring's force.
        transition: The linear part's map over one step. Its drive is (v, the force, its rise).
    """

    plant: SpringPlant
    transition: Transition

    def __call__(self, start: DrivenState) -> DrivenState:
        """Take one step.

        Args:
            start: The state of the plant and of its drive.

        Returns:
            Both, one step later.
        """
        transition = self.transition

        # The prediction holds the force at its present value.
        force = self.plant.force(start.plant.structure)
        no_rise = jnp.zeros_like(force)
        predicted = transition(start.plant, jnp.hstack([start.v, force, no_rise]))

        # The transition is linear, so the correction only adds the response to the rise.
        x = predicted.structure
        rise = self.plant.force(x) - force
        corrected = PlantState(
            structure=x + rise * transition.forced[_RISE_INDEX].reshape(x.shape),
            analogue=predicted.analogue + rise * transition.analogue[_RISE_INDEX],
        )
        advance_drive = transition.drive[:-_ADDED_ENTRIES, :-_ADDED_ENTRIES]
        return DrivenState(corrected, advance_drive @ start.v)
