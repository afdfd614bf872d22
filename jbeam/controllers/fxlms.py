"""Filtered-x LMS: the usual adaptive baseline."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jbeam.controllers.base import AbstractController, Setup, Signals
from jbeam.history import push


class FxLMSState(NamedTuple):
    model: Float[Array, "taps outputs inputs"]
    disturbance: Float[Array, " taps"]
    filtered: Float[Array, "order outputs inputs"]
    weights: Float[Array, "order inputs"]


class FxLMS(AbstractController):
    """Normalised feedforward FxLMS.

    Unlike RCAC, it measures the disturbance and knows the first `model_taps` samples of the
    true pulse response from u to z.
    """

    start: Float[Array, ""]
    order: int = eqx.field(static=True)
    model_taps: int = eqx.field(static=True)
    step_size: Float[Array, ""]
    leakage: Float[Array, ""]

    def init(self, setup: Setup) -> FxLMSState:
        return FxLMSState(
            model=setup.pulse_response(self.model_taps),
            disturbance=jnp.zeros(max(self.model_taps, self.order)),
            filtered=jnp.zeros((self.order, setup.outputs, setup.inputs)),
            weights=jnp.zeros((self.order, setup.inputs)),
        )

    def step(self, state: FxLMSState, signals: Signals) -> tuple[FxLMSState, Array]:
        disturbance = push(state.disturbance, signals.disturbance)
        newest = jnp.tensordot(disturbance[: self.model_taps], state.model, 1)
        filtered = push(state.filtered, newest)
        power = jnp.vdot(filtered, filtered)
        gradient = jnp.einsum("loi,o->li", filtered, signals.error) / jnp.where(power > 0, power, 1)
        adapted = state.weights - self.step_size * (gradient + self.leakage * state.weights)
        weights = jnp.where(signals.active, adapted, state.weights)
        command = disturbance[: self.order] @ state.weights
        return FxLMSState(state.model, disturbance, filtered, weights), command

    def coefficients(self, state: FxLMSState) -> Array:
        return state.weights.ravel()
