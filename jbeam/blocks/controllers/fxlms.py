"""Filtered-x LMS: the usual adaptive baseline."""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbeam.blocks.controllers.base import AbstractController, LinearForm
from jbeam.blocks.history import push
from jbeam.blocks.stages.base import Setup, Signals
from jbeam.blocks.stages.listing import Listing, in_unit, significant_taps

# The steps shrink once the disturbance has less than this share of its usual power. In a pause the
# structure rings on, and a step that is normalised by nothing would throw the weights far away.
_PAUSED = 1e-2
# The usual power is the highest of late. It forgets this share a sample, to follow a lighter load.
_FADING = 2.0**-16
# That power is taken over at least so many samples, so that a zero crossing is no pause.
_FEWEST_WATCHED = 16


class FxLMSState(NamedTuple):
    """The histories, the newest sample first, and the adapted weights."""

    disturbance: Float[Array, " taps"]
    filtered: Float[Array, "order outputs inputs"]
    """The disturbance through the model of the path."""
    weights: Float[Array, "order inputs"]
    usual_power: Float[Array, ""]
    """Of the disturbance."""


def _presence(usual_power: Array, disturbance: Array) -> tuple[Array, Array]:
    """The next usual power, and the share of a step to take. That is 1 but in a pause."""
    power = jnp.vdot(disturbance, disturbance)
    usual_power = jnp.maximum(power, (1 - _FADING) * usual_power)
    least = _PAUSED * usual_power
    is_paused = power < least
    return usual_power, jnp.where(is_paused, power / jnp.where(is_paused, least, 1), 1)


class FxLMS(AbstractController[FxLMSState]):
    """Normalised feedforward FxLMS.

    Unlike RCAC, it measures the disturbance and knows the first `model_taps` samples of the
    pulse response from u to z: that of its `model`, or else the true one.
    """

    c_template: ClassVar[str] = "fxlms.c.j2"
    is_feedforward: ClassVar[bool] = True

    start: Float[Array, ""]
    order: int = eqx.field(static=True)
    model_taps: int = eqx.field(static=True)
    step_size: Float[Array, ""]
    leakage: Float[Array, ""]
    model: Float[Array, "taps ..."] | None = None
    path: Float[Array, "taps outputs inputs"] | None = None
    """From u to z, once prepared."""

    @property
    def _watched(self) -> int:
        return max(self.order, _FEWEST_WATCHED)

    def prepared(self, setup: Setup) -> "FxLMS":
        return dataclasses.replace(self, model=None, path=setup.pulse_response(self.model_taps))

    def init(self, setup: Setup) -> FxLMSState:
        return FxLMSState(
            disturbance=jnp.zeros(max(self.model_taps, self._watched)),
            filtered=jnp.zeros((self.order, setup.outputs, setup.inputs)),
            weights=jnp.zeros((self.order, setup.inputs)),
            usual_power=jnp.zeros(()),
        )

    def reset(self, state: FxLMSState) -> FxLMSState:
        zeros = jnp.zeros_like
        return state._replace(weights=zeros(state.weights), usual_power=zeros(state.usual_power))

    def step(self, state: FxLMSState, signals: Signals) -> tuple[FxLMSState, Array]:
        assert self.path is not None
        disturbance = push(state.disturbance, signals.disturbance)
        command = disturbance[: self.order] @ state.weights

        newest = jnp.tensordot(disturbance[: self.model_taps], self.path, 1)
        filtered = push(state.filtered, newest)
        power = jnp.vdot(filtered, filtered)
        gradient = jnp.einsum("loi,o->li", filtered, signals.error)
        normalised = gradient / jnp.where(power > 0, power, 1)
        usual_power, presence = _presence(state.usual_power, disturbance[: self._watched])
        adapted = state.weights - presence * self.step_size * (
            normalised + self.leakage * state.weights
        )
        weights = jnp.where(signals.adapting, adapted, state.weights)
        return FxLMSState(disturbance, filtered, weights, usual_power), command

    def coefficients(self, state: FxLMSState) -> Array:
        return state.weights.ravel()

    def frozen_form(self, state: FxLMSState) -> LinearForm:
        """Its states are the past samples of the disturbance."""
        lags = self.order - 1
        return LinearForm(
            a=jnp.eye(lags, k=-1), b=jnp.eye(lags, 1), c=state.weights[1:].T, d=state.weights[:1].T
        )

    def design_model(self) -> Array | None:
        return self.model

    def declare(self, c: Listing) -> None:
        path = significant_taps(np.moveaxis(np.asarray(self.path), 0, -1), c.precision)
        outputs, inputs, taps = path.shape
        c.size("ORDER", self.order, "weights of each actuator")
        c.size("TAPS", taps, "samples in the model of the path")
        watched = c.size("WATCHED", self._watched, "samples of the disturbance that show a pause")
        span = c.size("SPAN", max(taps, watched), "samples of the disturbance that it keeps")
        c.size("RING", 2 * span, "a ring of those, kept twice so that it reads as one run")
        about = "The step size, relative to the filtered disturbance's power"
        c.constant("STEP_SIZE", self.step_size, about)
        about = "The pull of the weights to zero, relative to the step size"
        c.constant("LEAKAGE", self.leakage, about)
        c.constant("PATH", path, "The pulse response from u to z", "SENSORS", "ACTUATORS", "TAPS")
        c.constant("PAUSED", _PAUSED, "Under this share of the usual power, the steps shrink")
        c.constant("KEPT", 1 - _FADING, "The share of the usual power that a sample keeps")
        c.state("usual_power", "the disturbance's highest power of late")
        c.state("weights", "the adapted weights", "ACTUATORS", "ORDER")
        c.state("ring", f"the past disturbance{in_unit(c.destination.disturbance_unit)}", "RING")
        c.state("filtered", "the disturbance through the path", "SENSORS", "ACTUATORS", "ORDER")
        c.state("newest", "where the ring starts", whole=True)
        weights = inputs * self.order
        c.cost(
            multiply_adds=path.size + (2 * outputs + 4) * weights + watched,
            divisions=weights + 1,
        )
