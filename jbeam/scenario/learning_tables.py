"""The `[learning]` table, and the `[target]` that is learnt. docs/learning.md explains them."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Protocol

from pydantic import Field

from jbeam import limits
from jbeam.errors import InputError
from jbeam.scenario.control_tables import TargetTable
from jbeam.scenario.fields import About, Context, Count, Order, Positive, Table
from jbeam.scenario.hardware_tables import ActuatorTable
from jbeam.scenario.rcac_table import RCACTable
from jbeam.scenario.stage_tables import DCBlockerTable, SupervisorTable
from jbeam.settings import Setting

if TYPE_CHECKING:
    from jbeam.blocks.controllers.learned import Learned
    from jbeam.blocks.learning.learner import Learner

# Fewer lags leave the fit biased where modes lie close together.
_FEWEST_LAGS = 16
# The sensors share so many further lags, because each adds to what one lag can tell.
_SHARED_LAGS = 48
# A sample of the probe may take so many times the work of RCAC's least squares.
_MOST_WORK = 1.2
# A probe's size takes up to a thousand samples to settle, and then as many again teach the fit.
_USUAL_SAMPLES = 3000
# A fit needs so many rows for each of its coefficients before it is worth anything.
_ROWS_A_COEFFICIENT = 6
# The command fades in over so many samples. With 400, twice as many drawn rigs failed at the start.
_RAMP_SAMPLES = 1000
# Settings that are made for no rig pass through larger commands on their way than tuned ones do.
_SURGE = 3.0
# With these keys of `[controller]`, RCAC forgets an upset and does not wind up.
_RECOVERY = {"forgetting": 0.9985, "leakage": 0.0, "anti_windup": 0.4}


class _Tables(Protocol):
    """What these two tables read of the scenario."""

    sample_time: float
    actuator: ActuatorTable
    controller: RCACTable
    target: TargetTable | None
    dc_blocker: DCBlockerTable | None
    supervisor: SupervisorTable | None
    learning: "LearningTable | None"


class LearningTable(Table):
    """Learns the path on the rig. RCAC with a matched target then learns again when it fails."""

    probe: Annotated[
        Positive | None,
        About("The largest command of a probe. By default half of each actuator's limit."),
    ] = None
    samples: Annotated[
        Annotated[Count, Field(le=limits.MAX_STEPS)] | None,
        About(
            f"How long a probe lasts. By default {_USUAL_SAMPLES:,}, or what the fit needs.",
            "samples",
        ),
    ] = None
    lags: Annotated[
        Order | None,
        About(
            "Past commands and errors in the fitted model, which must span the path's delay. By "
            f"default {_FEWEST_LAGS} + {_SHARED_LAGS} / sensors.",
            "samples",
        ),
    ] = None

    def build(self, context: Context) -> "Learner":
        from jbeam.blocks.learning.fit import Fit
        from jbeam.blocks.learning.learner import Learner

        tables, inputs, outputs = context
        lags = self.lags or _FEWEST_LAGS + _SHARED_LAGS // outputs
        size = lags * (inputs + outputs)
        if size > limits.MAX_COEFFICIENTS:
            raise InputError(
                f"learning.lags = {lags} gives {size:,} coefficients for these actuators and "
                f"sensors, past the limit of {limits.MAX_COEFFICIENTS:,}. Lower it."
            )
        stride = _stride(size, context)
        needed = _ROWS_A_COEFFICIENT * size * stride
        if self.samples is not None and self.samples < needed // 2:
            raise InputError(
                f"learning.samples = {self.samples:,} is too few for {lags} lags at this "
                f"controller.order. Set it to {needed:,}, or lower learning.lags."
            )
        return self.mirror(
            Learner,
            samples=self.samples or max(_USUAL_SAMPLES, needed),
            fit=Fit(lags, inputs, outputs, stride),
            taps=tables.controller.model_samples() - 1,
            law_lags=tables.controller.order,
            starts_with_model=tables.target.needs_model,
        )

    def problems(self, scenario: _Tables) -> Iterator[str]:
        target = scenario.target if scenario.controller.takes_target else None
        if target is None or not target.can_learn:
            yield (
                '[learning] serves only RCAC with target.kind = "matched" or "learned". Set one of '
                "those, or drop the table."
            )
            return
        if self.probe is None and scenario.actuator.limit is None and target.needs_model:
            yield "Nothing bounds the probe of [learning]. Set learning.probe or actuator.limit."


def _stride(size: int, context: Context) -> int:
    """The samples that each update of the fit takes, so that none is much longer than RCAC's."""
    tables, inputs, outputs = context
    law = tables.controller
    coefficients = law.order * inputs * (inputs + outputs)
    terms = outputs + inputs + (law.forgetting is not None)
    return math.ceil(size**2 / (_MOST_WORK * terms * coefficients**2))


class LearnedTable(TargetTable):
    """A matched target that RCAC learns on the rig. Its settings suit any rig, in any units.

    It adds `[learning]`, `[supervisor]`, `[dc_blocker]`, a ramp, forgetting and anti-windup, unless
    the scenario has its own.
    """

    can_learn: ClassVar[bool] = True
    replaces: ClassVar = (
        "controller.initial_covariance",
        "controller.control_weight",
        "filter.gain",
    )

    # `python -m experiments.learning --only defaults` finds all but the decay and the caution.
    kind: Literal["learned"]
    decay: Annotated[
        Positive,
        Field(le=1),
        Setting("complement", 0.9, 0.999, tuned=True, starts=(0.99,)),
        About("Sample k of the learnt response is multiplied by decay^k.", "", ("rho",)),
    ] = 0.99
    gain: Annotated[
        Positive,
        Setting("log", 0.5, 10, tuned=True, starts=(1.5,)),
        About("Multiplies the target model."),
    ] = 1.5
    covariance: Annotated[
        Positive,
        Setting("log", 1e-4, 100, tuned=True, starts=(0.3,), cautious=-1),
        About("Takes the place of `controller.initial_covariance`, for signals of unit power."),
    ] = 0.3
    effort: Annotated[
        Positive,
        Setting("log", 1e-6, 1, tuned=True, starts=(2e-5,), cautious=1),
        About("Takes the place of `controller.control_weight`, for the same signals."),
    ] = 2e-5
    caution: Annotated[
        Positive,
        Setting("log", 1e-3, 3, tuned=True, starts=(0.2,), cautious=1),
        About("What `effort` gains for each unit of that error's recent power."),
    ] = 0.2
    feedback: Annotated[
        Positive,
        Setting("log", 0.03, 30, tuned=True, starts=(1.5,)),
        About("Takes the place of `filter.gain`: it multiplies that error in the regressor."),
    ] = 1.5

    def build(self, context: Context) -> "Learned":
        from jbeam.blocks.controllers.learned import Learned

        return self.mirror(Learned, samples=context.tables.controller.model_samples())

    def implied(self, scenario: _Tables) -> dict[str, object]:
        values: dict[str, object] = {
            f"controller.{name}": value
            for name, value in _RECOVERY.items()
            if getattr(scenario.controller, name) is None
        }
        if scenario.actuator.ramp is None:
            values["actuator.ramp"] = float(f"{_RAMP_SAMPLES * scenario.sample_time:.6g}")
        if scenario.dc_blocker is None:
            values["dc_blocker.window"] = DCBlockerTable().window
        if scenario.supervisor is None:
            values["supervisor.surge"] = _SURGE
        if scenario.learning is None:
            values["learning"] = {}
        return values

    def problems(self, scenario: _Tables) -> Iterator[str]:
        if scenario.controller.takes_target and scenario.actuator.limit is None:
            yield 'target.kind = "learned" probes within actuator.limit, which is missing. Set it.'
