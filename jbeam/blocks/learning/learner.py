"""Learns the path from the command to the error on the rig. docs/learning.md explains it.

It listens, probes under the running disturbance, and then works out its model's pulse response, one
tap a sample. The law does not adapt meanwhile, so all this takes the place of the law's own work.
"""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jbeam.blocks.history import kept, taper
from jbeam.blocks.learning import listener
from jbeam.blocks.learning.fit import Fit, FitState
from jbeam.blocks.learning.listener import Listener, ListenerState
from jbeam.blocks.learning.probe import Probe, ProbeState
from jbeam.blocks.stages.base import (
    AbstractStage,
    Fault,
    Lesson,
    Phase,
    Setup,
    Signals,
    chosen,
    first_that_holds,
)
from jbeam.blocks.stages.limit import Limit
from jbeam.blocks.stages.listing import Listing, in_unit

PROBE_SHARE = 0.5
"""Unless the user bounds it, a probe may take this share of each actuator's limit."""

# After so many probes that were cut short or showed nothing, it gives up.
_MOST_ATTEMPTS = 5
# Two hearings in a row agree if their powers are within this factor.
_STEADY = 1.5
# Actuators that can cancel less than this share of the power stay off. They are often that weak
# because the tone lies in an antiresonance, where a full command rings every mode around it.
_LEAST_REACH = 0.7


class Progress(NamedTuple):
    """Where the learner stands."""

    phase: Int[Array, ""]
    """A `Phase`. It is `WATCHING` once the law may act."""
    elapsed: Int[Array, ""]
    """The samples of that phase so far."""
    has_model: Bool[Array, ""]
    reason: Int[Array, ""]
    """The `Fault` for which it goes no further, or zero."""
    attempts: Int[Array, ""]
    """The probes since the last one that showed the path."""

    def begin(self, phase: Int[Array, ""] | int, elapsed: Int[Array, ""] | int = 0) -> "Progress":
        """The same, at the start of a phase."""
        zero = jnp.zeros_like(self.elapsed)
        return self._replace(phase=zero + phase, elapsed=zero + elapsed)

    def advanced(self) -> "Progress":
        """The same, one sample on."""
        return self._replace(elapsed=self.elapsed + 1)


class Knowledge(NamedTuple):
    """What has been learnt. `Lesson` explains the first three."""

    pulse: Float[Array, "outputs inputs taps"]
    gain: Float[Array, ""]
    level: Float[Array, ""]
    turn: Float[Array, ""]
    """2 cos ω of the loudest tone."""


class LearnerState(NamedTuple):
    """All that the learner remembers."""

    progress: Progress
    known: Knowledge
    listener: ListenerState
    last_heard: Float[Array, ""]
    """The power of the hearing before."""
    probe: ProbeState
    fit: FitState


_Stepped = tuple[LearnerState, Float[Array, " inputs"]]


class Learner(AbstractStage[LearnerState]):
    """Gives the law its model of the path, and learns one if it has none that fits.

    It is the `[learning]` table. What it learns has no derivative.
    """

    c_template: ClassVar[str] = "learner.c.j2"

    probe: Float[Array, "*inputs"] | None
    """The bound on the probe. `prepared` gives each actuator one."""
    samples: Int[Array, ""]
    """How long a probe lasts."""
    fit: Fit
    taps: int = eqx.field(static=True)
    law_lags: int = eqx.field(static=True)
    """The samples that the law remembers, beyond those in its target model."""
    starts_with_model: bool = eqx.field(static=True)
    """If so, the law's settings are in the rig's units, and it needs no scales."""
    given: Float[Array, "outputs inputs taps"] | None = None
    """That model. `prepared` adds it."""
    full_effort: Float[Array, ""] | None = None
    """As `Limit.full_effort`. `prepared` adds it."""

    @property
    def lead(self) -> int:
        if self.starts_with_model:
            return 0
        return 2 * listener.SAMPLES + int(self.samples) + self.taps + self._filling

    @property
    def _filling(self) -> int:
        return self.taps + self.law_lags

    @property
    def _probe(self) -> Probe:
        assert self.probe is not None
        return Probe(self.probe)

    @property
    def _channels(self) -> int:
        return min(self.fit.inputs, self.fit.outputs)

    def prepared(self, setup: Setup) -> "Learner":
        bound, full_effort, given = self.probe, None, None
        if setup.bounds is not None:
            limit = Limit(*setup.bounds)
            full_effort = limit.full_effort(setup.inputs)
            bound = PROBE_SHARE * limit.half_range if bound is None else bound
            bound = jnp.minimum(bound, limit.half_range)
        assert bound is not None
        if self.starts_with_model:
            # An input cannot move the sample that it is computed from, so h_0 is zero.
            given = jnp.moveaxis(setup.pulse_response(self.taps + 1)[1:], 0, -1)
        bound = jnp.broadcast_to(bound, (setup.inputs,))
        return dataclasses.replace(self, probe=bound, full_effort=full_effort, given=given)

    def init(self, setup: Setup) -> LearnerState:
        dtype = self._probe.bound.dtype
        none, one = jnp.zeros((), int), jnp.ones((), dtype)
        phase = Phase.WATCHING if self.starts_with_model else Phase.LISTENING
        has_model, pulse = jnp.asarray(self.starts_with_model), self.given
        if pulse is None:
            pulse = jnp.zeros((setup.outputs, setup.inputs, self.taps), dtype)
        return LearnerState(
            progress=Progress(none + phase.value, none, has_model, reason=none, attempts=none),
            known=lax.stop_gradient(Knowledge(pulse, one, one, jnp.zeros_like(one))),
            listener=Listener().init(jnp.zeros(setup.outputs, dtype)),
            last_heard=jnp.zeros_like(one),
            probe=self._probe.init(),
            fit=self.fit.init(dtype),
        )

    def reset(self, state: LearnerState) -> LearnerState:
        # The disturbance may have changed, so any scales are taken anew. The model stays.
        progress = state.progress
        goes_on = self.starts_with_model & (progress.phase == Phase.WATCHING.value)
        listening = progress.begin(Phase.LISTENING.value)
        return state._replace(progress=chosen(goes_on, progress, listening))

    def step(self, state: LearnerState, signals: Signals) -> tuple[LearnerState, Signals]:
        # If the supervisor blames the controller, its model no longer fits.
        is_blamed = (jnp.asarray(signals.faults) & (Fault.HARM | Fault.LIMIT).value) != 0
        listening = state.progress.begin(Phase.LISTENING.value)
        unlearnt = listening._replace(has_model=jnp.asarray(False))
        state = state._replace(progress=chosen(is_blamed, unlearnt, state.progress))

        # The law goes by the sample before, so reverse mode need not store the fit for it.
        phase, known = state.progress.phase, state.known
        is_under_way = phase != Phase.WATCHING.value
        plain, state, seen = lax.stop_gradient((self, state, signals))

        def learn(carried: tuple[_Stepped, Array]) -> tuple[_Stepped, Array]:
            (state, _), is_due = carried
            return plain._learn(state, seen), ~is_due

        # This loop has one turn or none. Around a branch, XLA would copy the fit at every sample.
        idle = (state, jnp.zeros_like(seen.applied)), is_under_way
        (state, command), _ = lax.while_loop(lambda carried: carried[1], learn, idle)

        # While something holds it back, a look at the scales counts as listening.
        shown = jnp.where(state.progress.reason != 0, Phase.LISTENING.value, phase)
        has_the_say = is_under_way & (jnp.asarray(signals.phase) == Phase.WATCHING.value)
        return state, signals._replace(
            command=kept(command),
            lesson=Lesson(known.pulse, known.gain, known.level, is_under_way),
            adapting=signals.adapting & ~is_under_way,
            active=signals.active & (~is_under_way | (phase == Phase.PROBING.value)),
            phase=jnp.where(has_the_say, shown, signals.phase),
            faults=signals.faults | jnp.where(has_the_say, state.progress.reason, 0),
        )

    def _learn(self, state: LearnerState, signals: Signals) -> _Stepped:
        steps = {
            Phase.LISTENING: self._listen,
            Phase.PROBING: self._play,
            Phase.DESIGNING: self._design,
        }
        phase = state.progress.phase
        due = first_that_holds({i: phase == each.value for i, each in enumerate(steps)}, 0)
        branches = [functools.partial(step, signals=signals) for step in steps.values()]
        return lax.switch(due, branches, state)

    def _listen(self, state: LearnerState, signals: Signals) -> _Stepped:
        progress, ear = state.progress, Listener()
        hearing = chosen(progress.elapsed == 0, ear.init(signals.error), state.listener)
        hearing = ear.step(hearing, signals.error)
        heard = ear.heard(hearing)

        # What rings down, or has only just begun, is no level to go by.
        before = state.last_heard
        is_steady = (heard.level < _STEADY * before) & (before < _STEADY * heard.level)
        has_given_up = ~progress.has_model & (progress.attempts >= _MOST_ATTEMPTS)
        is_weak = progress.has_model & (progress.reason == Fault.WEAK.value)
        reason = first_that_holds(
            {Fault.QUIET: ~heard.stands_out, Fault.PROBE: has_given_up, Fault.WEAK: is_weak}, 0
        )
        may_go_on = heard.stands_out & is_steady & ~has_given_up & signals.adapting
        # A model in hand needs only the second half of the design.
        with_model = progress.begin(Phase.DESIGNING.value, elapsed=self.taps)
        probing = progress.begin(Phase.PROBING.value)._replace(attempts=progress.attempts + 1)
        ahead = chosen(progress.has_model, with_model, probing)
        decided = chosen(may_go_on, ahead, progress.begin(Phase.LISTENING.value))

        is_over = progress.elapsed + 1 >= listener.SAMPLES
        known = state.known._replace(level=heard.level, turn=heard.turn)
        return state._replace(
            progress=chosen(is_over, decided._replace(reason=reason), progress.advanced()),
            known=chosen(is_over & may_go_on, known, state.known),
            listener=hearing,
            last_heard=jnp.where(is_over, heard.level, before),
        ), jnp.zeros_like(signals.applied)

    def _play(self, state: LearnerState, signals: Signals) -> _Stepped:
        progress, known, player = state.progress, state.known, self._probe
        fresh = player.init(), self.fit.init(signals.error.dtype)
        probe, fit = chosen(progress.elapsed == 0, fresh, (state.probe, state.fit))
        listening = progress.begin(Phase.LISTENING.value)
        held = progress, probe, self.fit.interrupted(fit)

        error = signals.error / jnp.sqrt(known.level)
        applied = signals.applied / player.bound
        fit = self.fit.step(fit, applied, error, left=self.samples - progress.elapsed)
        probe, command = player.step(probe, (error**2).sum(), progress.attempts)
        is_over = progress.elapsed + 1 >= self.samples
        progress = chosen(is_over, self._after_probe(progress, probe, fit), progress.advanced())
        progress = chosen(player.has_lost_the_signal(probe), listening, progress)

        progress, probe, fit = chosen(signals.adapting, (progress, probe, fit), held)
        state = state._replace(progress=progress, probe=probe, fit=fit)
        return state, jnp.where(signals.adapting, command, 0)

    def _after_probe(self, progress: Progress, probe: ProbeState, fit: FitState) -> Progress:
        shown = progress.begin(Phase.DESIGNING.value)._replace(attempts=0 * progress.attempts)
        # A probe that showed nothing at its bound is not worth its risk a second time.
        attempts = jnp.where(probe.largest >= 1, _MOST_ATTEMPTS, progress.attempts)
        failed = progress.begin(Phase.LISTENING.value)._replace(attempts=attempts)
        return chosen(self.fit.shows_the_command(fit), shown, failed)

    def _design(self, state: LearnerState, signals: Signals) -> _Stepped:
        """One tap a sample, then the scales, then a wait in which the law's histories fill."""
        elapsed, known = state.progress.elapsed, state.known
        fit, response = self.fit.respond(state.fit, elapsed == 0)
        tap = response * (jnp.sqrt(known.level) / self._probe.bound)
        is_due = jnp.arange(self.taps) == elapsed
        known = known._replace(pulse=jnp.where(is_due, tap[..., None], known.pulse))

        progress = state.progress.advanced()._replace(has_model=elapsed >= self.taps)
        if not self.starts_with_model:
            scaled = functools.partial(self._take_scales, progress, known)
            progress, known = lax.cond(elapsed == self.taps, scaled, lambda: (progress, known))
        is_over = elapsed >= self.taps + self._filling
        progress = chosen(is_over, progress.begin(Phase.WATCHING.value), progress)
        fit = chosen(elapsed < self.taps, fit, state.fit)
        state = state._replace(progress=progress, known=known, fit=fit)
        return state, jnp.zeros_like(signals.applied)

    def _take_scales(self, progress: Progress, known: Knowledge) -> tuple[Progress, Knowledge]:
        assert self.full_effort is not None
        angles = jnp.arccos(known.turn / 2) * jnp.arange(self.taps, dtype=known.turn.dtype)
        tapered = known.pulse * taper(self.taps).astype(angles.dtype)
        parts = [(tapered * wave(angles)).sum(axis=-1) for wave in (jnp.cos, jnp.sin)]
        gain = jnp.sqrt((jnp.stack(parts) ** 2).sum() / self._channels)
        # This is the power of the loudest tone that the actuators could cancel.
        reach = gain**2 * self.full_effort
        suffices = reach > _LEAST_REACH * known.level
        progress = chosen(suffices, progress, progress.begin(Phase.LISTENING.value))
        progress = progress._replace(reason=first_that_holds({Fault.WEAK: ~suffices}, 0))
        scaled = known._replace(gain=gain, level=jnp.minimum(known.level, reach))
        return progress, chosen(suffices, scaled, known)

    def declare(self, c: Listing) -> None:
        units = c.destination
        c.size("HEARING", listener.SAMPLES, "samples that it listens for")
        c.size("PROBING", self.samples, "samples that a probe lasts")
        c.size("MOST_ATTEMPTS", _MOST_ATTEMPTS, "probes in vain, after which it gives up")
        c.size("TAPS", self.taps, "of the model's pulse response")
        c.size("FILLING", self._filling, "samples that the law's histories take to fill")
        c.constant("STEADY", _STEADY, "Two hearings agree if their powers are within this factor")
        c.constant("PER_BOUND", 1 / self._probe.bound, "Scales each command", "ACTUATORS")
        model = "SENSORS", "ACTUATORS", "TAPS"
        if self.given is None:
            self._declare_scales(c)
        else:
            c.constant("GIVEN", self.given, "The model that it starts with", *model)
        c.part("listener", Listener(), only_while=Phase.LISTENING)
        c.part("probe", self._probe, only_while=Phase.PROBING)
        c.part("fit", self.fit, only_while=Phase.PROBING)
        c.state("pulse", "the model: z after a unit pulse in u, from the next sample on", *model)
        c.state("gain", "its size at the loudest tone")
        c.state("level", "the power of z without control")
        c.state("last_heard", "the power of the hearing before")
        c.state("turn", "2 cos(omega) of the loudest tone")
        c.state("phase", "a PHASE_, which is WATCHING once the law may act", whole=True)
        c.state("elapsed", "samples of that phase so far", whole=True)
        c.state("has_model", "whether `pulse` is thought to fit", whole=True)
        c.state("reason", "the FAULT_ for which it goes no further", whole=True)
        c.state("attempts", "probes since the last one that showed the path", whole=True)
        c.model(*model, about=f"the error after a unit pulse{in_unit(units.command_unit)}")

    def _declare_scales(self, c: Listing) -> None:
        assert self.full_effort is not None
        c.constant("TAPER", taper(self.taps), "Fades the model out, to find its gain", "TAPS")
        c.constant("PER_CHANNEL", 1 / self._channels, "Makes a mean of the channels' gains")
        c.constant("FULL_EFFORT", self.full_effort, "The mean of u squared, for tones at the limit")
        c.constant("LEAST_REACH", _LEAST_REACH, "The share of the power that is worth cancelling")
