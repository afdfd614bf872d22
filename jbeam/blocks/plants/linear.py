"""Linear plants, as banks of independent blocks.

A state has the shape (size, blocks): each column is the state of one block. The inputs u and the
disturbance d enter together as one vector (u, d), with the disturbance last.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jbeam.blocks.plants.base import AbstractPlant, AbstractStructure


class Readout(NamedTuple):
    """Signals that are linear in the state and the inputs: y = C x + D (u, d).

    Attributes:
        c: The weight of each entry of the state in each signal.
        d: The feedthrough from each actuator, and last from the disturbance.
    """

    c: Float[Array, "rows size blocks"]
    d: Float[Array, "rows inputs+1"]

    def __call__(self, x: Array, u: Array, d: Array) -> Float[Array, " rows"]:
        """Evaluate the signals.

        Args:
            x: The state, with a column for each block.
            u: The input of each actuator.
            d: The disturbance, a scalar.

        Returns:
            One value for each row.
        """
        return jnp.tensordot(self.c, x, 2) + self.d @ jnp.append(u, d)


class DelayLines(NamedTuple):
    """Long pulse responses, through which some signals of a discrete plant drive its state.

    At sample k the lines give out Σ_j fed_(k−1−j) · taps[..., j], at a cost that is linear in the
    lags. No line's output ever comes back to that line, so they add no pole but at zero.

    Attributes:
        fed: Reads the signals that feed the lines. For a pulse response, those are (u, d).
        taps: The pulse response from each feed to each line, from one sample after the pulse.
        b: What the output of each line adds to the next state.
    """

    fed: Readout
    taps: Float[Array, "feeds lines lags"]
    b: Float[Array, "lines size blocks"]


def blockwise(
    matrices: Float[Array, "size size blocks"], x: Float[Array, "size blocks"]
) -> Float[Array, "size blocks"]:
    """Multiply each block's state by its matrix.

    Args:
        matrices: One square matrix for each block, along the last axis.
        x: The state, with a column for each block.

    Returns:
        The products, in the shape of `x`.
    """
    size, blocks = x.shape
    if blocks == 1:
        return (matrices[..., 0] @ x[:, 0])[:, None]
    product = matrices[:, 0] * x[0]
    for column in range(1, size):
        product = product + matrices[:, column] * x[column]
    return product


class LinearPlant(AbstractPlant):
    """The plant x' = A x + B (u, d), with A block diagonal.

    A modal model has one 2 × 2 block a mode, so its cost is linear in the modes. Every other
    model is a single block.

    Attributes:
        a: The diagonal blocks of A, along the last axis.
        b: How each actuator, and last the disturbance, drives the state.
        sensed: Reads the displacement at the sensors.
        judged: Reads the displacement that attenuation is judged on.
        discrete: Whether the right-hand side is the next state, and not a rate of change.
        mechanical: Whether the outputs are displacements under forces, so that they have an
            acceleration.
        modes: How many of the modes are the structure's own, if the plant is in the form that
            `modal_plant` gives.
        shaken: Whether d is the acceleration of the supports, to which the outputs are relative.
        lines: A discrete plant's long delays, if it has any. They keep a state of their own once
            the plant is sampled, so `init` and `vector_field` leave them out.
    """

    a: Float[Array, "size size blocks"]
    b: Float[Array, "inputs+1 size blocks"]
    sensed: Readout
    judged: Readout
    discrete: bool = eqx.field(static=True, default=False)
    mechanical: bool = eqx.field(static=True, default=True)
    modes: int | None = eqx.field(static=True, default=None)
    shaken: bool = eqx.field(static=True, default=False)
    lines: DelayLines | None = None
    is_linear: ClassVar[bool] = True

    @property
    def inputs(self) -> int:
        return len(self.b) - 1

    def init(self) -> Array:
        return jnp.zeros(self.a.shape[1:], self.a.dtype)

    def vector_field(self, x: Array, u: Array, d: Array) -> Array:
        return blockwise(self.a, x) + jnp.tensordot(jnp.append(u, d), self.b, 1)

    def output(self, x: Array, u: Array, d: Array) -> Array:
        return self.sensed(x, u, d)

    def performance(self, x: Array, u: Array, d: Array) -> Array:
        return self.judged(x, u, d)

    def linear_form(self) -> "LinearPlant":
        return self

    def support_acceleration(self, d: Array) -> Array | float:
        return d if self.shaken else 0.0

    def derivative(self, readout: Readout, order: int) -> Readout:
        """Differentiate a readout along the plant's motion, with u and d constant.

        Args:
            readout: Reads displacements of this plant.
            order: 0 for the displacements, 1 for velocities and 2 for accelerations.

        Returns:
            The readout of the derivative. An acceleration includes that of the supports.
        """
        for _ in range(order):
            # The rate of change of C x is C A x + C B (u, d).
            readout = Readout(
                c=jnp.einsum("rib,ijb->rjb", readout.c, self.a),
                d=jnp.einsum("rib,vib->rv", readout.c, self.b),
            )
        if order == 2 and self.shaken:
            with_supports = jnp.asarray(readout.d).at[:, -1].add(1)
            return Readout(readout.c, with_supports)
        return readout


def modal_plant(
    omega: Float[Array, " modes"],
    damping: Float[Array, " modes"] | Float[Array, "modes modes"],
    forced: Float[Array, "inputs+1 modes"],
    sensed: Float[Array, "outputs modes"],
    judged: Float[Array, "points modes"],
) -> LinearPlant:
    """Build the plant η'' + damping η' + ω² η = forcedᵀ (u, d) from mass-normalised mode shapes.

    Args:
        omega: The natural frequencies in rad/s.
        damping: 2 ζ ω for each mode, in 1/s. A matrix couples the modes into a single block.
        forced: The shapes at each actuator, and last at the disturbance.
        sensed: The shapes at each sensor.
        judged: The shapes at each judged point.

    Returns:
        A plant whose state is (ω η, η'), which keeps the blocks well scaled.
    """
    if damping.ndim == 1:
        a = jnp.array([[jnp.zeros_like(omega), omega], [-omega, -damping]])
    else:
        diagonal = jnp.diag(omega)
        coupled = jnp.block([[jnp.zeros_like(diagonal), diagonal], [-diagonal, -damping]])
        a = coupled[..., None]
    state_shape = a.shape[1:]

    def over_state(on_position: Array, on_rate: Array) -> Float[Array, "rows size blocks"]:
        """Lay out each row's weights on ω η and on η' as the state is laid out."""
        weights = jnp.stack([on_position, on_rate], axis=1)
        return weights.reshape(len(weights), *state_shape)

    def displacement(shapes: Array) -> Readout:
        c = over_state(shapes / omega, jnp.zeros_like(shapes))
        no_feedthrough = jnp.zeros((len(shapes), len(forced)))
        return Readout(c, no_feedthrough)

    b = over_state(jnp.zeros_like(forced), forced)
    return LinearPlant(a, b, displacement(sensed), displacement(judged), modes=len(omega))


class StateSpace(AbstractStructure):
    """A given linear model, with two handles for studies of uncertainty.

    Attributes:
        model: The model as it was given.
        gain_scale: Multiplies the actuators' effect.
        stiffness_scale: Stiffens a continuous model at constant mass and damping ratios, so that
            G(s) becomes G(s / √scale) / scale. None leaves the stiffness as it is.
    """

    model: LinearPlant
    gain_scale: Float[Array, ""]
    stiffness_scale: Float[Array, ""] | None = None

    def realise(self) -> LinearPlant:
        model = self.model
        stiffness = 1.0 if self.stiffness_scale is None else self.stiffness_scale
        actuator_gains = jnp.full(model.inputs, self.gain_scale)
        disturbance_gain = 1.0
        gains = jnp.append(actuator_gains, disturbance_gain) / stiffness
        lines = model.lines
        if lines is not None:
            lines = lines._replace(fed=Readout(lines.fed.c, lines.fed.d * gains))
        return LinearPlant(
            a=model.a * stiffness**0.5,
            b=model.b * gains[:, None, None] * stiffness**0.5,
            sensed=Readout(model.sensed.c, model.sensed.d * gains),
            judged=Readout(model.judged.c, model.judged.d * gains),
            discrete=model.discrete,
            mechanical=model.mechanical,
            lines=lines,
        )
