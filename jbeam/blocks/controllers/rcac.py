"""Retrospective cost adaptive control. docs/method.md has its equations."""

import dataclasses
from typing import ClassVar, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jbeam.blocks.controllers.base import AbstractController, Choices, ControlPath, LinearForm
from jbeam.blocks.controllers.restraints import AntiWindup, Centring, SlowParts, Weights
from jbeam.blocks.controllers.scaling import Scaling, ScalingState
from jbeam.blocks.controllers.targets import AbstractTarget, AbstractTargetDesign, Filtered, Past
from jbeam.blocks.estimators.base import AbstractEstimator, Observation, Reading, Row
from jbeam.blocks.estimators.covariance import CovarianceEstimator, CovarianceState
from jbeam.blocks.estimators.factored import FactoredEstimator, FactoredState
from jbeam.blocks.estimators.forgetting import Forgetting, ForgettingState
from jbeam.blocks.stages.base import Phase, Setup, Signals
from jbeam.blocks.stages.limit import Limit
from jbeam.blocks.stages.listing import LANES, Listing
from jbeam.settings import Natural


class RCACState(NamedTuple):
    """The histories, and the state of each of RCAC's parts."""

    history: Float[Array, " history"]
    """(z_(k−1), u_(k−2), z_(k−2), ...). The step puts u_(k−1) in front, once it is limited."""
    age: Int[Array, ""]
    """The active samples so far."""
    target: PyTree[Array]
    estimate: CovarianceState | FactoredState
    """Of how far θ has moved from its initial value."""
    forgetting: ForgettingState | None
    centring: SlowParts | None = None
    windup: Weights | None = None
    scaling: ScalingState | None = None


class _Readings(NamedTuple):
    """The estimate along the rows of one sample."""

    sensors: list[Reading]
    actuators: list[Reading]
    prior: list[Reading]
    """One for forgetting, or none without it."""


class RCAC(AbstractController[RCACState]):
    """u_k = φ_k θ_k, with θ_k the least-squares minimiser of the retrospective cost.

    The step keeps u and z interleaved, so that every regressor, delayed or not, is one slice
    of one vector. `coefficients` gives θ in the paper's order. The fields are the scenario's keys.
    """

    c_template: ClassVar[str] = "rcac.c.j2"

    start: Float[Array, ""]
    order: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    initial_covariance: Float[Array, ""]
    control_weight: Float[Array, "*inputs"]
    target: AbstractTargetDesign
    """Once prepared, it is an `AbstractTarget`."""
    error_weight: Float[Array, " outputs"] | None = None
    initial_coefficients: Float[Array, " coefficients"] | None = None
    """In the paper's order."""
    forgetting: Float[Array, ""] | None = None
    variable_forgetting: Float[Array, ""] | None = None
    leakage: Float[Array, ""] | None = None
    feedforward: Float[Array, ""] | None = None
    """The factor with which the disturbance joins u and z in the regressor, if it does."""
    model: Float[Array, "samples ..."] | None = None
    factored: bool = eqx.field(static=True, default=False)
    """Whether the estimator keeps the covariance's factors. `prepared` decides that."""
    anti_windup: Float[Array, ""] | None = None
    centring: Centring | None = None
    """`prepared` adds it behind a DC blocker."""
    windup: AntiWindup | None = None
    """`prepared` makes it of `anti_windup`, if the command has a limit."""
    scaling: Scaling | None = None
    """`prepared` takes it from a target model that is learnt."""
    is_taught: bool = eqx.field(static=True, default=False)
    """Whether a learner comes before it. `prepared` decides that."""

    @property
    def reads_disturbance(self) -> bool:
        return self.feedforward is not None

    @property
    def width(self) -> int:
        """The signals of one sample: u, z and any disturbance."""
        return self.inputs + self.outputs + self.reads_disturbance

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.order * self.width * self.inputs

    @property
    def forgets(self) -> bool:
        """Whether the past cost is ever discounted."""
        return self.forgetting is not None or self.variable_forgetting is not None

    @property
    def weighs_commands(self) -> bool:
        """Whether the cost holds R_u. Only the C can leave it out, because JAX traces its value."""
        return bool(self.windup or self.scaling or np.any(self.control_weight))

    @property
    def _estimator(self) -> AbstractEstimator:
        algorithm = FactoredEstimator if self.factored else CovarianceEstimator
        observations = self.outputs + self.inputs + self.forgets
        return algorithm(self.size, self.initial_covariance, observations, self.forgets)

    @property
    def _forgetting(self) -> Forgetting:
        steady = self.forgetting
        if steady is None:
            steady = jnp.ones_like(self.initial_covariance)
        return Forgetting(
            self.size, self.initial_covariance, steady, self.variable_forgetting, self.leakage
        )

    @property
    def _target(self) -> AbstractTarget:
        return cast(AbstractTarget, self.target)

    @property
    def _signal_starts(self) -> list[int]:
        """Where z, and any disturbance, begin among the signals of a sample."""
        if self.reads_disturbance:
            return [self.inputs, self.inputs + self.outputs]
        return [self.inputs]

    def prepared(self, setup: Setup) -> "RCAC":
        windup = None
        if self.anti_windup is not None and setup.bounds is not None:
            windup = AntiWindup(self.anti_windup, Limit(*setup.bounds))
        scaling = self.target.scaling(setup)
        return dataclasses.replace(
            self,
            initial_covariance=self.initial_covariance if scaling is None else scaling.covariance,
            scaling=scaling,
            is_taught=setup.is_taught,
            target=self.target.prepared(setup),
            model=None,
            factored=setup.coarse_rounding,
            centring=None if setup.dc_window is None else Centring(setup.dc_window),
            windup=windup,
        )

    def init(self, setup: Setup) -> RCACState:
        remembered = self.order + self._target.extra_lags + 1
        setup = setup._replace(disturbances=int(self.reads_disturbance))
        return RCACState(
            history=jnp.zeros(remembered * self.width - self.inputs),
            age=jnp.zeros((), int),
            target=self._target.init(setup, self.order),
            estimate=self._estimator.init(),
            forgetting=self._forgetting.init() if self.forgets else None,
            centring=None if self.centring is None else self.centring.init(self.outputs),
            windup=None if self.windup is None else self.windup.init(self.inputs),
            scaling=None if self.scaling is None else self.scaling.init(),
        )

    def reset(self, state: RCACState) -> RCACState:
        return state._replace(
            estimate=self._estimator.init(),
            forgetting=state.forgetting and self._forgetting.reset(state.forgetting),
            centring=None if self.centring is None else self.centring.init(self.outputs),
            windup=None if self.windup is None else self.windup.init(self.inputs),
        )

    def step(self, state: RCACState, signals: Signals) -> tuple[RCACState, Array]:
        older = state.history[: self.order * self.width - self.inputs]
        regressor = jnp.concatenate([signals.applied, older])
        past = Past(regressor, state.history, state.age, signals.lesson)
        target, filtered = self._target.step(state.target, past)

        estimate, readings = self._read(state, signals, regressor, filtered)
        # This is what z would be without control, as far as the target model knows.
        uncontrolled = signals.error - filtered.input
        centring, windup, control_weight = state.centring, state.windup, self.control_weight
        scaling, lesson = state.scaling, signals.lesson
        if self.scaling is not None and scaling is not None and lesson is not None:
            scaling = self.scaling.step(scaling, signals.error, lesson)
            control_weight = self.scaling.control_weight(scaling, lesson)
        if self.centring is not None and centring is not None:
            centring, slow_part = self.centring.step(centring, filtered.input, signals.adapting)
            uncontrolled += slow_part
        if self.windup is not None and windup is not None:
            windup = self.windup.step(windup, signals.applied, uncontrolled, signals.adapting)
            control_weight += windup
        errors = self._error_terms(readings.sensors, uncontrolled)
        efforts = self._effort_terms(readings.actuators, control_weight)
        observations = [*errors, *efforts]
        if scaling is not None and lesson is not None:
            level = lesson.level
            observations = [term._replace(weight=term.weight / level) for term in observations]
        # What each effort term weighs is the command itself, φ θ.
        command = jnp.stack([term.offset + term.reading.value for term in efforts])
        if lesson is not None:
            command = jnp.where(lesson.is_under_way, signals.command, command)

        forgetting, factor = state.forgetting, None
        if forgetting is not None:
            forgetting, factor = self._forgetting.factor(forgetting, signals.error)
            (turn,) = readings.prior
            forgetting, prior = self._forgetting.restore(forgetting, turn, factor, signals.adapting)
            observations.append(prior)

        return RCACState(
            history=self._remembered(state.history, signals, scaling),
            age=state.age + signals.active.astype(state.age.dtype),
            target=target,
            estimate=self._estimator.update(estimate, observations, signals.adapting, factor),
            forgetting=forgetting,
            centring=centring,
            windup=windup,
            scaling=scaling,
        ), command

    def _read(
        self, state: RCACState, signals: Signals, regressor: Array, filtered: Filtered
    ) -> tuple[CovarianceState | FactoredState, _Readings]:
        """Read the estimate along all rows at once, which is faster than in several calls."""
        rows = [Row(row) for row in filtered.rows]
        # Each actuator has its own stretch of θ.
        rows += [Row(regressor, first=i * len(regressor)) for i in range(self.inputs)]
        if state.forgetting is not None:
            rows.append(self._forgetting.row(state.forgetting))
        # A frozen controller makes no update, but its command still needs its derivative.
        estimate, readings = self._estimator.read(state.estimate, rows, needed=signals.active)
        signals_end = self.outputs + self.inputs
        return estimate, _Readings(
            readings[: self.outputs], readings[self.outputs : signals_end], readings[signals_end:]
        )

    def _error_terms(self, readings: list[Reading], offsets: Array) -> list[Observation]:
        """For each sensor, the error that θ would have given: z − G_f u + G_f φ θ."""
        weights = [1.0] * self.outputs if self.error_weight is None else self.error_weight
        return list(map(self._term, readings, offsets, weights))

    def _effort_terms(self, readings: list[Reading], weight: Array) -> list[Observation]:
        """For each actuator, the size of its command."""
        weights = jnp.broadcast_to(weight, (self.inputs,))
        return list(map(self._term, readings, [0.0] * self.inputs, weights))

    def _term(self, reading: Reading, offset: Array | float, weight: Array | float) -> Observation:
        """The estimator holds only θ's change, so the initial θ becomes part of the offset."""
        if self.initial_coefficients is not None:
            offset = offset + reading.row.times(self._initial_theta())
        return Observation(reading, offset, weight)

    def _remembered(
        self, history: Array, signals: Signals, scaling: ScalingState | None
    ) -> Float[Array, " history"]:
        """The history, one sample on."""
        newest = [signals.error if scaling is None else scaling.error_scale * signals.error]
        if self.feedforward is not None:
            newest.append(self.feedforward * signals.disturbance[None])
        return jnp.concatenate([*newest, signals.applied, history[: -self.width]])

    def _initial_theta(self) -> Float[Array, " coefficients"]:
        """θ at `start`, in the step's order: by actuator, then by lag, then by signal."""
        if self.initial_coefficients is None:
            return jnp.zeros(self.size, self.initial_covariance.dtype)
        starts = [self.order * self.inputs * first for first in self._signal_starts]
        by_signal = jnp.split(self.initial_coefficients, starts)
        by_lag = jnp.hstack([part.reshape(self.order, -1, self.inputs) for part in by_signal])
        return by_lag.transpose(2, 0, 1).ravel()

    def _theta(self, state: RCACState) -> Float[Array, "inputs order width"]:
        theta = self._initial_theta() + self._estimator.coefficients(state.estimate)
        return theta.reshape(self.inputs, self.order, self.width)

    def coefficients(self, state: RCACState) -> Array:
        by_lag = self._theta(state).transpose(1, 2, 0)
        by_signal = jnp.split(by_lag, self._signal_starts, axis=1)
        return jnp.concatenate([part.ravel() for part in by_signal])

    def lost_precision(self, state: RCACState) -> Bool[Array, ""]:
        return self._estimator.lost_precision(state.estimate)

    def frozen_form(self, state: RCACState) -> LinearForm:
        """The observer form, with `order` states for each actuator."""
        states = self.order * self.inputs
        by_lag = self._theta(state).swapaxes(0, 1).reshape(states, self.width)
        on_commands, b = jnp.split(by_lag, [self.inputs], axis=1)
        if state.scaling is not None:
            b = b.at[:, : self.outputs].multiply(state.scaling.error_scale)
        if self.feedforward is not None:
            b = b.at[:, -1].multiply(self.feedforward)
        c = jnp.eye(self.inputs, states)
        a = jnp.eye(states, k=self.inputs) + on_commands @ c
        return LinearForm(a, b, c, jnp.zeros((self.inputs, b.shape[1])))

    def design_model(self) -> Array | None:
        return self.model

    def aimed_tones(self) -> Array | None:
        return self.target.aimed_tones()

    def wanted_gain(self, tones: Array, aims: Array, sample_time: float) -> Array:
        return self.target.wanted_gain(tones, aims, sample_time)

    @property
    def is_smooth(self) -> bool:
        return self.target.is_smooth

    def natural_value(self, natural: Natural, ratio: Array, own: Array, path: ControlPath) -> Array:
        if natural == "control_weight":
            # At a ratio of one, the cost weighs an input as much as its effect on z.
            return ratio * self.target.gain_at_tones(path) ** 2
        if natural == "covariance":
            # At a ratio of one, the prior on θ weighs about as much as one sample of z.
            return ratio / (self.target.gain_at_tones(path) * path.input_level) ** 2
        return self.target.natural_value(natural, ratio, own, path)

    def discrete_choices(self, gain: np.ndarray) -> Choices:
        return self.target.discrete_choices(gain)

    def declare(self, c: Listing) -> None:
        self._declare_sizes(c)
        error_weight = 1.0 if self.error_weight is None else self.error_weight
        c.constant("ERROR_WEIGHT", error_weight, "The weight of each z^2 in the cost", "SENSORS")
        if self.weighs_commands and self.scaling is None:
            about = "R_u, the weight of each u^2 in the cost"
            c.constant("CONTROL_WEIGHT", self.control_weight, about, "ACTUATORS")
        if self.initial_coefficients is not None:
            about = "Theta at first, and after a reset"
            c.constant("INITIAL_THETA", self._initial_theta(), about, "COEFFICIENTS")
        if self.feedforward is not None:
            c.constant("FEEDFORWARD", self.feedforward, "The disturbance's factor in the regressor")
        c.state("history", "u and z of past samples, the newest first", "HISTORY")
        c.cost(multiply_adds=self.size + self.reads_disturbance)
        c.part("estimator", self._estimator, only_while=Phase.WATCHING)
        c.part("target", self._target)
        if self.forgets:
            c.part("forgetting", self._forgetting)
        if self.centring is not None:
            c.part("centring", self.centring)
        if self.windup is not None:
            c.part("windup", self.windup)
        if self.scaling is not None:
            c.part("scaling", self.scaling)

    def _declare_sizes(self, c: Listing) -> None:
        """The sizes that the parts' templates use too."""
        also = ", then the disturbance" if self.reads_disturbance else ""
        remembered = self.order + self._target.lags_read
        # The covariance's loop takes two halves at once, and each must be whole lanes.
        padded = self.size + -self.size % (2 * LANES)
        rows = self.outputs + (self.inputs if self.weighs_commands else 0)
        c.size("WIDTH", self.width, f"signals of one sample: the commands u, the errors z{also}")
        c.size("REGRESSOR", self.order * self.width, f"signals in the law: {self.order} samples")
        c.size("HISTORY", remembered * self.width, "signals that are remembered")
        c.size("COEFFICIENTS", self.size, "length of theta: by actuator, by lag, then by signal")
        c.size("PADDED", padded, "the same, filled with zeros to whole vectors")
        c.size("ROWS", rows, "terms that a sample's signals add to the cost")
        c.size("SQUARES", rows + self.forgets, "the same, with any that forgetting adds")
