"""A machine that changes its load or its speed, or gains a tone, as wrappers of a disturbance.

A *course* is a list of points [time, factor] with straight lines between them. It keeps its first
factor before the first point and its last after the last. Two points at one time make a jump.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jbeam.blocks.disturbances import (
    INTERPOLATE,
    POINTS,
    AbstractDisturbance,
    Character,
    Generator,
    Tones,
    TonesState,
    polynomial,
)

Course = Float[Array, "points 2"]


class _Ramps(NamedTuple):
    """Straight rises, with their times in samples."""

    begins: Float[Array, " ramps"]
    lengths: Float[Array, " ramps"]

    @classmethod
    def between(cls, begins: Array, ends: Array, sample_time: Array | float) -> "_Ramps":
        begins, ends = jnp.round(begins / sample_time), jnp.round(ends / sample_time)
        return cls(begins, ends - begins)

    def done(self, k: Array) -> Float[Array, "... ramps"]:
        """The share of each ramp that lies behind the time `k`, which need not be whole."""
        since = k[..., None] - self.begins
        share = jnp.clip(since / jnp.maximum(self.lengths, 1), 0, 1)
        return jnp.where(since >= self.lengths, 1, share)

    def integral(self, k: Array) -> Float[Array, "... ramps"]:
        """That of `done` up to `k`: a parabola during the ramp, and a straight line after it."""
        after = jnp.maximum(k[..., None] - self.begins - self.lengths, 0)
        return self.lengths * self.done(k) ** 2 / 2 + after


def _ramps_of(course: Course, sample_time: Array | float) -> _Ramps:
    return _Ramps.between(course[:-1, 0], course[1:, 0], sample_time)


class _Wrapper(AbstractDisturbance[PyTree]):
    """It is judged and aimed at as the disturbance inside it is."""

    stationary: ClassVar[bool] = False

    inner: AbstractDisturbance

    @property
    def character(self) -> Character:
        return self.inner.character

    def tones(self) -> Array | None:
        return self.inner.tones()


class Loaded(_Wrapper):
    """A disturbance times a course. The factor holds for the whole of each sample interval."""

    course: Course

    def generator(self, sample_time: float) -> Generator:
        return self.inner.generator(sample_time)

    def init(self, sample_time: float, key: PRNGKeyArray) -> tuple[PyTree, _Ramps]:
        return self.inner.init(sample_time, key), _ramps_of(self.course, sample_time)

    def step(self, state: tuple[PyTree, _Ramps], k: Array) -> tuple[tuple[PyTree, _Ramps], Array]:
        own, ramps = state
        own, w = self.inner.step(own, k)
        factors = self.course[:, 1]
        factor = factors[0] + (ramps.done(k) * jnp.diff(factors)).sum()
        return (own, ramps), factor * w


class Retimed(_Wrapper):
    """Tones whose frequencies follow a course together, with no jump in phase.

    Within each interval their sum is a polynomial through `POINTS`.
    """

    stateless: ClassVar[bool] = True

    inner: Tones
    course: Course

    def generator(self, sample_time: float) -> Generator:
        return polynomial(len(POINTS), sample_time)

    def init(self, sample_time: float, key: PRNGKeyArray) -> tuple[Array, TonesState]:
        return jnp.asarray(sample_time), self.inner.init(sample_time, key)

    def step(
        self, state: tuple[Array, TonesState], k: Array
    ) -> tuple[tuple[Array, TonesState], Array]:
        (sample_time, own), tones, factors = state, self.inner, self.course[:, 1]
        samples = k.astype(sample_time.dtype) + POINTS
        integrals = _ramps_of(self.course, sample_time).integral(samples)
        machine_time = sample_time * (
            factors[0] * samples + (integrals * jnp.diff(factors)).sum(-1)
        )
        angles = 2 * jnp.pi * machine_time[:, None] * tones.frequency + tones.phase
        values = (tones.amplitude * jnp.sin(angles)).sum(axis=1)
        if (random := tones.random_part(own, k)) is not None:
            values = values + random
        return state, jnp.matmul(INTERPOLATE, values)


class _AddedState(NamedTuple):
    inner: PyTree
    tones: TonesState
    ramps: _Ramps


class Added(_Wrapper):
    """A disturbance with more tones, each of which grows from nothing between two times."""

    rows: Float[Array, "tones 4"]
    """Each is [from, to, frequency, amplitude]."""

    @property
    def _added(self) -> Tones:
        return Tones(frequency=self.rows[:, 2], amplitude=self.rows[:, 3], phase=jnp.zeros(1))

    def generator(self, sample_time: float) -> Generator:
        own, added = self.inner.generator(sample_time), self._added.generator(sample_time)
        return Generator(block_diag(own.dynamics, added.dynamics), jnp.append(own.read, added.read))

    def init(self, sample_time: float, key: PRNGKeyArray) -> _AddedState:
        return _AddedState(
            inner=self.inner.init(sample_time, key),
            tones=self._added.init(sample_time, key),
            ramps=_Ramps.between(self.rows[:, 0], self.rows[:, 1], sample_time),
        )

    def step(self, state: _AddedState, k: Array) -> tuple[_AddedState, Array]:
        own, w = self.inner.step(state.inner, k)
        tones, added = self._added.step(state.tones, k)
        # A tone has its sine in the first half of w, and its cosine in the second.
        grown = jnp.tile(state.ramps.done(k), 2) * added
        return _AddedState(own, tones, state.ramps), jnp.append(w, grown)
