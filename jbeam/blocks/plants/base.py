"""What the loop asks of a plant.

A plant passes through three forms. An `AbstractStructure` holds physical parameters, such as a
beam's length. It realises an `AbstractPlant`, which is a vector field in continuous time. Sampling
that gives an `AbstractSampledPlant`, which the loop advances one sample at a time.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# The response is judged at this many points of each sample interval, because the samples alone can
# miss its peak.
SUBSTEPS = 25

StateT = TypeVar("StateT")
IntervalT = TypeVar("IntervalT")

Output = Callable[[Array, Array, Array], Array]
"""A signal of a plant as a function of (x, u, d), such as `AbstractPlant.output`."""


class AbstractPlant(eqx.Module):
    """Subclass this for a plant of your own: x' = f(x, u, d), with time in seconds.

    `x` is the state, `u` has a value for each actuator, and `d` is the disturbance. Write the
    methods with `jax.numpy`. Each numeric field becomes a scenario key, which can be swept and
    differentiated.

    Example:
        >>> import jax.numpy as jnp
        >>> import jbeam
        >>> class Oscillator(jbeam.AbstractPlant):
        ...     stiffness: float = 400.0  # N/m, under a mass of 1 kg
        ...
        ...     def init(self):
        ...         return jnp.zeros(2)
        ...
        ...     def vector_field(self, x, u, d):
        ...         return jnp.array([x[1], u[0] + d - self.stiffness * x[0] - 2 * x[1]])
        ...
        ...     def output(self, x, u, d):
        ...         return x[:1]
        >>> scenario = jbeam.load("displacement", {"plant": Oscillator()})
        >>> round(jbeam.inspect(scenario).modes[0]["frequency"], 3)  # 20 rad/s
        3.183
    """

    is_linear: ClassVar[bool] = False
    """Whether `linear_form` is exact, so that no solver need step through the plant."""

    # The types that `own_solver` and `linear_form` deal in cannot be named here, because their
    # modules import this one.
    own_solver: ClassVar[Any] = None
    """A method that makes a solver whose stability does not depend on the plant's modes.

    `SpringPlant.own_solver` is an example. None selects a general Runge–Kutta solver.
    """

    @property
    def inputs(self) -> int:
        """The number of actuators."""
        return 1

    @abc.abstractmethod
    def init(self) -> Float[Array, "..."]:
        """Give the state from which a run starts.

        Returns:
            The state at t = 0, as one array of any shape.
        """

    @abc.abstractmethod
    def vector_field(
        self, x: Float[Array, "..."], u: Float[Array, " inputs"], d: Float[Array, ""]
    ) -> Float[Array, "..."]:
        """Evaluate the equations of motion.

        Args:
            x: The state, in the shape that `init` gives.
            u: The input of each actuator.
            d: The disturbance, a scalar.

        Returns:
            The state's rate of change per second, in the shape of `x`.
        """

    @abc.abstractmethod
    def output(self, x: Array, u: Array, d: Array) -> Float[Array, " outputs"]:
        """Read the displacement at the sensors. The loop derives velocity and acceleration from it.

        Args:
            x: The state, in the shape that `init` gives.
            u: The input of each actuator.
            d: The disturbance, a scalar.

        Returns:
            One displacement for each sensor.
        """

    def performance(self, x: Array, u: Array, d: Array) -> Float[Array, " points"]:
        """Read the displacement that attenuation is judged on.

        Args:
            x: The state, in the shape that `init` gives.
            u: The input of each actuator.
            d: The disturbance, a scalar.

        Returns:
            One displacement for each judged point. By default these are the sensors.
        """
        return self.output(x, u, d)

    def linear_form(self) -> Any:
        """Describe small motions about the start, for modes, limits and margins.

        Returns:
            A `LinearPlant`, or None to have jbeam find it by differentiating the plant.
        """
        return None

    def support_acceleration(self, d: Array) -> Array | float:
        """Give what an accelerometer feels besides the second derivative of the output.

        Args:
            d: The disturbance, a scalar.

        Returns:
            The acceleration of the supports if the output is relative to them, and otherwise zero.
        """
        return 0.0


class Parts(NamedTuple):
    """Where the parts that share a role, such as the actuators, sit on a beam.

    Attributes:
        middles: In metres from the root, or None if the beam has no such part.
        lengths: In metres if the parts are patches, or None if they are points.
    """

    middles: Float[Array, "..."] | None
    lengths: Float[Array, "..."] | None = None


class Sketch(NamedTuple):
    """What a drawing of a beam shows.

    Attributes:
        supports: How the root and the far end are held, such as "clamped-free".
        position: The points at which the shapes are given, in metres from the root.
        shapes: The mass-normalised mode shapes, lowest mode first.
        parts: The parts on the beam, by the name of their role.
        patch_faces: 2 if each patch is a pair, with one on each face of the beam.
    """

    supports: str
    position: Float[Array, " positions"]
    shapes: Float[Array, "positions modes"]
    parts: dict[str, Parts]
    patch_faces: int = 1


class AbstractStructure(eqx.Module):
    """Physical parameters, from which a plant is derived once before a run."""

    @abc.abstractmethod
    def realise(self) -> AbstractPlant:
        """Derive the equations of motion from the parameters.

        Returns:
            The plant, which can be differentiated with respect to the parameters.
        """

    def sketch(self) -> Sketch | None:
        """Describe the structure for a drawing.

        Returns:
            Its layout and mode shapes if it is a beam, and otherwise None.
        """
        return None


def realise(plant: AbstractPlant | AbstractStructure) -> AbstractPlant:
    """Turn either form that a loop's plant may have into a vector field.

    Args:
        plant: A structure, or a plant that is a vector field already.

    Returns:
        The plant that the structure realises, or the given plant itself.
    """
    if isinstance(plant, AbstractStructure):
        return plant.realise()
    return plant


def time_derivative(plant: AbstractPlant, output: Output, order: int) -> Output:
    """Differentiate an output along the plant's motion, with u and d constant.

    Args:
        plant: The plant whose vector field moves the state.
        output: A displacement of that plant.
        order: 0 for the displacement, 1 for its velocity and 2 for its acceleration.

    Returns:
        The derivative as a function of (x, u, d). An acceleration includes that of the supports.
    """
    if order == 0:
        return output
    lower_derivative = time_derivative(plant, output, order - 1)

    def derivative(x: Array, u: Array, d: Array) -> Array:
        state_rate = plant.vector_field(x, u, d)
        _, rate = jax.jvp(lambda x: lower_derivative(x, u, d), (x,), (state_rate,))
        if order == 2:
            return rate + plant.support_acceleration(d)
        return rate

    return derivative


def count_outputs(plant: AbstractPlant) -> int:
    """Count a plant's sensors from the shape of its output, without computing anything.

    Args:
        plant: The plant to ask.

    Returns:
        The number of values that `plant.output` gives.
    """

    def output_at_start() -> Array:
        return plant.output(plant.init(), jnp.zeros(plant.inputs), jnp.zeros(()))

    return jax.eval_shape(output_at_start).size


class Motion(NamedTuple):
    """The motion of the judged points over one sample interval, from its start.

    Attributes:
        displacement: A row for each substep, in the plant's output unit.
        acceleration: Its second derivative, or None if the plant has none or it was not asked for.
    """

    displacement: Float[Array, "substeps points"]
    acceleration: Float[Array, "substeps points"] | None


class AbstractSampledPlant(eqx.Module, Generic[StateT, IntervalT]):
    """A plant with its analogue sensor chain, seen through a hold and a sampler.

    A subclass chooses two types. `StateT` is carried from one sample to the next, and `IntervalT`
    records enough of an interval to give the motion within it.

    Attributes:
        inputs: The number of actuators.
        outputs: The number of sensors.
    """

    inputs: eqx.AbstractVar[int]
    outputs: eqx.AbstractVar[int]

    @abc.abstractmethod
    def init(self) -> StateT:
        """Give the state from which a run starts.

        Returns:
            The state of the plant and of its analogue filter at t = 0.
        """

    @abc.abstractmethod
    def measure(self, state: StateT, u: Array, w: Array) -> Float[Array, " outputs"]:
        """Read what reaches the sampler at the start of an interval.

        Args:
            state: From `init` or from the step before.
            u: The input that each actuator still holds.
            w: The state of the disturbance's generator at the start of the interval.

        Returns:
            One value for each sensor, after the analogue filter.
        """

    @abc.abstractmethod
    def step(self, state: StateT, u: Array, w: Array) -> tuple[StateT, IntervalT]:
        """Advance by one sample.

        Args:
            state: From `init` or from the step before.
            u: The input that each actuator holds throughout the interval.
            w: The state of the disturbance's generator at the start of the interval.

        Returns:
            The next state, and a record of the interval for `motion`.
        """

    @abc.abstractmethod
    def motion(self, interval: IntervalT, between: bool = True) -> Motion:
        """Work out how the judged points moved in a recorded interval.

        Args:
            interval: The record that `step` gave.
            between: Without it, only the displacement at the start of the interval is wanted.

        Returns:
            The motion at every substep, or at the first one alone.
        """

    def unstable(self, state: StateT) -> Bool[Array, ""]:
        """Check the solver after a run.

        Args:
            state: The state in which the run ended.

        Returns:
            Whether the solver's step was too long for that run.
        """
        return jnp.asarray(False)
