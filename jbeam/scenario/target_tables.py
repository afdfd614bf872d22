"""The kinds of `[target]` table whose model is known before a run."""

from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import Field

from jbeam.errors import InputError
from jbeam.scenario.control_tables import TargetTable
from jbeam.scenario.fields import (
    About,
    Context,
    Numbers,
    Positive,
    Taps,
    check_taps,
    delay_capacity,
    listed,
)
from jbeam.settings import Setting

if TYPE_CHECKING:
    from jbeam.blocks.controllers.rational import Given, Matched
    from jbeam.blocks.controllers.resonators import Resonant

# A pole on the unit circle may be computed this far outside it.
_POLE_ROUNDING = 1e-9


class ResonantTable(TargetTable):
    """The paper's delay and resonators. Its keys are in `[controller]`."""

    kind: Literal["resonant"] = "resonant"

    def build(self, context: Context) -> "Resonant":
        from jbeam.blocks.controllers.resonators import Resonant

        tables, inputs, outputs = context
        rcac = tables.controller
        if rcac.coupling and (len(rcac.coupling), len(rcac.coupling[0])) != (outputs, inputs):
            raise InputError(
                f"controller.coupling needs {outputs} row(s), one a sensor, of {inputs} number(s), "
                "one an actuator."
            )
        capacity = delay_capacity(rcac.delay)
        return rcac.mirror(Resonant, frequency=listed(rcac.frequency), max_delay=capacity)


class MatchedTable(TargetTable):
    """The loop's own pulse response from u to z, cut short by a decay. It needs no frequency."""

    needs_model: ClassVar[bool] = True
    can_learn: ClassVar[bool] = True
    # With a small filter gain, θ builds its model of the tone from u before it feeds z back,
    # which makes for a gentle start.
    ranges: ClassVar = {
        "filter.gain": Setting(
            "log", 3e-3, 10, "filter_gain", tuned=True, starts=(0.15,), bold_starts=(0.7, 2.0)
        ),
        "controller.initial_covariance": Setting(
            "log",
            1e-6,
            1e3,
            "covariance",
            tuned=True,
            starts=(0.01, 0.2),
            bold_starts=(0.3, 10.0),
            cautious=-1,
        ),
        "controller.control_weight": Setting(
            "log",
            1e-7,
            1e2,
            "control_weight",
            tuned=True,
            starts=(1e-4, 0.01, 1.0),
            bold_starts=(2e-5, 1e-2),
            cautious=1,
        ),
    }

    kind: Literal["matched"]
    decay: Annotated[
        Positive,
        Field(le=1),
        Setting(
            "complement",
            0.7,
            0.999,
            tuned=True,
            starts=(0.94, 0.98, 0.995),
            bold_starts=(0.98, 0.995),
        ),
        About("Sample k of the response is multiplied by decay^k.", "", ("rho",)),
    ] = 0.97
    gain: Annotated[
        Positive,
        Setting("log", 0.3, 30, "target_gain", tuned=True, starts=(2.5,), bold_starts=(1.5,)),
        About("Multiplies the target model."),
    ] = 1.0

    def build(self, context: Context) -> "Matched":
        from jbeam.blocks.controllers.rational import Matched

        return self.mirror(Matched, samples=context.tables.controller.model_samples())


class CoefficientsTable(TargetTable):
    """An FIR or IIR target model of your own, from u to z, in powers of 1/q."""

    kind: Literal["coefficients"]
    numerator: Annotated[
        Taps,
        Setting("array", fixed=1),
        About("Numbers, or matrices with a row for each sensor. The first is zero."),
    ]
    denominator: Annotated[Numbers | None, About("Common to all channels. By default 1.")] = None

    def build(self, context: Context) -> "Given":
        import numpy as np

        from jbeam.blocks.controllers.rational import Given

        check_taps("target.numerator", self.numerator, context)
        if np.any(self.numerator[0]) or not np.any(self.numerator):
            raise InputError(
                "target.numerator must start with 0, because an input cannot move the sample that "
                "it is computed from, and not be all zeros. List the coefficients of 1, 1/q, ..."
            )
        denominator = self.denominator or [1.0]
        if denominator[0] == 0 or (np.abs(np.roots(denominator)) > 1 + _POLE_ROUNDING).any():
            raise InputError(
                "target.denominator starts with 0 or has a pole outside the unit circle. List the "
                "coefficients of 1, 1/q, 1/q², ... of a stable filter."
            )
        return self.mirror(Given)
