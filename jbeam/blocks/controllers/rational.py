"""Target models that are given by their coefficients: the loop's own response, or a user's."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jbeam.blocks.controllers.base import ControlPath, typical_gain
from jbeam.blocks.controllers.targets import AbstractTarget, AbstractTargetDesign, Filtered, Past
from jbeam.blocks.history import kept, padded
from jbeam.blocks.stages.base import Setup
from jbeam.blocks.stages.listing import Listing, significant_taps
from jbeam.settings import Natural


class RationalState(NamedTuple):
    """The convolution that is under way, and its past results."""

    now: Int[Array, ""]
    """The slot of the latest sample."""
    sums: Float[Array, "outputs inputs width slots"]
    """A ring with a slot for each sample to come, which holds what the past has added to it."""
    earlier: Float[Array, "outputs inputs lags*width"]
    """G_f s of the samples before, the newest first."""


class Rational(AbstractTarget[RationalState]):
    """(taps_1 / q + taps_2 / q² + ...) / (1 + a_1 / q + ...), with matrices as taps.

    φ is a shifted history of s, so G_f φ is the shifted history of G_f s: only s is filtered.
    It runs from t = 0.
    """

    c_template: ClassVar[str] = "rational.c.j2"

    taps: Float[Array, "outputs inputs taps"]
    denominator: Float[Array, " poles"]
    """Without its leading 1."""
    twice: Float[Array, "outputs inputs 2*slots"]
    """The taps, padded and repeated, so that each rotation of them is one slice."""

    def __init__(self, taps: Array, denominator: Array) -> None:
        self.taps = taps
        self.denominator = denominator
        self.twice = jnp.tile(padded(taps), 2)

    def init(self, setup: Setup, order: int) -> RationalState:
        channels = setup.outputs, setup.inputs
        slots = self.twice.shape[-1] // 2
        lags = max(order, len(self.denominator))
        return RationalState(
            now=jnp.zeros((), int),
            sums=jnp.zeros((*channels, setup.width, slots)),
            earlier=jnp.zeros((*channels, lags * setup.width)),
        )

    def step(self, state: RationalState, past: Past) -> tuple[RationalState, Filtered]:
        # Each s is added to the sums of the samples to come. Nothing is shifted, and reverse mode
        # has no delay line to store.
        outputs, inputs, width, slots = state.sums.shape
        now = jnp.where(state.now + 1 < slots, state.now + 1, 0)
        rotated_taps = lax.dynamic_slice_in_dim(self.twice, slots - now, slots, axis=2)
        is_spent = jnp.arange(slots) == state.now
        sums = jnp.where(is_spent, 0, state.sums)
        sums += rotated_taps[:, :, None] * past.regressor[:width, None]
        newest = kept(_slot(sums, now))
        if poles := len(self.denominator):
            by_lag = state.earlier[..., : poles * width].reshape(outputs, inputs, poles, width)
            newest -= (by_lag * self.denominator[:, None]).sum(axis=2)
        # Signal i of s is the command of actuator i, which goes through that actuator's taps.
        by_actuator = [newest[:, i, i] for i in range(inputs)]
        filtered = Filtered(
            input=sum(by_actuator[1:], by_actuator[0]),
            rows=state.earlier[..., : len(past.regressor)].reshape(outputs, -1),
        )
        earlier = jnp.concatenate([newest, state.earlier[..., :-width]], axis=2)
        return RationalState(now, sums, earlier), filtered

    def declare(self, c: Listing) -> None:
        taps = significant_taps(np.asarray(self.taps), c.precision)
        _declare_filter(c, taps.shape[-1], len(self.denominator))
        about = "The target model's numerator from u to z: the factors of 1/q, 1/q^2, ..."
        c.constant("NUMERATOR", taps, about, "SENSORS", "ACTUATORS", "TAPS")
        if len(self.denominator):
            c.size("POLES", len(self.denominator), "poles of the target model")
            about = "Its denominator, after a leading 1: the factors of 1/q, 1/q^2, ..."
            c.constant("DENOMINATOR", self.denominator, about, "POLES")


class Windowed(AbstractTarget[RationalState]):
    """A `Rational` whose taps are the pulse response of each sample's `Lesson`, times a window."""

    c_template: ClassVar[str] = "windowed.c.j2"

    window: Float[Array, " taps"]

    def init(self, setup: Setup, order: int) -> RationalState:
        return self._rational(jnp.zeros((setup.outputs, setup.inputs, 1))).init(setup, order)

    def step(self, state: RationalState, past: Past) -> tuple[RationalState, Filtered]:
        assert past.lesson is not None
        return self._rational(past.lesson.pulse).step(state, past)

    def _rational(self, pulse: Array) -> Rational:
        return Rational(self.window * pulse, jnp.zeros(0))

    def declare(self, c: Listing) -> None:
        _declare_filter(c, len(self.window), poles=0)
        c.constant("WINDOW", self.window, "Makes the target model of the path's model", "TAPS")
        c.state("numerator", "the target model from u to z", "SENSORS", "ACTUATORS", "TAPS")
        c.state("has_numerator", "whether that has been set", whole=True)


def _declare_filter(c: Listing, taps: int, poles: int) -> None:
    """All that `rational.c.j2` needs but for the coefficients."""
    width = c.length("WIDTH")
    length = max(c.length("REGRESSOR"), poles * width) + width
    c.size("TAPS", taps, "terms of the target model's numerator")
    c.size("RING", 2 * taps, "a ring of samples, kept twice so that it reads as one run")
    c.size("FILTERED", length, "filtered signals that are remembered")
    c.state("ring", "each signal's past samples", "WIDTH", "RING")
    c.state("filtered", "u and z through the target model", "SENSORS", "ACTUATORS", "FILTERED")
    c.state("newest", "where the ring starts", whole=True)
    channels = c.length("SENSORS") * c.length("ACTUATORS")
    c.cost(multiply_adds=channels * (taps + poles) * width)


def decaying_window(gain: Array, decay: Array, samples: int) -> Float[Array, " taps"]:
    """gain · decay^k for a response of so many samples, without the one at k = 0."""
    return gain * decay ** np.arange(1.0, samples)


@jax.custom_jvp
def _slot(ring: Float[Array, "... slots"], index: Int[Array, ""]) -> Array:
    """One slot of a ring, with a derivative that suits reverse mode."""
    return lax.dynamic_index_in_dim(ring, index, ring.ndim - 1, keepdims=False)


@_slot.defjvp
def _slot_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    ring, index = primals
    d_ring, _ = tangents
    # As a masked sum, this lets reverse mode add to the ring in the pass that it makes anyway.
    chosen = jnp.arange(ring.shape[-1]) == index
    return _slot(ring, index), jnp.where(chosen, d_ring, 0).sum(axis=-1)


class Matched(AbstractTargetDesign):
    """gain · Σ h_k (decay / q)^k, where h is the loop's own pulse response from u to z."""

    is_smooth: ClassVar[bool] = True

    gain: Float[Array, ""]
    decay: Float[Array, ""]
    samples: int = eqx.field(static=True)

    def prepared(self, setup: Setup) -> Rational | Windowed:
        window = decaying_window(self.gain, self.decay, self.samples)
        if setup.is_taught:
            return Windowed(window)
        # An input cannot move the sample that it is computed from, so h_0 is zero.
        pulse = jnp.moveaxis(setup.pulse_response(self.samples)[1:], 0, -1)
        return Rational(window * pulse, jnp.zeros(0))

    def gain_at_tones(self, path: ControlPath) -> Array:
        return self.gain * path.decayed_gain(self.decay, self.samples)

    def natural_value(self, natural: Natural, ratio: Array, own: Array, path: ControlPath) -> Array:
        """At a ratio of one, the gain makes up for what the decay takes from the path."""
        return ratio * path.gain / path.decayed_gain(self.decay, self.samples)


class Given(AbstractTargetDesign):
    """A numerator and a denominator in powers of 1/q. The numerator starts with 0."""

    numerator: Float[Array, "taps ..."]
    denominator: Float[Array, " terms"] | None = None

    def prepared(self, setup: Setup) -> Rational:
        denominator = jnp.ones(1) if self.denominator is None else self.denominator
        by_lag = jnp.reshape(self.numerator, (-1, setup.outputs, setup.inputs))
        taps = jnp.moveaxis(by_lag[1:], 0, -1)
        leading = denominator[0]
        return Rational(taps / leading, denominator[1:] / leading)

    def wanted_gain(self, tones: Array, aims: Array, sample_time: float) -> Array:
        def at_tones(coefficients: Array) -> Complex[Array, "tones channels"]:
            lags = np.arange(len(coefficients))
            waves = jnp.exp(-2j * jnp.pi * tones[:, None] * sample_time * lags)
            return waves @ jnp.reshape(coefficients, (len(lags), -1))

        below = 1.0 if self.denominator is None else at_tones(self.denominator)
        return typical_gain(at_tones(self.numerator) / below)
