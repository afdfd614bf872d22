"""The kinds of `[controller]` table, and of RCAC's `[target]`."""

import dataclasses
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, NamedTuple

from pydantic import Field

from jbeam import limits
from jbeam.errors import InputError
from jbeam.scenario.fields import (
    ARRAY,
    FILE,
    About,
    Context,
    Count,
    Delay,
    Frequencies,
    KindTable,
    Matrix,
    NonNegative,
    Numbers,
    Order,
    Positive,
    Rows,
    Sign,
    Taps,
    Vector,
    check_taps,
    delay_capacity,
    listed,
)
from jbeam.settings import Setting

if TYPE_CHECKING:
    from jbeam.loop.loop import Loop

Start = Annotated[NonNegative, About("When the controller is switched on.", "s")]
# A long delay mostly repeats the phase of a short one, and does worse.
TunedDelay = Annotated[Delay, Setting("integer", 0, 24, tuned=True, prior=(0.5, 1))]
TunedSign = Annotated[Sign, Setting("sign", -1, 1, tuned=True)]


Model = Annotated[
    Taps | None,
    About(
        "The pulse response from u to the measurement that it was designed on, from k = 0. "
        "`tune` writes it. By default the scenario's plant gives it."
    ),
]
ModelTaps = Annotated[Count, Field(le=limits.MAX_DELAY)]
_RESONANT_KEYS = ("delay", "sign", "pole_radius", "frequency", "coupling")
_MATCHED_TAPS = 256


class TargetTable(KindTable):
    """Its `build` gives an `AbstractTargetDesign`."""

    section: ClassVar[str] = "target"
    needs_model: ClassVar[bool] = False
    ranges: ClassVar[dict[str, Setting]] = {}
    """Where the tuner looks for other tables' keys with this target, if not in their own ranges."""
    can_learn: ClassVar[bool] = False
    """Whether it takes its pulse response from a `[learning]` table's stage."""
    replaces: ClassVar[tuple[str, ...]] = ()
    """The dotted keys of other tables that its own keys take the place of."""

    def implied(self, scenario: Any) -> dict[str, object]:
        """The dotted values that it needs in other tables, where the scenario has none."""
        return {}


class ResonantTable(TargetTable):
    """The paper's delay and resonators. Its keys are in `[controller]`."""

    kind: Literal["resonant"] = "resonant"

    def build(self, context: Context) -> Any:
        from jbeam.blocks.controllers.resonators import Resonant

        rcac, (_, inputs, outputs) = context.tables.controller, context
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
    # A small z makes θ build the tone's model from u before it feeds z back: a gentle start.
    ranges: ClassVar = {
        "filter.gain": Setting(
            "log", 3e-3, 10, "filter_gain", True, starts=(0.15,), bold_starts=(0.7, 2.0)
        ),
        "controller.initial_covariance": Setting(
            "log", 1e-6, 1e3, "covariance", True, 0, (0.01, 0.2), (0.3, 10.0), cautious=-1
        ),
        "controller.control_weight": Setting(
            "log", 1e-7, 1e2, "control_weight", True, 0, (1e-4, 0.01, 1.0), (2e-5, 1e-2), cautious=1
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

    def build(self, context: Context) -> Any:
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

    def build(self, context: Context) -> Any:
        import numpy as np

        from jbeam.blocks.controllers.rational import Given

        check_taps("target.numerator", self.numerator, context)
        if np.any(self.numerator[0]) or not np.any(self.numerator):
            raise InputError(
                "target.numerator must start with 0, because an input cannot move the sample that "
                "it is computed from, and not be all zeros. List the coefficients of 1, 1/q, ..."
            )
        below = self.denominator or [1.0]
        if below[0] == 0 or (np.abs(np.roots(below)) > 1 + 1e-9).any():
            raise InputError(
                "target.denominator starts with 0 or has a pole outside the unit circle. List the "
                "coefficients of 1, 1/q, 1/q², ... of a stable filter."
            )
        return self.mirror(Given)


class Redesign(NamedTuple):
    """What a controller changes for imperfect rigs, before its settings are searched.

    Attributes:
        values: By dotted key.
        sizes: For each key that sizes the controller, the values that are worth a look.
        kept: The keys that are not to be tuned, because no rig of the search shows their worth.
        freed: Those that are to be tuned, though a user's value for them would stay.
        is_due: Whether the given settings lack a safeguard, so that no figure can speak for them.
    """

    values: dict[str, object]
    sizes: dict[str, list[int]]
    kept: tuple[str, ...] = ()
    freed: tuple[str, ...] = ()
    is_due: bool = False


class ControllerTable(KindTable):
    """Its `build` gives an `AbstractController`."""

    section: ClassVar[str] = "controller"
    takes_target: ClassVar[bool] = False
    needs_model: ClassVar[bool] = False
    """Whether it is designed on its key `model` whatever the target, so that a design holds it."""
    chosen_keys: ClassVar[tuple[str, ...]] = ()
    """The keys whose values its block's `discrete_choices` offers to the tuner."""
    scales_with_filter: ClassVar[bool] = True
    """Whether the ranges of its settings still hold when the tuner moves a built-in filter."""

    def model_samples(self) -> int:
        """The length of its key `model`, the pulse response that it may be designed on."""
        return 0

    def idle_keys(self, scenario: Any) -> tuple[str, ...]:
        """The dotted keys that have no effect with this controller, and so are not tuned."""
        return ()

    def searched(self, key: str, setting: Setting, scenario: Any) -> Setting:
        """The declaration of a dotted key, with the range that the tuner is to search here."""
        return setting

    def unset_value(self, key: str, block: Any) -> list[float] | None:
        """The numbers that a dotted key stands for while it is unset, if it is a list."""
        return None

    def redesign(
        self, scenario: Any, loop: "Loop", fixed: Collection[str], fade_within: float | None
    ) -> Redesign:
        """Choose the design that a robust tuning starts from.

        Args:
            scenario: All the tables.
            loop: Their loop.
            fixed: The dotted keys that must stay as they are.
            fade_within: The seconds that a gentle start may take, or None if none is wanted.

        Returns:
            The changes. By default there are none.
        """
        return Redesign({}, {})

    def doubts_on_a_rig(self) -> Iterator[str]:
        """What no simulation is long enough to show, and `export` warns of."""
        return iter(())

    def at_rest(self) -> dict[str, object]:
        """The dotted values that replace it by a controller which does nothing."""
        start = getattr(self, "start", None)
        return {"controller.kind": "linear", "controller.d": [[0.0]], "controller.start": start}


class RCACTable(ControllerTable):
    """Retrospective cost adaptive control."""

    takes_target: ClassVar[bool] = True
    chosen_keys: ClassVar = ("coupling",)

    kind: Literal["rcac"] = "rcac"
    start: Start = 2.5
    order: Annotated[
        Order,
        Setting("integer", 4, 40),
        About("Past inputs and errors in the control law.", "samples", ("l_c",)),
    ] = 20
    initial_covariance: Annotated[
        Positive,
        Setting("log", 1e-4, 1e4, "covariance", tuned=True, cautious=-1, prior=(3, 2.5)),
        About("P at the start, which sets how fast θ first moves.", "", ("p_0",)),
    ] = 1.0
    control_weight: Annotated[
        NonNegative | Annotated[list[NonNegative], Field(min_length=1)],
        Setting("log", 1e-7, 1.0, "control_weight", tuned=True, cautious=1),
        About("Weight in the cost of all inputs, or of each.", "", ("R_u",)),
    ] = 1.0
    delay: Annotated[
        TunedDelay,
        About("The target model's delay: one less than the paper's tables.", "samples", ("d_f",)),
    ] = 0
    sign: Annotated[TunedSign, About("The target model's sign, 1 or −1.", "", ("N",))] = -1
    pole_radius: Annotated[
        Positive,
        Field(le=1),
        Setting("complement", 0.3, 0.999, tuned=True, prior=(1, 1.6)),
        About("Radius of the target model's poles.", "", ("alpha_f",)),
    ] = 0.95
    frequency: Annotated[
        Frequencies | None,
        Setting("log", 0.2, 5, "tone", tuned=True),
        About("Of each resonator in the target model. By default the tones'.", "Hz", ("f_f",)),
    ] = None
    coupling: Annotated[
        Rows | None,
        About(
            "The target model's gain from each actuator (column) to each sensor (row). "
            "By default the identity, or all ones if their numbers differ."
        ),
    ] = None
    forgetting: Annotated[
        Annotated[float, Field(ge=0.9, le=1)] | None,
        Setting("complement", 0.95, 0.99999, tuned=True, cautious=1, prior=(1, 1.6)),
        About("Multiplies the past cost at every sample. By default off.", "", ("lambda",)),
    ] = None
    variable_forgetting: Annotated[
        NonNegative | None,
        Setting("log", 1e-4, 0.3, tuned=True, cautious=-1),
        About("Forgets faster while the error is unusually large, by this rate. By default off."),
    ] = None
    leakage: Annotated[
        Annotated[NonNegative, Field(le=1)] | None,
        Setting("log", 1e-4, 1.0, tuned=True),
        About("How much forgetting pulls θ back to its initial value. By default 1."),
    ] = None
    anti_windup: Annotated[
        NonNegative | None,
        Setting("log", 0.01, 10.0, tuned=True, restraining=1),
        About(
            "Raises R_u while a command meets its limit. At 1, a command that stays there costs as "
            "much as the disturbance. By default off."
        ),
    ] = None
    feedforward: Annotated[
        Positive | None,
        Setting("log", 1e-3, 1e3, tuned=True),
        About("Adds the measured disturbance, times this, to the regressor. By default off."),
    ] = None
    error_weight: Annotated[
        Positive | Annotated[list[Positive], Field(min_length=1)] | None,
        Setting("log", 1e-2, 1e2),
        About("Weight in the cost of every sensor's z, or of each. By default 1."),
    ] = None
    initial_coefficients: Annotated[
        Numbers | None,
        Setting("array"),
        About("θ at the start, in the order of the traces. By default zero.", "", ("theta_0",)),
    ] = None
    model_taps: Annotated[
        Annotated[ModelTaps, Field(ge=2)] | None,
        About(
            f"Length of a matched target. By default that of `model`, or {_MATCHED_TAPS}.",
            "samples",
        ),
    ] = None
    model: Model = None

    def build(self, context: Context) -> Any:
        from jbeam.blocks.controllers.rcac import RCAC

        tables, inputs, outputs = context
        width = inputs + outputs + (self.feedforward is not None)
        if (size := self.order * inputs * width) > limits.MAX_COEFFICIENTS:
            raise InputError(
                f"controller.order = {self.order} gives {size:,} coefficients for these actuators "
                f"and sensors, past the limit of {limits.MAX_COEFFICIENTS:,}. Lower it."
            )
        also = "" if self.feedforward is None else ", and feedforward,"
        lengths = {"control_weight": inputs, "error_weight": outputs, "initial_coefficients": size}
        for key, length in lengths.items():
            if isinstance(given := getattr(self, key), list) and len(given) != length:
                raise InputError(
                    f"controller.{key} has {len(given)} number(s), but order {self.order} with "
                    f"{inputs} actuator(s) and {outputs} sensor(s){also} needs {length}. "
                    "Correct it, or remove it."
                )
        target = (tables.target or ResonantTable()).build(context)
        weight = self.error_weight
        weights = [weight] * outputs if isinstance(weight, float) else weight
        return self.mirror(
            RCAC, target=target, inputs=inputs, outputs=outputs, error_weight=weights
        )

    def model_samples(self) -> int:
        return self.model_taps or max(len(self.model or ()) or _MATCHED_TAPS, 2)

    def idle_keys(self, scenario: Any) -> tuple[str, ...]:
        if _is_resonant(scenario):
            return ()
        return (*(f"controller.{key}" for key in _RESONANT_KEYS), *scenario.target.replaces)

    def searched(self, key: str, setting: Setting, scenario: Any) -> Setting:
        if key != "controller.delay" or setting.high is None:
            return setting
        # The target model has to cover the hardware's delays too.
        hardware = (scenario.sensor.delay or 0) + (scenario.actuator.delay or 0)
        return dataclasses.replace(setting, high=max(setting.high + hardware, self.delay))

    def unset_value(self, key: str, block: Any) -> list[float] | None:
        return {
            "controller.error_weight": [1.0] * block.outputs,
            "controller.initial_coefficients": [0.0] * block.size,
        }.get(key)

    def redesign(
        self, scenario: Any, loop: "Loop", fixed: Collection[str], fade_within: float | None
    ) -> Redesign:
        from jbeam.scenario import robust_rcac

        values = robust_rcac.changes(scenario, loop, fixed, fade_within)
        sizes = robust_rcac.sizes(scenario, loop, values, fixed)
        # What leakage costs shows only after millions of samples.
        kept: tuple[str, ...] = ("controller.leakage",)
        if loop.stationary:
            # On a rig that never changes, forgetting only costs attenuation.
            kept += ("controller.forgetting",)
        return Redesign(values, sizes, kept, is_due="controller.forgetting" in values)

    def doubts_on_a_rig(self) -> Iterator[str]:
        if self.forgetting in (None, 1):
            yield (
                "Without controller.forgetting, RCAC remembers every upset for good, and over days "
                "of running it can lose tens of decibels, above all in float32. "
                "jbeam tune --robust adds it."
            )

    def problems(self, scenario: Any) -> Iterator[str]:
        if _is_resonant(scenario) and not (self.frequency or scenario.disturbance.has_tones):
            yield (
                f"controller.frequency is missing, and {scenario.disturbance.kind} has no tone to "
                "take it from. Set it to the mode that you want to damp, which `jbeam inspect` "
                'lists, or set target.kind = "matched".'
            )


def _is_resonant(scenario: Any) -> bool:
    return scenario.target is None or scenario.target.kind == "resonant"


class FxLMSTable(ControllerTable):
    """Normalised filtered-x LMS. It measures the disturbance and has the true control path."""

    needs_model: ClassVar[bool] = True

    kind: Literal["fxlms"]
    start: Start = 2.5
    order: Annotated[
        Order, Setting("integer", 2, 64), About("Adapted weights an actuator.", "samples")
    ] = 20
    model_taps: Annotated[ModelTaps, About("Length of its model of the path.", "samples")] = 512
    step_size: Annotated[
        Positive, Setting("log", 1e-4, 1.0, tuned=True, cautious=-1), About("Normalised step size.")
    ] = 0.01
    leakage: Annotated[
        NonNegative,
        Setting("log", 1e-6, 1.0, tuned=True),
        About("Pulls the weights towards zero, relative to the step size."),
    ] = 0.0
    model: Model = None

    def build(self, context: Context) -> Any:
        from jbeam.blocks.controllers.fxlms import FxLMS

        return self.mirror(FxLMS)

    def model_samples(self) -> int:
        return self.model_taps

    def idle_keys(self, scenario: Any) -> tuple[str, ...]:
        return ("filter.gain",)  # Its normalised step makes it blind to the gain.


class LinearTable(ControllerTable):
    """A fixed discrete controller from z to u: a transfer function, or A, B, C and D."""

    kind: Literal["linear"]
    start: Start = 2.5
    file: Annotated[str | None, FILE, About("The MAT or NPZ file of the named variables.")] = None
    numerator: Annotated[Vector | None, ARRAY, About("In powers of 1/q. By default 1.")] = None
    denominator: Annotated[Vector | None, ARRAY, About("In powers of 1/q. By default 1.")] = None
    a: Annotated[Matrix | None, ARRAY, About("A.")] = None
    b: Annotated[Matrix | None, ARRAY, About("B.")] = None
    c: Annotated[Matrix | None, ARRAY, About("C.")] = None
    d: Annotated[Matrix | None, ARRAY, About("D. Alone, it is a static gain.")] = None
    sample_time: Annotated[
        Positive | None, About("The sample time that it was designed for, as a check.", "s")
    ] = None
    gain: Annotated[Positive, Setting("log", 1e-2, 1e2), About("Multiplies the controller.")] = 1.0
    sign: Annotated[TunedSign, About("Multiplies the controller, 1 or −1.")] = 1
    delay: Annotated[TunedDelay, About("Delays the controller's input.", "samples")] = 0

    def build(self, context: Context) -> Any:
        from jbeam.blocks.controllers.linear import LinearController, windup_gain
        from jbeam.scenario.models import controller_matrices

        matrices = controller_matrices(self, context.sample_time, context.inputs, context.outputs)
        capacity = delay_capacity(self.delay)
        windup = windup_gain(matrices.a, matrices.c)
        return self.mirror(
            LinearController, **matrices._asdict(), max_delay=capacity, windup=windup
        )
