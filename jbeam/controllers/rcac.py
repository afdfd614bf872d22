"""Retrospective cost adaptive control."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jbeam.controllers import least_squares, target_model
from jbeam.controllers.base import AbstractController, Setup, Signals
from jbeam.controllers.least_squares import Estimate, Observation
from jbeam.history import within


class RCACState(NamedTuple):
    history: Float[Array, " history"]
    """(u_(k−1), z_(k−1), u_(k−2), z_(k−2), ...) once the applied input has been put in front."""
    age: Int[Array, ""]
    """Samples since `start`."""
    numerator: Float[Array, "outputs inputs"]
    resonators: target_model.Resonators
    estimate: Estimate


class RCAC(AbstractController):
    """u_k = φ_k θ_k, with θ_k the least-squares minimiser of the retrospective cost.

    The step keeps u and z interleaved, so that every regressor, delayed or not, is one slice
    of one vector. `coefficients` gives θ in the paper's order.
    """

    start: Float[Array, ""]
    order: int = eqx.field(static=True)
    initial_covariance: Float[Array, ""]
    control_weight: Float[Array, ""]
    delay: Int[Array, ""]
    sign: Int[Array, ""]
    pole_radius: Float[Array, ""]
    frequency: Float[Array, " tones"] | None = None
    coupling: Float[Array, "outputs inputs"] | None = None
    forgetting: Float[Array, ""] | None = None
    max_delay: int = eqx.field(static=True, default=32)

    def init(self, setup: Setup) -> RCACState:
        frequency = setup.tones if self.frequency is None else self.frequency
        if frequency is None:
            raise ValueError("This disturbance has no tone. Give RCAC a `frequency`.")
        inputs, outputs = setup.inputs, setup.outputs
        coupling = self.coupling
        if coupling is None:
            coupling = jnp.eye(inputs) if inputs == outputs else jnp.ones((outputs, inputs))
        width = inputs + outputs
        rows = self.order + self.max_delay + target_model.RELATIVE_DEGREE
        sign = self.sign.astype(coupling.dtype) * within(self.delay, self.max_delay, coupling.dtype)
        return RCACState(
            history=jnp.zeros(rows * width - inputs),
            age=jnp.zeros_like(self.delay),
            numerator=sign * coupling,
            resonators=target_model.init(
                frequency, self.pole_radius, setup.sample_time, (self.order + 1) * width
            ),
            estimate=least_squares.initial(self.order * width * inputs, self.initial_covariance),
        )

    def step(self, state: RCACState, signals: Signals) -> tuple[RCACState, Array]:
        outputs, inputs = state.numerator.shape
        width = inputs + outputs
        regressor = jnp.concatenate([signals.applied, state.history[: self.order * width - inputs]])
        command = state.estimate.theta.reshape(inputs, -1) @ regressor

        # (u, z, φ) of `lag` samples ago. The target model takes them as zero before `start`.
        lag = self.delay + target_model.RELATIVE_DEGREE
        first = (lag - 1) * width - inputs
        past = lax.dynamic_slice(state.history, (first,), ((self.order + 1) * width,))
        resonators, filtered = target_model.step(
            state.resonators, jnp.where(state.age >= lag, past, 0)
        )

        def adapt(estimate: Estimate) -> Estimate:
            offsets = signals.error - state.numerator @ filtered[:inputs]
            observations = [
                Observation(jnp.outer(gains, filtered[width:]).ravel(), offset, 1.0)
                for gains, offset in zip(state.numerator, offsets, strict=True)
            ]
            observations += [
                Observation(jnp.outer(unit, regressor).ravel(), 0.0, self.control_weight)
                for unit in jnp.eye(inputs, dtype=regressor.dtype)
            ]
            observations += self._restored_prior(estimate, state.age)
            return least_squares.update(estimate, observations, self.forgetting)

        return RCACState(
            history=jnp.concatenate([signals.error, signals.applied, state.history[:-width]]),
            age=state.age + signals.active.astype(state.age.dtype),
            numerator=state.numerator,
            resonators=resonators,
            estimate=lax.cond(signals.active, adapt, lambda estimate: estimate, state.estimate),
        ), command

    def _restored_prior(self, estimate: Estimate, age: Array) -> list[Observation]:
        """Give one coefficient a sample, in turn, the part of θᵀθ / p0 that it has lost.

        Forgetting would otherwise let P grow without bound in the directions that a tone does
        not excite. This keeps P below p0 / forgetting^n for n coefficients.
        """
        if self.forgetting is None:
            return []
        size = len(estimate.theta)
        unit = (jnp.arange(size) == age % size).astype(estimate.theta.dtype)
        return [Observation(unit, 0.0, (1 - self.forgetting**size) / self.initial_covariance)]

    def coefficients(self, state: RCACState) -> Array:
        inputs = state.numerator.shape[1]
        by_lag = state.estimate.theta.reshape(inputs, self.order, -1).transpose(1, 2, 0)
        return jnp.concatenate([by_lag[:, :inputs].ravel(), by_lag[:, inputs:].ravel()])

    def lost_precision(self, state: RCACState) -> Bool[Array, ""]:
        return least_squares.lost_precision(state.estimate, self.initial_covariance)
