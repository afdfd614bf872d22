"""A fixed linear controller."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jbeam.controllers.base import AbstractController, Setup, Signals
from jbeam.history import delayed, push

LinearState = tuple[Float[Array, " states"], Float[Array, "delays outputs"]]


class LinearController(AbstractController):
    """u = sign · gain · q^(−delay) · (C (q I − A)⁻¹ B + D) z, at rest until `start`."""

    start: Float[Array, ""]
    a: Float[Array, "states states"]
    b: Float[Array, "states outputs"]
    c: Float[Array, "inputs states"]
    d: Float[Array, "inputs outputs"]
    gain: Float[Array, ""]
    sign: Int[Array, ""]
    delay: Int[Array, ""]
    max_delay: int = eqx.field(static=True, default=32)

    def init(self, setup: Setup) -> LinearState:
        return jnp.zeros(len(self.a)), jnp.zeros((self.max_delay + 1, setup.outputs))

    def step(self, state: LinearState, signals: Signals) -> tuple[LinearState, Array]:
        x, history = state
        history = push(history, jnp.where(signals.active, signals.error, 0))
        error = self.sign.astype(x.dtype) * self.gain * delayed(history, self.delay)
        return (self.a @ x + self.b @ error, history), self.c @ x + self.d @ error
