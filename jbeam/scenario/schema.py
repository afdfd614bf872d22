"""The whole scenario's tables, and how to find a key's declaration in them."""

import typing
from collections.abc import Iterator
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field
from pydantic.fields import FieldInfo

from jbeam import limits
from jbeam.scenario import control_tables as control
from jbeam.scenario import plant_tables as plants
from jbeam.scenario import signal_tables as signals
from jbeam.scenario.custom import Custom
from jbeam.scenario.fields import About, Count, Positive, Table, Whole
from jbeam.version import FORMAT_VERSION

T = TypeVar("T")
BY_KIND = Field(discriminator="kind")
DEFAULT_KINDS = {
    "plant": "cantilever",
    "disturbance": "tones",
    "filter": "gain",
    "controller": "rcac",
}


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


class Schema(Table):
    """The keys outside any table."""

    format_version: Annotated[Count, Field(le=FORMAT_VERSION), About("Of the file.")] = (
        FORMAT_VERSION
    )
    sample_time: Annotated[Positive, About("The controller's sample time.", "s", ("T_s",))]
    duration: Annotated[Positive, About("Length of a run.", "s")] = 20.0
    seed: Annotated[Whole, Field(ge=0, lt=2**32), About("Of all generated noise.")] = 0
    plant: Annotated[
        plants.CantileverTable
        | plants.StateSpaceTable
        | plants.MatricesTable
        | plants.TransferFunctionTable
        | plants.ModesTable
        | Custom,
        BY_KIND,
    ]
    disturbance: Annotated[
        signals.TonesTable
        | signals.StepsTable
        | signals.ChirpTable
        | signals.NoiseTable
        | signals.RecordedTable,
        BY_KIND,
    ]
    reference: signals.ReferenceTable | None = None
    sensor: signals.SensorTable = Field(default_factory=signals.SensorTable)
    actuator: signals.ActuatorTable = Field(default_factory=signals.ActuatorTable)
    filter: Annotated[
        control.GainTable | control.LowpassTable | control.EstimatorTable | Custom, BY_KIND
    ] = Field(default_factory=control.GainTable)
    controller: Annotated[
        control.RCACTable | control.FxLMSTable | control.LinearTable | Custom, BY_KIND
    ] = Field(default_factory=control.RCACTable)
    metrics: MetricsTable = Field(default_factory=MetricsTable)
    solver: SolverTable = Field(default_factory=SolverTable)


def table_kinds(table: str) -> dict[str | None, type[Table]]:
    """The classes of a top-level table by `kind`. It is empty for a key that is no table."""
    field = Schema.model_fields.get(table)
    options = (typing.get_args(field.annotation) or (field.annotation,)) if field else ()
    classes = [item for item in options if isinstance(item, type) and issubclass(item, Table)]
    return {_kind(item): item for item in classes}


def _kind(table: type[Table]) -> str | None:
    field = table.model_fields.get("kind")
    return typing.get_args(field.annotation)[0] if field else None


def table_class(table: str, values: dict[str, Any]) -> type[Table] | None:
    """The class that a table with these values is read by, if its kind is known."""
    kinds = table_kinds(table)
    kind = values.get("kind", DEFAULT_KINDS.get(table))
    return kinds.get(None) or (kinds.get(kind) if isinstance(kind, str) else None)


def all_fields() -> Iterator[tuple[str, str | None, FieldInfo]]:
    """The dotted key, the table's kind and the declaration of every key of every kind."""
    for name, field in Schema.model_fields.items():
        kinds = table_kinds(name)
        if not kinds:
            yield name, None, field
        for kind, table in kinds.items():
            for key, inner in table.model_fields.items():
                if not inner.exclude:
                    yield f"{name}.{key}", kind, inner


def marker(field: FieldInfo | None, kind: type[T]) -> T | None:
    """A declaration's `About`, `Setting` or `NamesFile`."""
    return (
        next((item for item in field.metadata if isinstance(item, kind)), None) if field else None
    )
