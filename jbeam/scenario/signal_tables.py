"""The `[disturbance]`, `[reference]`, `[sensor]` and `[actuator]` tables."""

from typing import Annotated, Literal

from pydantic import Field

from jbeam import limits
from jbeam.scenario.fields import (
    FILE,
    PHYSICAL,
    About,
    Count,
    Delay,
    Frequencies,
    NonNegative,
    Numbers,
    Positive,
    Rows,
    Table,
)
from jbeam.settings import Setting

Amplitude = Annotated[Positive, PHYSICAL, About("Amplitude.", "N")]
Column = Annotated[
    str | Count | None, About("The recording's column, channel or variable, if it has several.")
]
RecordingSampleTime = Annotated[
    Positive | None, About("The recording's sample time, if the file does not give it.", "s")
]


class TonesTable(Table):
    """A sum of sines."""

    kind: Literal["tones"] = "tones"
    frequency: Annotated[Frequencies, PHYSICAL, About("Of each tone.", "Hz", ("f_dist",))]
    amplitude: Annotated[
        NonNegative | list[NonNegative], PHYSICAL, About("Of all tones, or of each.", "N")
    ] = 1.0
    phase: Annotated[float | Numbers | None, About("At t = 0. By default zero.", "rad")] = None


class StepsTable(Table):
    """One sine whose frequency jumps, with no jump in phase."""

    kind: Literal["steps"]
    frequency: Annotated[
        list[Positive],
        Field(min_length=2, max_length=limits.MAX_TONES),
        PHYSICAL,
        About("In turn.", "Hz"),
    ]
    times: Annotated[list[Positive], About("Of the jumps: one fewer than frequencies.", "s")]
    amplitude: Amplitude = 1.0


class ChirpTable(Table):
    """One sine whose frequency moves linearly."""

    kind: Literal["chirp"]
    frequency: Annotated[
        list[Positive], Field(min_length=2, max_length=2), PHYSICAL, About("From and to.", "Hz")
    ]
    times: Annotated[
        Annotated[list[NonNegative], Field(min_length=2, max_length=2)] | None,
        About("When the move begins and ends. By default the whole run.", "s"),
    ] = None
    amplitude: Amplitude = 1.0


class NoiseTable(Table):
    """Gaussian white noise from the scenario's `seed`, held over each sample."""

    kind: Literal["noise"]
    rms: Annotated[Positive, PHYSICAL, About("Standard deviation.", "N")] = 1.0


class RecordedTable(Table):
    """A recorded signal, interpolated between its samples."""

    kind: Literal["recorded"]
    file: Annotated[str, FILE, About("The CSV, WAV, MAT or NPZ file.")]
    column: Column = None
    sample_time: RecordingSampleTime = None
    scale: Annotated[float, PHYSICAL, About("Multiplies the recording.")] = 1.0


class ReferenceTable(Table):
    """A displacement to follow. Attenuation is then judged on the error from it."""

    offset: Annotated[float, Setting("linear"), About("The constant part.", "m")] = 0.0
    amplitude: Annotated[NonNegative, PHYSICAL, About("Of a sine on top of it.", "m")] = 0.0
    frequency: Annotated[NonNegative, PHYSICAL, About("Of that sine.", "Hz")] = 0.0


class SensorTable(Table):
    """The measurement chain. Noise and bias are in the measurement's unit."""

    measures: Annotated[
        Literal["displacement", "velocity", "acceleration"],
        About("The plant's output as it is, or its first or second derivative."),
    ] = "displacement"
    anti_alias_cutoff: Annotated[
        Positive | None,
        Setting("log", 0.1, 0.5, "sample_rate"),
        About("Adds an analogue Butterworth filter before the sampler.", "Hz"),
    ] = None
    anti_alias_order: Annotated[Count, Field(le=8), About("That filter's order.")] = 4
    noise: Annotated[
        NonNegative | None, PHYSICAL, About("RMS of white noise from the scenario's `seed`.")
    ] = None
    noise_file: Annotated[str | None, FILE, About("A recording of noise to add.")] = None
    noise_column: Column = None
    noise_sample_time: RecordingSampleTime = None
    bias: Annotated[
        float | Numbers | None, Setting("linear"), About("Of all sensors, or of each.")
    ] = None
    delay: Annotated[Delay | None, About("Delays the measurement.", "samples")] = None


class ActuatorTable(Table):
    """Saturation."""

    limit: Annotated[
        Positive | Numbers | Rows | None,
        PHYSICAL,
        About(
            "A magnitude, `[low, high]`, or one such pair for each actuator. By default none.",
            "N",
            ("u_max", "u_min"),
        ),
    ] = None
