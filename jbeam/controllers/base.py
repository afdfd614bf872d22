"""What the loop asks of a controller, and what it gives one."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Setup(NamedTuple):
    """What a controller may know before the run."""

    sample_time: float
    inputs: int
    outputs: int
    tones: Float[Array, " tones"] | None
    """The disturbance's frequencies in hertz, if it has any."""
    pulse_response: Callable[[int], Float[Array, "samples outputs inputs"]]
    """The first samples of z after a unit pulse in each input, for model-based controllers."""


class Signals(NamedTuple):
    """What a controller sees at sample k."""

    error: Float[Array, " outputs"]
    """z_k, the filtered error."""
    applied: Float[Array, " inputs"]
    """u_(k−1), after saturation."""
    disturbance: Float[Array, ""]
    """d(t_k), for feedforward controllers."""
    active: Bool[Array, ""]
    """False before `start`, while the loop ignores the command."""


class AbstractController(eqx.Module):
    """Subclass this for a controller of your own. Its command acts from `start` seconds on."""

    start: eqx.AbstractVar[Float[Array, ""]]

    @abc.abstractmethod
    def init(self, setup: Setup) -> Any:
        """The state at t = 0, with any coefficients that `step` needs."""

    @abc.abstractmethod
    def step(self, state: Any, signals: Signals) -> tuple[Any, Float[Array, " inputs"]]:
        """The next state, and the command before saturation."""

    def coefficients(self, state: Any) -> Float[Array, " coefficients"]:
        """The adapted coefficients, for traces."""
        return jnp.zeros(0)

    def lost_precision(self, state: Any) -> Bool[Array, ""]:
        """Whether rounding may have changed the run that ended in `state`."""
        return jnp.asarray(False)
