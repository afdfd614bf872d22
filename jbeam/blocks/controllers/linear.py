"""A fixed linear controller."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jbeam.blocks.controllers.base import AbstractController, LinearForm, typical_gain
from jbeam.blocks.history import delayed, push
from jbeam.blocks.stages.base import Setup, Signals
from jbeam.blocks.stages.listing import Listing

# A pole within this radius counts as stable, because rounding splits the poles of integrators.
_STABLE_RADIUS = 1 + 1e-4
# The tuner's scale is taken at this radius, because a controller may have poles on the unit circle.
_OFF_THE_CIRCLE = 1.01


def windup_gain(
    a: Float[np.ndarray, "states states"], c: Float[np.ndarray, "inputs states"]
) -> Float[np.ndarray, "states inputs"] | None:
    """Design the correction that keeps an unstable controller from running away in saturation.

    Args:
        a: The controller's A.
        c: Its C.

    Returns:
        The least G for which A − G C has A's unstable poles mirrored into the unit circle. It is
        None if A has no such pole, or if the command does not show one.
    """
    if not a.size or np.abs(np.linalg.eigvals(a)).max() <= _STABLE_RADIUS:
        return None
    from scipy import linalg

    def is_unstable(real: float, imaginary: float) -> bool:
        return np.hypot(real, imaginary) > _STABLE_RADIUS

    balanced, (scale, _) = linalg.matrix_balance(a, permute=False, separate=True)
    form, basis, count = linalg.schur(balanced, sort=is_unstable)
    unstable_basis = scale[:, None] * basis[:, :count]
    backwards = np.linalg.inv(form[:count, :count])
    seen = c @ unstable_basis
    # With no process noise, the Riccati equation is a Lyapunov equation in its inverse.
    driving = backwards.T @ seen.T @ seen @ backwards
    information = linalg.solve_discrete_lyapunov(backwards.T, driving)
    try:
        return unstable_basis @ np.linalg.solve(information, backwards.T @ seen.T)
    except np.linalg.LinAlgError:
        return None


class LinearState(NamedTuple):
    """The controller's own state, and its delay line."""

    x: Float[Array, " states"]
    errors: Float[Array, "delays outputs"]
    """z of the latest samples, the newest first. It counts as zero at an inactive sample."""


class LinearController(AbstractController[LinearState]):
    """u = sign · gain · q^(−delay) · (C (q I − A)⁻¹ B + D) z, at rest until `start`.

    While its command is clipped, a controller runs without feedback, and an unstable pole of its
    own would run away. So `windup` · (the applied input − the command) is added to its state.
    """

    c_template: ClassVar[str] = "linear.c.j2"

    start: Float[Array, ""]
    a: Float[Array, "states states"]
    b: Float[Array, "states outputs"]
    c: Float[Array, "inputs states"]
    d: Float[Array, "inputs outputs"]
    gain: Float[Array, ""]
    sign: Int[Array, ""]
    delay: Int[Array, ""]
    max_delay: int = eqx.field(static=True, default=32)
    windup: Float[Array, "states inputs"] | None = None

    def init(self, setup: Setup) -> LinearState:
        return LinearState(jnp.zeros(len(self.a)), jnp.zeros((self.max_delay + 1, setup.outputs)))

    def step(self, state: LinearState, signals: Signals) -> tuple[LinearState, Array]:
        x = state.x
        errors = push(state.errors, jnp.where(signals.active, signals.error, 0))
        error = self.sign.astype(x.dtype) * self.gain * delayed(errors, self.delay)
        # The applied input is known only one sample later, so the correction comes in two halves.
        if self.windup is not None:
            x += self.windup @ signals.applied
        command = self.c @ x + self.d @ error
        x = self.a @ x + self.b @ error
        if self.windup is not None:
            x -= self.windup @ command
        return LinearState(x, errors), command

    def frozen_form(self, state: LinearState) -> LinearForm:
        """Its states are x, then the delay line, of which only `delay` samples are read."""
        outputs = self.d.shape[1]
        line = self.max_delay * outputs
        tap = self.sign * self.gain * (jnp.arange(self.max_delay + 1) == self.delay)
        read = jnp.kron(tap[None], jnp.eye(outputs))
        from_input, from_line = jnp.split(read, [outputs], axis=1)
        shift = jnp.hstack([jnp.zeros((line, len(self.a))), jnp.eye(line, k=-outputs)])
        return LinearForm(
            a=jnp.vstack([jnp.hstack([self.a, self.b @ from_line]), shift]),
            b=jnp.vstack([self.b @ from_input, jnp.eye(line, outputs)]),
            c=jnp.hstack([self.c, self.d @ from_line]),
            d=self.d @ from_input,
        )

    def wanted_gain(self, tones: Array, aims: Array, sample_time: float) -> Array:
        q = _OFF_THE_CIRCLE * jnp.exp(2j * jnp.pi * tones * sample_time)[:, None, None]
        states = jnp.linalg.inv(q * jnp.eye(len(self.a)) - self.a) @ self.b
        return 1 / typical_gain(self.gain * (self.c @ states + self.d))

    def declare(self, c: Listing) -> None:
        c.size("LINE", self.delay + 1, f"the present sample, and a delay of {self.delay}")
        c.constant("GAIN", self.sign * self.gain, "The factor on z, with its sign")
        c.constant("MATRIX_D", self.d, "D in: u = C x + D z", "ACTUATORS", "SENSORS")
        c.state("line", "a ring of past errors", "LINE", "SENSORS")
        c.state("newest", "where the ring is written next", whole=True)
        c.cost(multiply_adds=self.d.size + c.length("SENSORS"))
        if states := len(self.a):
            c.size("STATES", states, "states of the control law")
            c.constant("MATRIX_A", self.a, "A in: next x = A x + B z", "STATES", "STATES")
            c.constant("MATRIX_B", self.b, "B in: next x = A x + B z", "STATES", "SENSORS")
            c.constant("MATRIX_C", self.c, "C in: u = C x + D z", "ACTUATORS", "STATES")
            c.state("x", "the control law's state", "STATES")
            c.cost(multiply_adds=self.a.size + self.b.size + self.c.size, stack=states)
        if self.windup is not None:
            about = "From what the limits cut off to x"
            c.constant("WINDUP", self.windup, about, "STATES", "ACTUATORS")
            c.cost(multiply_adds=2 * self.windup.size)
