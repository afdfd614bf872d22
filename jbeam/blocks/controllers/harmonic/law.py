"""Harmonic control: estimate each tone of the disturbance, and play what cancels it."""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jbeam.blocks.controllers.base import AbstractController
from jbeam.blocks.controllers.harmonic.equaliser import Equaliser, Past
from jbeam.blocks.controllers.harmonic.path import AtTones, PathTable
from jbeam.blocks.controllers.harmonic.phasors import Phasors, power, root, turn_by
from jbeam.blocks.controllers.harmonic.probe import Probe, ProbeState
from jbeam.blocks.controllers.harmonic.sharing import Sharing
from jbeam.blocks.controllers.harmonic.tracker import Tracker, TrackerState
from jbeam.blocks.stages.base import Fault, Setup, Signals, chosen
from jbeam.blocks.stages.listing import Listing

# The path is looked up once in so many samples, in which a tone moves too little to change it.
_LOOK_EVERY = 8
# A phasor has more than noise to follow if its change has so many times the power that noise gives.
_RESTLESS = 6.0
# A calm tone keeps this share of its step size in each round. Its frequency must keep up with that.
_SLOWING = 0.7
# Where no loop is closed, a frequency settles soonest at this `tracking`.
_LISTENING_TRACKING = 0.5
# The self-test's vectors must fit a small flash memory, so they wait for no more samples.
_LONGEST_TESTED_WAIT = 2048
# This share of a sample keeps rounding from deciding on which side of a round's half one lies.
_OFF_THE_MARK = 0.1
# A sine or a cosine takes about as long as so many multiply-adds.
_SINE = 10


class HarmonicState(NamedTuple):
    """That of each part, and what joins them."""

    tracker: TrackerState
    path: AtTones
    probe: ProbeState
    equaliser: Past
    engaged: Float[Array, " tones"]
    """The share of each tone that is being cancelled."""
    pace: Float[Array, " tones"]
    """The share of the step size that each tone has."""
    effect: Float[Array, " outputs"]
    """What the commands so far are thought to add to the next z."""
    elapsed: Int[Array, ""]
    """The samples of this round so far."""


class HarmonicLaw(AbstractController[HarmonicState]):
    """The harmonic controller, once it is prepared.

    It takes its own effect out of z, so the phasors are those of the disturbance. They therefore do
    not wind up at the limit, and follow the tones while the command is off too.
    """

    c_template: ClassVar[str] = "law.c.j2"

    start: Float[Array, ""]
    step_size: Float[Array, ""]
    tracking: Float[Array, ""]
    calming: Float[Array, ""]
    """The least pace."""
    window: Int[Array, ""]
    """The samples in a round, at whose end tones are taken up, dropped and measured."""
    tracker: Tracker
    path: PathTable
    probe: Probe
    sharing: Sharing
    equaliser: Equaliser
    sample_time: float = eqx.field(static=True)

    @property
    def reads_disturbance(self) -> bool:
        return self.tracker.has_tachometer

    @property
    def samples_before_control(self) -> int:
        probes = self.path.boost.shape[-1] if self.probe.size > 0 else 0
        return min((1 + probes) * int(self.window), _LONGEST_TESTED_WAIT)

    def init(self, setup: Setup) -> HarmonicState:
        tones = len(self.tracker.expected)
        return HarmonicState(
            tracker=self.tracker.init(),
            path=self.path.init(tones),
            probe=self.probe.init(tones, setup.outputs, setup.inputs),
            equaliser=self.equaliser.init(),
            engaged=jnp.zeros(tones),
            pace=jnp.ones(tones),
            effect=jnp.zeros(setup.outputs),
            elapsed=jnp.zeros((), int),
        )

    def reset(self, state: HarmonicState) -> HarmonicState:
        """Stop the command and forget the measured path. The tones are still there to be heard."""
        return state._replace(
            probe=self.probe.reset(state.probe),
            equaliser=jnp.zeros_like(state.equaliser),
            engaged=jnp.zeros_like(state.engaged),
            effect=jnp.zeros_like(state.effect),
        )

    def step(self, state: HarmonicState, signals: Signals) -> tuple[HarmonicState, Array]:
        is_read = (jnp.asarray(signals.faults) & Fault.INPUT.value) == 0
        listens = is_read & (signals.adapting | ~signals.active)
        state = state._replace(probe=self.probe.interrupted(state.probe, signals.active))
        state = _only_if(state.elapsed % _LOOK_EVERY == 0, self._looked_up, state)
        tracker = chosen(listens, self._tracked(state, signals), state.tracker)

        engaged = self._engaged(state, signals)
        pace = jnp.where(engaged < 1, 1, state.pace)
        state = state._replace(tracker=tracker, engaged=engaged, pace=pace)

        bump = self.probe.bump(state.elapsed.astype(engaged.dtype))
        wanted = self._wanted(state, bump)
        sizes = power(self._disturbance(state)).sum(axis=1)
        shares = self.sharing.shares(state.path.boost * root(power(wanted)), sizes)
        played = shares[:, None] * wanted
        equaliser, command = self.equaliser.step(state.equaliser, played.real.sum(axis=0))
        probe = self.probe.step(state.probe, signals.error, jnp.where(listens, bump, 0), shares)

        elapsed = state.elapsed + listens.astype(int)
        state = self._turned(
            state._replace(probe=probe, equaliser=equaliser, elapsed=elapsed), played
        )
        review = functools.partial(self._reviewed, is_limited=shares < 1, adapting=signals.adapting)
        return _only_if(elapsed >= self.window, review, state), command

    def coefficients(self, state: HarmonicState) -> Array:
        """The frequency in hertz of each tone that it follows, and zero for each free place."""
        hertz = state.tracker.pitch / (2 * np.pi * self.sample_time)
        return jnp.where(state.tracker.followed, hertz, 0)

    @property
    def _listening_tracking(self) -> Float[Array, ""]:
        return _LISTENING_TRACKING * jnp.sign(self.tracking)

    @property
    def _withdrawal(self) -> Float[Array, ""]:
        """A tone that is to be measured again is let out in half a round, and heard in the rest."""
        return 2 / self.probe.window

    def _step_sizes(self, state: HarmonicState) -> Float[Array, " tones"]:
        return jnp.where(
            state.engaged > 0, state.pace * self.step_size, self.tracker.listening_step
        )

    def _disturbance(self, state: HarmonicState) -> Complex[Array, "tones outputs"]:
        return state.tracker.phasors[:, : len(state.effect)]

    def _looked_up(self, state: HarmonicState) -> HarmonicState:
        tracker = self.tracker.settled(state.tracker)
        path = self.path.at(tracker.pitch, self.probe.correction(state.probe, tracker.pitch))
        return state._replace(tracker=tracker, path=path)

    def _tracked(self, state: HarmonicState, signals: Signals) -> TrackerState:
        reading = signals.error - state.effect
        if self.reads_disturbance:
            reading = jnp.append(reading, signals.disturbance)
        trackings = jnp.where(state.engaged > 0, self.tracking, self._listening_tracking)
        # A probe would pull the frequency that it is measuring at.
        trackings = jnp.where(self.probe.probing(state.probe).any(axis=1), 0, trackings)
        progress = (state.elapsed.astype(reading.dtype) + _OFF_THE_MARK) / self.probe.window
        return self.tracker.step(
            state.tracker, reading, self._step_sizes(state), trackings, progress
        )

    def _engaged(self, state: HarmonicState, signals: Signals) -> Float[Array, " tones"]:
        """A tone is let in and out gently, because a sudden change would ring the modes."""
        is_due = self.probe.is_done(state.probe)
        change = jnp.where(is_due, self.step_size, -self._withdrawal)
        engaged = jnp.clip(state.engaged + jnp.where(signals.adapting, change, 0), 0, 1)
        return jnp.where(signals.active & state.tracker.followed, engaged, 0)

    def _wanted(self, state: HarmonicState, bump: Array) -> Complex[Array, "tones inputs"]:
        """The phasors that cancel the tones, or probe them, before the limit has its say."""
        cancelling = -(state.path.inverse * self._disturbance(state)[:, None]).sum(axis=2)
        probes = jnp.where(self.probe.probing(state.probe), bump * state.probe.wave[:, None], 0)
        return state.engaged[:, None] * cancelling + probes

    def _turned(
        self, state: HarmonicState, played: Complex[Array, "tones inputs"]
    ) -> HarmonicState:
        """The state with every phasor turned on to the next sample."""
        tracker, probe = state.tracker, state.probe
        turn = turn_by(tracker.pitch + tracker.trim)[:, None]
        effects = (state.path.gain * (turn * played)[:, None]).real
        return state._replace(
            tracker=self.tracker.turned(tracker, turn),
            probe=probe._replace(wave=turn[:, 0] * probe.wave),
            effect=effects.sum(axis=(0, 2)),
        )

    def _reviewed(
        self, state: HarmonicState, is_limited: Bool[Array, " tones"], adapting: Bool[Array, ""]
    ) -> HarmonicState:
        steps = self._step_sizes(state)
        tracker, review = self.tracker.reviewed(state.tracker, steps)
        # Noise moves a phasor as a random walk, until that has lasted for a time constant.
        by_noise = 4 * review.noise * steps**2 / (steps + 1 / self.window.astype(steps.dtype))
        slower = jnp.maximum(_SLOWING * state.pace, self.calming)
        pace = jnp.where(review.drift > _RESTLESS * by_noise, 1, slower)
        state = state._replace(tracker=tracker, pace=pace, elapsed=jnp.zeros_like(state.elapsed))
        disturbance, gain = self._disturbance(state), state.path.gain
        probe = self.probe.reviewed(
            state.probe, review, disturbance, tracker.pitch, gain, is_limited, adapting
        )
        return state._replace(probe=probe)

    def declare(self, c: Listing) -> None:
        tones = c.size("TONES", len(self.tracker.expected), "that it can follow at once")
        channels = c.size("CHANNELS", self.tracker.channels, "the sensors, and any tachometer")
        c.size("PARTS", 2, "of a complex number: the real one, and the imaginary one")
        c.size("WINDOW", self.window, "samples in a round")
        c.size("LOOK_EVERY", _LOOK_EVERY, "samples between two looks at the path")
        c.constant("STEP_SIZE", self.step_size, "The share of its error that a phasor takes up")
        c.constant(
            "LISTENING_STEP", self.tracker.listening_step, "The same where no loop is closed"
        )
        c.constant("TRACKING", self.tracking, "A frequency's speed, as a share of its phasor's")
        c.constant("LISTENING_TRACKING", self._listening_tracking, "The same with no loop closed")
        c.constant("WITHDRAWAL", self._withdrawal, "A tone is let out by this share a sample")
        c.constant("OFF_THE_MARK", _OFF_THE_MARK, "It keeps a sample off a round's very half")
        c.constant("CALMING", self.calming, "The least share of the step size that a tone has")
        c.constant("SLOWING", _SLOWING, "The share of that which a calm tone keeps in a round")
        c.constant("RESTLESS", _RESTLESS, "So many times a change by noise is a tone's own")
        c.part("phasor", Phasors())
        c.part("tracker", self.tracker)
        c.part("path", self.path)
        c.part("probe", self.probe)
        c.part("sharing", self.sharing)
        c.part("equaliser", self.equaliser)
        c.state("engaged", "the share of each tone that is being cancelled", "TONES")
        c.state("pace", "the share of the step size that each tone has", "TONES")
        c.state("effect", "what the commands so far are thought to add to the next z", "SENSORS")
        c.state("elapsed", "the samples of this round so far", whole=True)
        outputs, inputs = c.length("SENSORS"), c.length("ACTUATORS")
        a_tone = 6 * outputs * inputs + 12 * inputs + 2 * _SINE
        c.cost(
            multiply_adds=tones * a_tone + _SINE,
            divisions=tones * inputs + 1,
            stack=tones * (3 * inputs + 4) + channels,
        )


def _only_if(
    is_due: Bool[Array, ""], change: Callable[[HarmonicState], HarmonicState], state: HarmonicState
) -> HarmonicState:
    """Make a change that most samples do without, so that a CPU skips its work."""
    return lax.cond(is_due, lambda old: change(old), lambda old: old, state)
