"""The tables that build no block: the metrics, the rig's uncertainty and the solver."""

from typing import Annotated, Literal

from pydantic import Field

from jbeam import limits
from jbeam.scenario.fields import About, Count, Positive, Table

Tolerance = Annotated[float, Field(ge=0, lt=1)] | None


class MetricsTable(Table):
    """How a run is judged."""

    window: Annotated[
        Positive, About("The end of the run that attenuation is taken over.", "s")
    ] = 0.5
    measure: Annotated[
        Literal["peak", "rms"] | None,
        About(
            "What status, sustained attenuation and tuning go by. By default `peak` for "
            "steady tones without sensor noise, and `rms` otherwise."
        ),
    ] = None
    signal: Annotated[
        Literal["displacement", "measurement"],
        About("The plant's judged output, between samples too, or the samples with their noise."),
    ] = "displacement"


class UncertaintyTable(Table):
    """How far the true rig may be from this model, as `jbeam identify` measured it.

    Each is the half-width of a range, as a share of the value: 0.05 is ±5%.
    """

    stiffness: Annotated[Tolerance, About("Twice that of the modes' frequencies.")] = None
    damping: Annotated[Tolerance, About("Of the modes' damping ratios.")] = None
    gain: Annotated[Tolerance, About("Of the response from the actuators to the sensors.")] = None


class SolverTable(Table):
    """How the plant is advanced."""

    method: Annotated[
        Literal["auto", "interval"],
        About("`auto` uses transition matrices for a linear plant. `interval` never does."),
    ] = "auto"
    steps: Annotated[
        Annotated[Count, Field(le=limits.MAX_SOLVER_STEPS)] | None,
        About("Solver steps a sample on the per-interval path. By default from the fastest mode."),
    ] = None
    precision: Annotated[
        Literal["float64", "float32"], About("`float32` is for GPUs that are slow in float64.")
    ] = "float64"
