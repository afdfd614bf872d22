"""Disturbances that stay continuous between samples.

Within a sample interval, each one is the output of a small linear system: d = h·w with w' = S w.
`generator` gives S and h, and `step` gives w at the start of the interval. The plant's response
to w is then exact, whatever the signal does from one interval to the next.

Amplitudes are in the unit of the plant's disturbance input.
"""

import abc
from typing import ClassVar, Generic, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

StateT = TypeVar("StateT")

Character = Literal["tonal", "noise", "hit"]
"""The kinds of disturbance that are judged in different ways."""

# A smooth signal is fitted through these Chebyshev points, which are shares of a sample interval.
# Eight of them follow a sine at the Nyquist frequency to 2e-5 of its amplitude.
POINTS = (1 - np.cos(np.linspace(0, np.pi, 8))) / 2

# This matrix turns a signal's values at `POINTS` into a polynomial, lowest power first.
INTERPOLATE = np.linalg.inv(np.vander(POINTS, increasing=True))


class Generator(NamedTuple):
    """The linear system whose output is a disturbance within one sample interval.

    Attributes:
        dynamics: The matrix S in w' = S w, in 1/s.
        read: The row h in d = h·w.
    """

    dynamics: Float[Array, "w w"]
    read: Float[Array, " w"]


class AbstractDisturbance(eqx.Module, Generic[StateT]):
    """A signal d(t), in the unit of the plant's disturbance input.

    `StateT` is the type of what a subclass carries from one sample to the next.

    Example:
        >>> class Ramp(AbstractDisturbance):  # d = slope · t, and w = (d, slope)
        ...     slope: float
        ...
        ...     def generator(self, sample_time):
        ...         return Generator(dynamics=jnp.eye(2, k=1), read=jnp.array([1.0, 0.0]))
        ...
        ...     def init(self, sample_time, key):
        ...         return sample_time
        ...
        ...     def step(self, sample_time, k):
        ...         return sample_time, self.slope * jnp.array([k * sample_time, 1.0])
        ...
        ...     def tones(self):
        ...         return None
        >>> Ramp(2.0).step(0.5, 3)[1].tolist()
        [3.0, 2.0]
    """

    stationary: ClassVar[bool] = True
    """Whether a longer run meets more of the same."""
    stateless: ClassVar[bool] = False
    """Whether `step` leaves its state as it is, so that many samples can be taken at once."""
    seeded: ClassVar[bool] = False
    """Whether it uses the key that `init` gets."""

    @property
    def character(self) -> Character:
        """Tones are judged at the end of a run, noise over its second half, a hit over it all."""
        return "tonal"

    @abc.abstractmethod
    def generator(self, sample_time: float) -> Generator:
        """Describe how the signal moves within a sample interval.

        Args:
            sample_time: In seconds.

        Returns:
            S and h, such that d = h·w and w' = S w. They are the same for every interval.
        """

    @abc.abstractmethod
    def init(self, sample_time: float, key: PRNGKeyArray) -> StateT:
        """Prepare for a run.

        Args:
            sample_time: In seconds.
            key: A random key from the scenario's `seed`.

        Returns:
            The state at t = 0.
        """

    @abc.abstractmethod
    def step(self, state: StateT, k: Int[Array, ""]) -> tuple[StateT, Float[Array, " w"]]:
        """Advance by one sample.

        Args:
            state: From `init` or from the step before.
            k: The number of the sample, from 0.

        Returns:
            The next state, and w at the start of interval `k`.
        """

    @abc.abstractmethod
    def tones(self) -> Float[Array, " tones"] | None:
        """Name the frequencies that a controller aims at by default.

        Returns:
            The frequencies in hertz, or None if the signal has no tones.
        """

    def samples(self) -> int | None:
        """Say how long a run the signal can serve.

        Returns:
            The number of samples that it lasts, or None if it never ends.
        """
        return None


def _oscillators(frequency: Float[Array, " tones"]) -> Generator:
    """Generate a sum of sines of these frequencies in hertz, with w = (all sines, all cosines)."""
    quarter_turn = jnp.array([[0.0, 1.0], [-1.0, 0.0]])
    add_sines = jnp.concatenate([jnp.ones_like(frequency), jnp.zeros_like(frequency)])
    omega = 2 * jnp.pi * frequency
    return Generator(dynamics=jnp.kron(quarter_turn, jnp.diag(omega)), read=add_sines)


def polynomial(terms: int, sample_time: float) -> Generator:
    """Generate a polynomial in (t − t_k) / T_s, with w its coefficients, lowest power first."""
    powers = jnp.arange(1.0, terms)
    differentiate = jnp.diag(powers, 1) / sample_time
    constant_term = jnp.eye(terms)[0]
    return Generator(dynamics=differentiate, read=constant_term)


def _phasor(angle: Float[Array, "*shape"]) -> Float[Array, "2 *shape"]:
    """Stack the sine and the cosine of an angle in radians."""
    return jnp.stack([jnp.sin(angle), jnp.cos(angle)])


def _rotate(phasor: Array, turn: Array) -> Array:
    """Add the angle of `turn` to a phasor, which is cheaper than a new sine and cosine."""
    sine, cosine = phasor
    # `turn` is a phasor too: row 0 is its sine, and row 1 its cosine.
    next_sine = sine * turn[1] + cosine * turn[0]
    next_cosine = cosine * turn[1] - sine * turn[0]
    return jnp.stack([next_sine, next_cosine])


class TonesState(NamedTuple):
    """The state of `Tones`.

    Attributes:
        phasor: The sine and the cosine of each tone's phase, times its amplitude.
        turn: The sine and the cosine of the angle that each tone covers in one sample.
        entry: The place at which the run entered the noise of `NoisyTones`.
    """

    phasor: Float[Array, "2 tones"]
    turn: Float[Array, "2 tones"]
    entry: Int[Array, ""] | None = None


class Tones(AbstractDisturbance[TonesState]):
    """A sum of sines.

    Attributes:
        frequency: Of each tone, in hertz.
        amplitude: One for all the tones, or one for each.
        phase: At t = 0, in radians. There is one for all the tones, or one for each.
    """

    frequency: Float[Array, " tones"]
    amplitude: Float[Array, " #tones"]
    phase: Float[Array, " #tones"]

    def generator(self, sample_time: float) -> Generator:
        return _oscillators(self.frequency)

    def init(self, sample_time: float, key: PRNGKeyArray) -> TonesState:
        phase = jnp.broadcast_to(self.phase, self.frequency.shape)
        return TonesState(
            phasor=self.amplitude * _phasor(phase),
            turn=_phasor(2 * jnp.pi * self.frequency * sample_time),
        )

    def step(self, state: TonesState, k: Array) -> tuple[TonesState, Array]:
        turned = _rotate(state.phasor, state.turn)
        return state._replace(phasor=turned), state.phasor.ravel()

    def tones(self) -> Array:
        return self.frequency

    def random_part(self, state: TonesState, k: Int[Array, ""]) -> Float[Array, ""] | None:
        """What is held over sample `k` beside the sines, or None if there is nothing."""
        return None


def _entry(motion: Float[Array, " period"], key: PRNGKeyArray) -> Int[Array, ""]:
    """Draw the place at which a run enters a periodic noise."""
    return jax.random.randint(key, (), 0, len(motion))


def _played(motion: Float[Array, " period"], entry: Array, k: Array) -> Float[Array, ""]:
    return jnp.asarray(motion)[(entry + k) % len(motion)]


class NoisyTones(Tones):
    """Sines, and noise that is held over each sample. That noise is the last entry of w.

    Attributes:
        rms: Of the noise.
        motion: One period of it, with an RMS of 1.
    """

    rms: Float[Array, ""]
    motion: Float[Array, " period"]
    seeded: ClassVar[bool] = True

    def generator(self, sample_time: float) -> Generator:
        sines = _oscillators(self.frequency)
        return Generator(jnp.pad(sines.dynamics, (0, 1)), jnp.append(sines.read, 1))

    def init(self, sample_time: float, key: PRNGKeyArray) -> TonesState:
        return super().init(sample_time, key)._replace(entry=_entry(self.motion, key))

    def step(self, state: TonesState, k: Array) -> tuple[TonesState, Array]:
        turned, sines = super().step(state, k)
        return turned, jnp.append(sines, self.random_part(state, k))

    def random_part(self, state: TonesState, k: Array) -> Array:
        assert state.entry is not None
        return self.rms * _played(self.motion, state.entry, k)


def _in_rows(frequency: Float[Array, " times *tones"]) -> Float[Array, "times tones"]:
    return frequency.reshape(len(frequency), -1)


def _middles(frequency: Float[Array, " times *tones"]) -> Float[Array, " tones"]:
    """A controller aims at the middle of the range that each tone moves in."""
    rows = _in_rows(frequency)
    return (rows.min(axis=0) + rows.max(axis=0)) / 2


class StepsState(NamedTuple):
    """The state of `Steps`.

    Attributes:
        phasor: The sine and the cosine of each tone's phase, times its amplitude.
        turns: The sine and the cosine of the angle that each frequency covers in one sample.
        jumps: The numbers of the samples at which the frequency jumps.
    """

    phasor: Float[Array, "2 tones"]
    turns: Float[Array, "2 steps tones"]
    jumps: Float[Array, " steps-1"]


class Steps(AbstractDisturbance[StepsState]):
    """Sines whose frequencies jump together, with no jump in phase.

    The generator must stay the same throughout a run. So it has an oscillator for every frequency,
    and all but the active ones are silent.

    Attributes:
        frequency: In turn, in hertz. With several tones, each step is a row.
        times: Of the jumps, in seconds. Each is rounded to a sample.
        amplitude: One for all the tones, or one for each.
    """

    frequency: Float[Array, " steps *tones"]
    times: Float[Array, " steps-1"]
    amplitude: Float[Array, " *tones"]
    stationary: ClassVar[bool] = False

    def generator(self, sample_time: float) -> Generator:
        return _oscillators(self.frequency.ravel())

    def init(self, sample_time: float, key: PRNGKeyArray) -> StepsState:
        frequency = _in_rows(self.frequency)
        turns = _phasor(2 * jnp.pi * frequency * sample_time)
        phasor = self.amplitude * _phasor(jnp.zeros_like(frequency[0]))
        jumps = jnp.round(self.times / sample_time)
        return StepsState(phasor, turns, jumps)

    def step(self, state: StepsState, k: Array) -> tuple[StepsState, Array]:
        # The number of jumps so far is the index of the active step.
        active = jnp.arange(len(self.frequency))[:, None] == jnp.sum(k >= state.jumps)
        turn = jnp.where(active, state.turns, 0).sum(axis=1)
        turned = _rotate(state.phasor, turn)
        w = jnp.where(active, state.phasor[:, None], 0).ravel()
        return state._replace(phasor=turned), w

    def tones(self) -> Array:
        return _middles(self.frequency)


class Chirp(AbstractDisturbance[Array]):
    """Sines whose frequencies move linearly between two times, and rest outside them.

    Within each interval their sum is a polynomial through `POINTS`. The state is the sample time.

    Attributes:
        frequency: The first and the last, in hertz. With several tones, each is a row.
        times: When the move begins and ends, in seconds.
        amplitude: One for all the tones, or one for each.
    """

    frequency: Float[Array, "2 *tones"]
    times: Float[Array, "2"]
    amplitude: Float[Array, " *tones"]
    stationary: ClassVar[bool] = False
    stateless: ClassVar[bool] = True

    def generator(self, sample_time: float) -> Generator:
        return polynomial(len(POINTS), sample_time)

    def init(self, sample_time: float, key: PRNGKeyArray) -> Array:
        return jnp.asarray(sample_time)

    def step(self, state: Array, k: Array) -> tuple[Array, Array]:
        sample_time = state
        time = (k.astype(sample_time.dtype) + POINTS[:, None]) * sample_time
        first_frequency, last_frequency = _in_rows(self.frequency)
        begin, end = self.times

        # The phase is the integral of the frequency. The share of the move that is done rises from
        # 0 to 1, so its integral is a parabola during the move and a straight line after it.
        time_moving = jnp.clip(time, begin, end) - begin
        during_move = time_moving**2 / (2 * (end - begin))
        after_move = jnp.maximum(time - end, 0)
        share_integral = during_move + after_move
        cycles = first_frequency * time + (last_frequency - first_frequency) * share_integral

        values = (self.amplitude * jnp.sin(2 * jnp.pi * cycles)).sum(axis=1)
        return state, jnp.matmul(INTERPOLATE, values)

    def tones(self) -> Array:
        return _middles(self.frequency)


class Noise(AbstractDisturbance[PRNGKeyArray]):
    """Gaussian white noise, held over each sample.

    Its state is one random key, from which each sample derives its own.

    Attributes:
        rms: The standard deviation of a sample.
    """

    rms: Float[Array, ""]
    stateless: ClassVar[bool] = True
    seeded: ClassVar[bool] = True

    @property
    def character(self) -> Character:
        return "noise"

    def generator(self, sample_time: float) -> Generator:
        return polynomial(1, sample_time)

    def init(self, sample_time: float, key: PRNGKeyArray) -> PRNGKeyArray:
        return key

    def step(self, state: PRNGKeyArray, k: Array) -> tuple[PRNGKeyArray, Array]:
        sample_key = jax.random.fold_in(state, k)
        return state, self.rms * jax.random.normal(sample_key, (1,))

    def tones(self) -> None:
        return None


class BandedNoise(Noise):
    """Noise of any spectrum. Its state is the place at which the run entered it.

    Attributes:
        motion: One period of it, with an RMS of 1.
    """

    motion: Float[Array, " period"]

    def init(self, sample_time: float, key: PRNGKeyArray) -> Array:
        return _entry(self.motion, key)

    def step(self, state: Array, k: Array) -> tuple[Array, Array]:
        return state, self.rms * _played(self.motion, state, k)[None]


class ImpactState(NamedTuple):
    """The hit of an `Impact`, fitted to the samples.

    Attributes:
        first: The number of the sample at which it begins.
        samples: How many samples it lasts.
        peak: The height that keeps its impulse at that length.
    """

    first: Float[Array, ""]
    samples: Float[Array, ""]
    peak: Float[Array, ""]


class Impact(AbstractDisturbance[ImpactState]):
    """Half a sine. It begins and ends on samples, and keeps the impulse that was asked for.

    Attributes:
        amplitude: Its peak, before the width is rounded.
        time: When it begins, in seconds.
        width: How long it lasts, in seconds.
    """

    amplitude: Float[Array, ""]
    time: Float[Array, ""]
    width: Float[Array, ""]
    stationary: ClassVar[bool] = False
    stateless: ClassVar[bool] = True

    @property
    def character(self) -> Character:
        return "hit"

    def generator(self, sample_time: float) -> Generator:
        half_period = self._samples(sample_time) * sample_time
        return _oscillators(0.5 / half_period[None])

    def init(self, sample_time: float, key: PRNGKeyArray) -> ImpactState:
        samples = self._samples(sample_time)
        peak = self.amplitude * self.width / (samples * sample_time)
        first = jnp.round(self.time / sample_time)
        return ImpactState(first, samples, peak)

    def step(self, state: ImpactState, k: Array) -> tuple[ImpactState, Array]:
        share_done = (k - state.first) / state.samples
        is_hitting = (k >= state.first) & (k < state.first + state.samples)
        amplitude = jnp.where(is_hitting, state.peak, 0)
        return state, amplitude * _phasor(jnp.pi * share_done)

    def tones(self) -> None:
        return None

    def _samples(self, sample_time: float) -> Float[Array, ""]:
        """Round the width to whole samples, of which there is at least one."""
        return jnp.maximum(jnp.round(self.width / sample_time), 1)


class Recorded(AbstractDisturbance[None]):
    """A recording, as one polynomial for each sample interval.

    Attributes:
        polynomials: Each interval's coefficients in (t − t_k) / T_s, lowest power first.
        scale: Multiplies the recording.
        strongest_frequency: The frequency in hertz that a controller aims at by default.
        judged_as: The recording's character.
    """

    polynomials: Float[Array, "samples terms"]
    scale: Float[Array, ""]
    strongest_frequency: Float[Array, "1"]
    judged_as: Character = eqx.field(static=True, default="tonal")
    stationary: ClassVar[bool] = False
    stateless: ClassVar[bool] = True

    @property
    def character(self) -> Character:
        return self.judged_as

    def generator(self, sample_time: float) -> Generator:
        return polynomial(self.polynomials.shape[1], sample_time)

    def init(self, sample_time: float, key: PRNGKeyArray) -> None:
        return None

    def step(self, state: None, k: Array) -> tuple[None, Array]:
        return None, self.scale * self.polynomials[k]

    def tones(self) -> Array:
        return self.strongest_frequency

    def samples(self) -> int:
        return len(self.polynomials)
