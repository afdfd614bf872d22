"""The whole scenario's tables, and how to find a key's declaration in them."""

import typing
from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import Field, PlainSerializer, PlainValidator, SerializationInfo, ValidationInfo
from pydantic.fields import FieldInfo
from pydantic_core import PydanticCustomError

# Importing a table's module adds its kinds. The reference and the tuner list the kinds in the order
# in which they were added, so these imports are not sorted.
# isort: off
from jbeam.scenario import (  # noqa: F401
    beam_table,
    rcac_table,
    fxlms_table,
    linear_table,
    harmonic_table,
    custom,
    event_table,
    filter_tables,
    hardware_tables,
    learning_tables,
    model_tables,
    signal_tables,
    stage_tables,
)

# isort: on
from jbeam.scenario.fields import KINDS, About, Count, KindTable, Positive, Table, Whole
from jbeam.scenario.run_tables import MetricsTable, SolverTable, UncertaintyTable
from jbeam.version import FORMAT_VERSION

DEFAULT_KINDS = {
    "plant": "cantilever",
    "disturbance": "tones",
    "filter": "gain",
    "controller": "rcac",
    "target": "resonant",
    "error_stage": "python",
    "command_stage": "python",
}


def _by_kind(values: object, info: ValidationInfo) -> Table:
    """Validate a table as the class that its `kind` names."""
    section = str(info.field_name)
    if not isinstance(values, dict):
        raise PydanticCustomError("model_type", "must be a table")
    table = table_class(section, values)
    if table is None:
        raise PydanticCustomError("unknown_kind", "is not known")
    return table.model_validate({"kind": DEFAULT_KINDS[section], **values})


def _dumped(table: KindTable, info: SerializationInfo) -> dict[str, Any]:
    return table.model_dump(exclude_none=info.exclude_none)


Kind = Annotated[Any, PlainValidator(_by_kind), PlainSerializer(_dumped)]
"""A `KindTable` of the class that its `kind` names. Kinds can be added, so no union lists them."""


class Schema(Table):
    """The keys outside any table."""

    format_version: Annotated[Count, Field(le=FORMAT_VERSION), About("Of the file.")] = (
        FORMAT_VERSION
    )
    sample_time: Annotated[Positive, About("The controller's sample time.", "s", ("T_s",))]
    duration: Annotated[Positive, About("Length of a run.", "s")] = 20.0
    seed: Annotated[Whole, Field(ge=0, lt=2**32), About("Of all generated noise.")] = 0
    plant: Kind
    disturbance: Kind
    reference: signal_tables.ReferenceTable | None = None
    sensor: hardware_tables.SensorTable = Field(default_factory=hardware_tables.SensorTable)
    actuator: hardware_tables.ActuatorTable = Field(default_factory=hardware_tables.ActuatorTable)
    virtual_sensor: stage_tables.VirtualSensorTable | None = None
    guard: stage_tables.GuardTable | None = None
    dc_blocker: stage_tables.DCBlockerTable | None = None
    error_stage: Kind | None = None
    filter: Kind = Field(default_factory=filter_tables.GainTable)
    supervisor: stage_tables.SupervisorTable | None = None
    learning: learning_tables.LearningTable | None = None
    controller: Kind = Field(default_factory=rcac_table.RCACTable)
    target: Kind | None = None
    command_stage: Kind | None = None
    schedule: stage_tables.ScheduleTable | None = None
    events: event_table.EventsTable | None = None
    uncertainty: UncertaintyTable | None = None
    metrics: MetricsTable = Field(default_factory=MetricsTable)
    solver: SolverTable = Field(default_factory=SolverTable)


def table_kinds(table: str) -> dict[str | None, type[Table]]:
    """The classes of a top-level table by `kind`.

    A table without kinds has its one class under None. A key that is no table has none.
    """
    if table in KINDS:
        # A user's own class comes last.
        return dict(sorted(KINDS[table].items(), key=lambda item: item[0] == "python"))
    field = Schema.model_fields.get(table)
    if field is None:
        return {}
    options = typing.get_args(field.annotation) or (field.annotation,)
    classes = [item for item in options if isinstance(item, type) and issubclass(item, Table)]
    return {None: classes[0]} if classes else {}


def table_class(table: str, values: dict[str, Any]) -> type[Table] | None:
    """The class that a table with these values is read by, if its kind is known."""
    kinds = table_kinds(table)
    if None in kinds:
        return kinds[None]
    kind = values.get("kind", DEFAULT_KINDS.get(table))
    return kinds.get(kind) if isinstance(kind, str) else None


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
