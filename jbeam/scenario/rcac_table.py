"""The `[controller]` table of RCAC."""

import dataclasses
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Protocol, cast

from pydantic import Field

from jbeam import limits
from jbeam.errors import InputError
from jbeam.scenario.control_tables import (
    ControllerTable,
    Model,
    ModelTaps,
    Redesign,
    Start,
    TargetTable,
    TunedDelay,
    TunedSign,
)
from jbeam.scenario.fields import (
    About,
    Context,
    Frequencies,
    NonNegative,
    Numbers,
    Order,
    Positive,
    Rows,
)
from jbeam.scenario.hardware_tables import ActuatorTable, SensorTable
from jbeam.scenario.target_tables import ResonantTable
from jbeam.settings import Setting

if TYPE_CHECKING:
    from jbeam.blocks.controllers.base import AbstractController
    from jbeam.blocks.controllers.rcac import RCAC
    from jbeam.loop.loop import Loop

# Only the resonant target model reads these keys.
_RESONANT_KEYS = ("delay", "sign", "pole_radius", "frequency", "coupling")
# A matched target has so many taps, unless the scenario gives a length or a model.
_MATCHED_TAPS = 256


class _Disturbance(Protocol):
    kind: str
    has_tones: bool


class _Tables(Protocol):
    """What this table reads of the scenario."""

    disturbance: _Disturbance
    sensor: SensorTable
    actuator: ActuatorTable
    controller: "RCACTable"
    target: TargetTable | None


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

    def build(self, context: Context) -> "RCAC":
        from jbeam.blocks.controllers.rcac import RCAC

        tables, inputs, outputs = context
        self._check_sizes(inputs, outputs)
        target = (tables.target or ResonantTable()).build(context)
        weight = self.error_weight
        weights = [weight] * outputs if isinstance(weight, float) else weight
        return self.mirror(
            RCAC, target=target, inputs=inputs, outputs=outputs, error_weight=weights
        )

    def _check_sizes(self, inputs: int, outputs: int) -> None:
        """Refuse too many coefficients, and lists that do not fit the numbers of channels."""
        signals = inputs + outputs + (self.feedforward is not None)
        if (size := self.order * inputs * signals) > limits.MAX_COEFFICIENTS:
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

    def model_samples(self) -> int:
        return self.model_taps or max(len(self.model or ()) or _MATCHED_TAPS, 2)

    def idle_keys(self, scenario: _Tables) -> tuple[str, ...]:
        if scenario.target is None or _is_resonant(scenario):
            return ()
        resonant_keys = [f"controller.{key}" for key in _RESONANT_KEYS]
        return (*resonant_keys, *scenario.target.replaces)

    def searched(self, key: str, setting: Setting, scenario: _Tables) -> Setting:
        if key != "controller.delay" or setting.high is None:
            return setting
        # The target model has to cover the hardware's delays too.
        hardware = (scenario.sensor.delay or 0) + (scenario.actuator.delay or 0)
        return dataclasses.replace(setting, high=max(setting.high + hardware, self.delay))

    def unset_value(self, key: str, block: "AbstractController") -> list[float] | None:
        rcac = cast("RCAC", block)
        return {
            "controller.error_weight": [1.0] * rcac.outputs,
            "controller.initial_coefficients": [0.0] * rcac.size,
        }.get(key)

    def redesign(
        self, scenario: _Tables, loop: "Loop", fixed: Collection[str], fade_within: float | None
    ) -> Redesign:
        from jbeam.scenario import robust_rcac

        return robust_rcac.design(scenario, loop, fixed, fade_within)

    def doubts_on_a_rig(self) -> Iterator[str]:
        if self.forgetting in (None, 1):
            yield (
                "Without controller.forgetting, RCAC remembers every upset for good, and over days "
                "of running it can lose tens of decibels, above all in float32. "
                "jbeam tune --robust adds it."
            )

    def problems(self, scenario: _Tables) -> Iterator[str]:
        if _is_resonant(scenario) and not (self.frequency or scenario.disturbance.has_tones):
            yield (
                f"controller.frequency is missing, and {scenario.disturbance.kind} has no tone to "
                "take it from. Set it to the mode that you want to damp, which `jbeam inspect` "
                'lists, or set target.kind = "matched".'
            )


def _is_resonant(scenario: _Tables) -> bool:
    return scenario.target is None or isinstance(scenario.target, ResonantTable)
