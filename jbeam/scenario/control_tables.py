"""The kinds of `[filter]` and `[controller]` table."""

from typing import Annotated, Literal

from pydantic import Field

from jbeam import limits
from jbeam.scenario.fields import (
    ARRAY,
    FILE,
    About,
    Count,
    Delay,
    Frequencies,
    Matrix,
    NonNegative,
    Order,
    Positive,
    Rows,
    Sign,
    Table,
    Vector,
)
from jbeam.settings import Setting

FilterGain = Annotated[
    Positive, Setting("log", 0.01, 30, "filter_gain", tuned=True), About("Gain.", "", ("K_g",))
]
Start = Annotated[NonNegative, About("When the controller is switched on.", "s")]
TunedDelay = Annotated[Delay, Setting("integer", 0, 24, tuned=True)]
TunedSign = Annotated[Sign, Setting("sign", -1, 1, tuned=True)]


class GainTable(Table):
    """z = gain · (r − y)."""

    kind: Literal["gain"] = "gain"
    gain: FilterGain = 1.0


class LowpassTable(Table):
    """A second-order low-pass filter."""

    kind: Literal["lowpass"]
    gain: FilterGain = 1.0
    cutoff: Annotated[
        Positive,
        Setting("log", 0.01, 0.499, "sample_rate", tuned=True),
        About("Natural frequency.", "Hz", ("omega_lp",)),
    ]
    damping: Annotated[
        Positive,
        Field(lt=1),
        Setting("log", 0.03, 0.99, tuned=True),
        About("Damping ratio.", "", ("zeta_lp",)),
    ] = 0.8


class EstimatorTable(Table):
    """Estimates displacement from acceleration."""

    kind: Literal["estimator"]
    gain: FilterGain = 1.0
    window: Annotated[
        Positive,
        Setting("log", 0.3, 300, tuned=True),
        About("Length of the high-pass filters' average.", "samples", ("nu_hp",)),
    ] = 20.0


class RCACTable(Table):
    """Retrospective cost adaptive control."""

    kind: Literal["rcac"] = "rcac"
    start: Start = 2.5
    order: Annotated[
        Order,
        Setting("integer", 4, 40),
        About("Past inputs and errors in the control law.", "samples", ("l_c",)),
    ] = 20
    initial_covariance: Annotated[
        Positive,
        Setting("log", 1e-4, 1e4, "covariance", tuned=True),
        About("P at the start, which sets how fast θ first moves.", "", ("p_0",)),
    ] = 1.0
    control_weight: Annotated[
        NonNegative,
        Setting("log", 1e-7, 1.0, "control_weight", tuned=True),
        About("Weight of the input in the cost.", "", ("R_u",)),
    ] = 1.0
    delay: Annotated[
        TunedDelay,
        About("The target model's delay: one less than the paper's tables.", "samples", ("d_f",)),
    ] = 0
    sign: Annotated[TunedSign, About("The target model's sign, 1 or −1.", "", ("N",))] = -1
    pole_radius: Annotated[
        Positive,
        Field(le=1),
        Setting("complement", 0.3, 0.999, tuned=True),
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
        Setting("complement", 0.95, 0.99999, tuned=True),
        About("Multiplies the past cost at every sample. By default off.", "", ("lambda",)),
    ] = None


class FxLMSTable(Table):
    """Normalised filtered-x LMS. It measures the disturbance and has the true control path."""

    kind: Literal["fxlms"]
    start: Start = 2.5
    order: Annotated[
        Order, Setting("integer", 2, 64), About("Adapted weights an actuator.", "samples")
    ] = 20
    model_taps: Annotated[
        Count, Field(le=limits.MAX_DELAY), About("Length of its model of the path.", "samples")
    ] = 512
    step_size: Annotated[
        Positive, Setting("log", 1e-4, 1.0, tuned=True), About("Normalised step size.")
    ] = 0.01
    leakage: Annotated[
        NonNegative,
        Setting("log", 1e-6, 1.0, tuned=True),
        About("Pulls the weights towards zero, relative to the step size."),
    ] = 0.0


class LinearTable(Table):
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
