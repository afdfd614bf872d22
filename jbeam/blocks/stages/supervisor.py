"""Switches a harmful loop off, tries it again, and in the end gives up. See docs/field.md.

No model can tell a louder disturbance from an unstable loop, because a loop turns unstable just
where its model is wrong. So an *alarm* only stops the command. The supervisor then listens to the
structure on its own, and *blames* the controller only if that is no louder than it had thought.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jbeam.blocks.stages.base import (
    AbstractStage,
    Fault,
    Phase,
    Setup,
    Signals,
    chosen,
    first_that_holds,
)
from jbeam.blocks.stages.limit import Limit
from jbeam.blocks.stages.listing import Listing
from jbeam.blocks.stages.meter import Meter, MeterState, Span


class _Rule(NamedTuple):
    """A number that the supervisor goes by, with the comment that it has in the C."""

    value: float
    about: str


# These count spans.
_EARLIER = _Rule(2, "spans that a level is compared with")
_LONGEST_LISTENING = _Rule(64, "spans after which even a falling level is taken")
_SETTLED = _Rule(4, "spans of control after which the command has reached its usual size")
_PROVEN = _Rule(16, "spans of control after which a first alarm may have been a knock")
_FORGIVEN = _Rule(128, "spans of control after which earlier failures are forgotten")

# These are ratios of powers.
_NOT_FALLING = _Rule(0.97, "A structure has stopped ringing once a span keeps this share")
_HARMLESS = _Rule(1.05, "A span of up to so many expected levels does no harm")
_MOST_EXCESS = _Rule(3.0, "The harm that may add up, in spans at the expected level")
_LOUDER = _Rule(1.1, "So many expected levels without control are a louder disturbance")
_EXPLAINED = _Rule(0.5, "The share of a burst that a louder disturbance must account for")
_QUIET = _Rule(0.1, "Under this share of the level, the command mirrors the disturbance")
_SILENT = _Rule(1e-3, "Only a sensor under this share of the level can be suspected of silence")
_CHANGE = _Rule(2.0, "A power that moves by this factor has changed")
_SAME = _Rule(1.25, "A power within this factor of the settled one shows an unchanged rig")
_FLOOR_RISE = _Rule(1.02, "The floor creeps up by this factor a span, so that it follows the noise")
_FOLLOWING = _Rule(1 / 16, "The usual effort follows the effort by this share a span")
_NEW_MACHINE = _Rule(100.0, "Failures do not count against a disturbance this much louder")

# A stop may wait for a span over this number, which is half a period if the span has eight.
_CALM_STOP = 16
# While harm may be growing, each sample of waiting adds more to a burst than a good time saves.
_URGENT_STOP = 64

_COUNTS = {
    "EARLIER": _EARLIER,
    "LONGEST_LISTENING": _LONGEST_LISTENING,
    "SETTLED": _SETTLED,
    "PROVEN": _PROVEN,
    "FORGIVEN": _FORGIVEN,
}
_RATIOS = {
    "NOT_FALLING": _NOT_FALLING,
    "HARMLESS": _HARMLESS,
    "MOST_EXCESS": _MOST_EXCESS,
    "LOUDER": _LOUDER,
    "EXPLAINED": _EXPLAINED,
    "QUIET": _QUIET,
    "SILENT": _SILENT,
    "CHANGE": _CHANGE,
    "SAME": _SAME,
    "FLOOR_RISE": _FLOOR_RISE,
    "FOLLOWING": _FOLLOWING,
    "NEW_MACHINE": _NEW_MACHINE,
}


class Hearing(NamedTuple):
    """What is known of z without control."""

    earlier: Float[Array, " earlier"]
    """The powers of the spans before, the newest first."""
    spans: Int[Array, ""]
    """In a row, without control."""
    level: Float[Array, ""]
    """The last steady power."""
    crest: Float[Array, ""]
    """Its peak over its mean. That is near 1 for a tone, and higher for noise."""


class Watch(NamedTuple):
    """What has been seen of the control since the level was heard."""

    spans: Int[Array, ""]
    expected: Float[Array, ""]
    """The level, less what the disturbance seems to have fallen since."""
    excess: Float[Array, ""]
    """The harm that has added up."""
    most_effort: Float[Array, ""]
    usual_effort: Float[Array, ""]
    """A slow mean of the effort since the sensors fell silent, or zero while they are not."""
    floor: Float[Array, ""]
    """The least power of late."""
    trust: Int[Array, ""]
    """The spans that may still meet the limit before the level is heard again."""
    settled: Float[Array, ""]
    """The power of the span in which the control counted as proven, or zero before that."""


class Case(NamedTuple):
    """The last alarm, and what has come of it and of those before it."""

    suspicion: Int[Array, ""]
    """A `Fault`, or zero once the case is closed."""
    acquitting: Float[Array, ""]
    """The level at which the disturbance explains the alarm."""
    reason: Int[Array, ""]
    """The `Fault` for which the controller is off, or zero."""
    failures: Int[Array, ""]
    failed_at: Float[Array, ""]
    """The level at the last of them."""
    wait: Int[Array, ""]
    """The spans until the next attempt."""
    must_recover: Bool[Array, ""]
    """Whether a quiet loop was let off as knocked, and so has to become quiet again."""


class SupervisorState(NamedTuple):
    """All that the supervisor remembers. A reset leaves it as it is."""

    phase: Int[Array, ""]
    meter: MeterState
    hearing: Hearing
    watch: Watch
    case: Case
    lingering: Int[Array, ""]
    """The samples for which the command may still go on after an alarm, to stop at a good time."""


class Supervisor(AbstractStage[SupervisorState]):
    """Watches z and the command, and lets the law act only while that does no harm.

    It is the `[supervisor]` table, and serves any control law. It has no derivative.
    """

    c_template: ClassVar[str] = "supervisor.c.j2"

    span: Int[Array, ""]
    loudest: Float[Array, ""]
    surge: Float[Array, ""]
    retries: Int[Array, ""]
    wait: Int[Array, ""]
    limit: Limit | None = None
    """The stage that clips the command, if there is one."""
    has_learner: bool = eqx.field(static=True, default=False)
    """Whether blame can mend a controller, which then need not do harm to be blamed."""

    @property
    def _meter(self) -> Meter:
        return Meter(self.span, self.limit)

    def init(self, setup: Setup) -> SupervisorState:
        none, zero = jnp.zeros((), int), jnp.zeros(())
        return SupervisorState(
            phase=none + Phase.LISTENING.value,
            meter=self._meter.init(setup),
            hearing=Hearing(jnp.zeros(int(_EARLIER.value)), none, zero, jnp.ones(())),
            watch=_fresh_watch(zero, has_risen=jnp.asarray(False)),
            case=Case(none, zero, none, none, zero, none, jnp.asarray(False)),
            lingering=none,
        )

    def step(self, state: SupervisorState, signals: Signals) -> tuple[SupervisorState, Signals]:
        seen = lax.stop_gradient(signals)
        was_watching = state.phase == Phase.WATCHING.value
        # A number that stands in for a bad reading says nothing about the structure.
        is_read = (jnp.asarray(signals.faults) & Fault.INPUT.value) == 0
        # A learner may be holding the command at zero.
        is_held = _was_in(signals, Phase.LISTENING) | _was_in(signals, Phase.DESIGNING)
        acts = was_watching & signals.active & ~is_held
        state = chosen(is_read, self._supervised(state, seen, acts), state)

        is_watching = state.phase == Phase.WATCHING.value
        was_on = was_watching | (state.lingering > 0)
        is_urgent = state.case.suspicion == Fault.HARM.value
        longest = self.span // jnp.where(is_urgent, _URGENT_STOP, _CALM_STOP)
        lingering = jnp.where(was_watching, longest, state.lingering - 1)
        # A stop that leaves an impulse behind rings the modes below the tone.
        is_stopping = was_on & ~is_watching & signals.active
        goes_on = is_stopping & ~self._meter.is_time_to_stop(state.meter)
        state = state._replace(lingering=jnp.where(goes_on, lingering, 0))
        is_on = is_watching | (state.lingering > 0)
        return state, signals._replace(
            active=signals.active & is_on,
            adapting=signals.adapting & is_watching,
            # What a frozen controller has learnt must stay, because it could not learn it again.
            forget=was_on & ~is_on & signals.adapting,
            phase=jnp.where(is_on, Phase.WATCHING.value, state.phase),
            faults=signals.faults | state.case.reason,
        )

    def _supervised(
        self, state: SupervisorState, signals: Signals, acts: Bool[Array, ""]
    ) -> SupervisorState:
        meter = self._meter
        state = state._replace(meter=meter.step(state.meter, signals, acts))
        bearable = self.loudest**2 * state.hearing.crest * state.watch.expected
        # A structure's motion lags the command that drives it, so z alone may warn too late.
        surge = self.surge**2 * state.hearing.crest * state.watch.most_effort
        has_settled = (state.watch.spans >= _SETTLED.value) & _has_worked(state)
        surges = has_settled & (meter.present_effort(state.meter) > surge)
        suspicion = first_that_holds(
            {
                Fault.SENSOR: meter.sensor_is_stuck(state.meter),
                Fault.LIMIT: meter.command_is_stuck(state.meter),
                Fault.HARM: (state.meter.recent > bearable) | surges,
            },
            otherwise=0,
        )
        suspicion = jnp.where(acts, suspicion, 0)
        # A probe and its ringing say nothing of the controller, so they never make a whole span.
        is_probing = _was_in(signals, Phase.PROBING)
        is_learning = is_probing | _was_in(signals, Phase.DESIGNING)
        state = state._replace(meter=chosen(is_learning, meter.restart(state.meter), state.meter))

        def decide(state: SupervisorState) -> SupervisorState:
            state = self._decided(state, suspicion)
            # A learner counts its own attempts, so a probe is stopped but not blamed.
            is_excused = is_probing & (suspicion == Fault.HARM.value)
            open_case = jnp.where(is_excused, 0, state.case.suspicion)
            return state._replace(case=state.case._replace(suspicion=open_case))

        # Most samples need no decision, and a CPU then skips all its work.
        is_due = (suspicion != 0) | meter.is_whole(state.meter)
        return lax.cond(is_due, decide, lambda state: state, state)

    def _decided(self, state: SupervisorState, suspicion: Int[Array, ""]) -> SupervisorState:
        """The state after an alarm or a whole span."""
        watched, found = _watched(state)
        is_controlled = state.meter.span.acted > 0
        judged = chosen(is_controlled, watched, self._listened(state))
        judged = chosen(suspicion != 0, state, judged)
        suspicion = jnp.where(is_controlled & (suspicion == 0), found, suspicion)
        state = chosen(suspicion != 0, self._alarmed(judged, suspicion), judged)
        return state._replace(meter=self._meter.restart(state.meter))

    def _alarmed(self, state: SupervisorState, suspicion: Int[Array, ""]) -> SupervisorState:
        """Stop the command, and open a case."""
        meter, watch = state.meter, state.watch
        burst = _EXPLAINED.value * meter.recent / state.hearing.crest
        for_harm = jnp.maximum(_LOUDER.value * watch.expected, burst)
        # No load explains why a loop has not recovered.
        unexplained = _NEW_MACHINE.value * watch.expected
        for_harm = jnp.where(_is_due_to_recover(watch, state.case), unexplained, for_harm)
        # A stuck sensor has only to move again, but a silent one must rise well above its floor.
        for_sensor = _CHANGE.value**2 * watch.floor
        for_sensor = jnp.where(self._meter.sensor_is_stuck(meter), 0, for_sensor)
        # A command that is often clipped may still help, but one that stays still cannot. One that
        # has left its limit is not accused at all.
        for_limit = jnp.where(meter.span.clipped > 0, meter.span.power / _HARMLESS.value, 0)
        for_limit = jnp.where(self._meter.command_is_stuck(meter), unexplained, for_limit)
        acquitting = jnp.where(suspicion == Fault.SENSOR.value, for_sensor, for_limit)
        acquitting = jnp.where(suspicion == Fault.HARM.value, for_harm, acquitting)
        none = jnp.zeros_like(suspicion)
        return state._replace(
            phase=none + Phase.LISTENING.value,
            hearing=state.hearing._replace(spans=none),
            case=state.case._replace(suspicion=suspicion, acquitting=acquitting),
        )

    def _listened(self, state: SupervisorState) -> SupervisorState:
        """Take in a span without control."""
        span, hearing, case = state.meter.span, state.hearing, state.case
        has_listened = hearing.spans >= _EARLIER.value
        has_rung_down = span.power >= _NOT_FALLING.value * hearing.earlier.max()
        is_overdue = hearing.spans >= _LONGEST_LISTENING.value
        is_steady = has_listened & (has_rung_down | is_overdue)
        stays_silent = (case.suspicion == Fault.SENSOR.value) & (span.power <= case.acquitting)
        is_dead = self._meter.sensor_is_stuck(state.meter) | (stays_silent & has_listened)

        is_reported = is_dead & (state.phase == Phase.LISTENING.value)
        state = state._replace(
            hearing=hearing._replace(
                earlier=jnp.append(span.power, hearing.earlier[:-1]),
                spans=jnp.where(is_dead | is_overdue, 0, hearing.spans + 1),
            ),
            case=case._replace(
                wait=jnp.maximum(case.wait - 1, 0),
                reason=jnp.where(is_reported, Fault.SENSOR.value, case.reason),
            ),
        )
        return chosen(is_steady & ~is_dead, self._heard(state), state)

    def _heard(self, state: SupervisorState) -> SupervisorState:
        """Take a steady span as the level, close any case, and go on if that is allowed."""
        span, case = state.meter.span, state.case
        is_accused = (case.suspicion == Fault.HARM.value) | (case.suspicion == Fault.LIMIT.value)
        is_blamed = is_accused & (span.power < case.acquitting)
        # A knock does not come again when control resumes, so one alarm proves nothing.
        is_in_doubt = (case.failures == 0) & (state.watch.spans >= _PROVEN.value)
        first_wait = -(-self.wait // self.span)
        blamed = case._replace(
            reason=case.suspicion,
            failures=case.failures + 1,
            failed_at=span.power,
            wait=jnp.where(is_in_doubt, 0, first_wait << case.failures),
        )
        is_new = span.power > _NEW_MACHINE.value * case.failed_at
        none = jnp.zeros_like(case.failures)
        case = chosen(is_new, case._replace(failures=none, wait=none), case)
        case = chosen(is_blamed, blamed, case)
        is_let_off = self.has_learner & is_blamed & is_in_doubt & _has_worked(state)
        must_recover = jnp.where(case.suspicion != 0, is_let_off, case.must_recover)

        phase = first_that_holds(
            {Phase.OFF: case.failures > self.retries, Phase.WAITING: case.wait > 0},
            otherwise=Phase.WATCHING,
        )
        reason = jnp.where(phase == Phase.WATCHING.value, 0, case.reason)
        has_risen = (state.hearing.level > 0) & (span.power > _CHANGE.value * state.hearing.level)
        crest = span.peak / jnp.where(span.power > 0, span.power, 1)
        return state._replace(
            phase=phase,
            hearing=state.hearing._replace(level=span.power, crest=jnp.maximum(crest, 1)),
            watch=_fresh_watch(span.power, has_risen),
            case=case._replace(suspicion=none, reason=reason, must_recover=must_recover),
        )

    def declare(self, c: Listing) -> None:
        c.size("RETRIES", self.retries, "failures after which the controller is tried again")
        c.size("FIRST_WAIT", -(-self.wait // self.span), "spans before the first of those attempts")
        c.size("CALM_STOP", self.span // _CALM_STOP, "samples that a stop may wait for its time")
        c.size("URGENT_STOP", self.span // _URGENT_STOP, "the same while harm may be growing")
        c.constant("LOUDEST", self.loudest**2, "So many expected levels raise an alarm at once")
        c.constant("SURGE", self.surge**2, "So do so many highest efforts of a loop that worked")
        for name, count in _COUNTS.items():
            c.size(name, int(count.value), count.about)
        for name, ratio in _RATIOS.items():
            c.constant(name, *ratio)
        c.part("meter", self._meter)
        c.state("earlier", "the powers of the last spans without control", "EARLIER")
        c.state("level", "the last steady power without control")
        c.state("crest", "its peak over its mean")
        c.state("expected", "the level, less what the disturbance seems to have fallen")
        c.state("excess", "the harm that has added up")
        c.state("most_effort", "the highest mean of u squared since the level was heard")
        c.state("usual_effort", "its slow mean while the sensors are silent, or zero")
        c.state("floor_power", "the least power of late")
        c.state("settled_power", "that of the span in which the control counted as proven")
        c.state("acquitting", "the level at which the disturbance explains the alarm")
        c.state("failed_at", "the level at the last failure")
        c.state("phase", "a PHASE_", whole=True)
        c.state("heard_spans", "in a row, without control", whole=True)
        c.state("watched_spans", "with control, since the level was heard", whole=True)
        c.state("trust", "spans that may still meet the limit before it listens", whole=True)
        c.state("suspicion", "the FAULT_ of an alarm that is still to be explained", whole=True)
        c.state("reason", "the FAULT_ for which the controller is off", whole=True)
        c.state("failures", "alarms that the controller was blamed for", whole=True)
        c.state("wait", "spans until the next attempt", whole=True)
        c.state(
            "must_recover", "whether a loop that was let off has to get quiet again", whole=True
        )
        c.state("lingering", "samples that the command may still go on for", whole=True)
        c.bypass("The supervisor would listen for longer than the self-test lasts")
        c.cost(multiply_adds=20, divisions=2)


def _fresh_watch(level: Float[Array, ""], has_risen: Bool[Array, ""]) -> Watch:
    # A level that has just risen may be that of a passing overload.
    trust = jnp.where(has_risen, int(_PROVEN.value), int(_FORGIVEN.value)).astype(int)
    zero = jnp.zeros_like(level)
    return Watch(jnp.zeros((), int), level, zero, zero, zero, level, trust, zero)


def _watched(state: SupervisorState) -> tuple[SupervisorState, Int[Array, ""]]:
    """Take in a span with control. Also give the `Fault` that it raises a suspicion of, or zero."""
    span, watch, level = state.meter.span, state.watch, state.hearing.level
    levels = span.power / jnp.where(watch.expected > 0, watch.expected, 1)
    excess = jnp.maximum(watch.excess + levels - _HARMLESS.value, 0)
    most_effort = jnp.maximum(watch.most_effort, span.effort)

    is_silent = (span.power < _SILENT.value * level) & ~_differ(span.power, watch.floor)
    was_silent = watch.usual_effort > 0
    # A live sensor must show every change of the disturbance before the command can follow it.
    is_blind = is_silent & was_silent & _differ(span.effort, watch.usual_effort)
    # The command of a machine that stands is only noise.
    is_blind &= jnp.maximum(span.effort, watch.usual_effort) > _QUIET.value * most_effort
    following = jnp.where(was_silent, _FOLLOWING.value, 1)
    usual_effort = watch.usual_effort + following * (span.effort - watch.usual_effort)

    # A stop rings the structure, so a loop at its limit is left alone while nothing changes.
    is_unchanged = ~_differ(span.power, watch.settled, _SAME.value)
    is_proven_now = watch.spans == _PROVEN.value

    watch = Watch(
        spans=jnp.minimum(watch.spans + 1, int(_FORGIVEN.value)),
        expected=_expected(watch, span, level, most_effort),
        excess=excess,
        most_effort=most_effort,
        usual_effort=jnp.where(is_silent, usual_effort, 0),
        floor=jnp.minimum(_FLOOR_RISE.value * watch.floor, span.power),
        trust=watch.trust - ((span.clipped > 0) & ~is_unchanged).astype(int),
        settled=jnp.where(is_proven_now, span.power, watch.settled),
    )
    # At its limit the command no longer mirrors the disturbance, and may be all that is left.
    is_overdue = watch.trust <= 0
    # What a law has learnt under an overload can keep it noisy for good once that has passed.
    has_eased = (watch.trust <= _PROVEN.value - _SETTLED.value) & (span.clipped == 0)
    needs_check = is_overdue | has_eased
    has_not_recovered = _is_due_to_recover(watch, state.case) & (span.power >= _QUIET.value * level)
    does_harm = (excess > _MOST_EXCESS.value) | has_not_recovered
    suspicion = first_that_holds(
        {Fault.HARM: does_harm, Fault.SENSOR: is_blind, Fault.LIMIT: needs_check}, otherwise=0
    )
    failures = jnp.where(watch.spans >= _FORGIVEN.value, 0, state.case.failures)
    return state._replace(
        hearing=state.hearing._replace(spans=jnp.zeros_like(watch.spans)),
        watch=watch,
        case=state.case._replace(failures=failures),
    ), suspicion


def _was_in(signals: Signals, phase: Phase) -> Bool[Array, ""]:
    return jnp.asarray(signals.last_phase == phase.value)


def _is_due_to_recover(watch: Watch, case: Case) -> Bool[Array, ""]:
    return case.must_recover & (watch.spans == _PROVEN.value)


def _has_worked(state: SupervisorState) -> Bool[Array, ""]:
    return state.watch.floor < _QUIET.value * state.hearing.level


def _differ(power: Array, other: Array, factor: float = _CHANGE.value) -> Bool[Array, ""]:
    return jnp.maximum(power, other) > factor * jnp.minimum(power, other)


def _expected(watch: Watch, span: Span, level: Array, most_effort: Array) -> Float[Array, ""]:
    """A level that was heard under a heavy load would hide harm once that load has passed."""
    mirrored = level * (span.effort / jnp.where(most_effort > 0, most_effort, 1))
    is_quiet = span.power < _QUIET.value * watch.expected
    return jnp.where(is_quiet, jnp.maximum(mirrored, span.power / _QUIET.value), watch.expected)
