"""Plants from the tables that name M, C and K matrices or a table of modes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

import numpy as np

from jbeam import limits
from jbeam.blocks.plants.modal import ModalStructure
from jbeam.errors import InputError, warn
from jbeam.models.caching import cached
from jbeam.models.normal_modes import modal_damping, normal_modes, supports, symmetric
from jbeam.models.plants import Wording, check_modes
from jbeam.readers.modes import read_modes
from jbeam.scenario.arrays.sources import Keys, Source, blaming, field_of

# Each degree of freedom takes two states.
_MOST_FREEDOMS = limits.MAX_STATES // 2
# Variables with such names may hold the damping matrix.
_DAMPING_NAMES = r"[CDB]\w{0,3}|(?i:damp.*)"

_read_modes = cached(read_modes)


class _ModalTable(Keys, Protocol):
    """The keys that both kinds of table have."""

    mass_scale: float
    damping_scale: float
    stiffness_scale: float


class _MatricesTable(_ModalTable, Protocol):
    mass_damping: float
    stiffness_damping: float
    damping_ratio: float


class _ModesTable(_ModalTable, Protocol):
    file: str
    frequency_unit: Literal["Hz", "rad/s"] | None
    damping_unit: Literal["ratio", "percent"] | None


class _Places(NamedTuple):
    """The rows of the mode shapes at which each role acts. The fields begin the keys' names."""

    actuator: list[int]
    disturbance: list[int]
    sensor: list[int]
    performance: list[int]

    @property
    def forced(self) -> list[int]:
        return self.actuator + self.disturbance


@cached
def matrices_plant(table: _MatricesTable) -> ModalStructure:
    """The modes of the matrices that a `MatricesTable` names."""
    source = Source("plant", table)
    mass, stiffness, damping, labels = _matrices(source)
    places = _places(source, table, "dof", len(mass), "degrees of freedom", labels)
    omega, shapes = normal_modes(
        mass, stiffness, source.describe("mass"), source.describe("stiffness")
    )
    is_fixed = supports(mass, stiffness)
    for role, rows in places._asdict().items():
        if is_fixed[rows].any():
            key = f"{role}_dof"
            raise InputError(
                f"plant.{key} = {getattr(table, key)} is at a support, which cannot move. "
                "Degrees of freedom count from 1, and the supports count too."
            )
    is_massless = np.diag(mass) == 0
    if is_massless[places.forced].any() and is_massless[places.sensor + places.performance].any():
        warn(
            f"{source.describe('mass')} is zero both where a force acts and where the motion is "
            "read. The deflection between the two that moves no mass is left out. Add small masses."
        )
    kept = source.kept_modes(len(omega))
    omega, shapes = omega[:kept], shapes[:, :kept]
    added = table.mass_damping + (2 * table.damping_ratio + table.stiffness_damping * omega) * omega
    modal = modal_damping(shapes, damping, added)
    at_places = [shapes[rows] for rows in places]
    return _structure(source, table, "dof", omega, modal, at_places)


def _matrices(source: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """M, K and C, with any labels of their freedoms.

    A matrix that is given as a list of entries leaves out its rows of zeros. Its rows have labels,
    by which the matrices are lined up.
    """
    keys = ["mass", "stiffness"]
    if source.names_a_file("damping"):
        keys.append("damping")
    found = {key: source.square(key, _MOST_FREEDOMS) for key in keys}
    labels = sorted({label for key in keys for label in source.labels[key]}, key=_label_order)
    if len({"/" in label for label in labels}) > 1:
        raise InputError("plant: one matrix lists nodes, and another rows. Export them alike.")
    row_of = {label: row for row, label in enumerate(labels)}
    dense_sizes = [len(found[key]) for key in ("mass", "stiffness") if not source.labels[key]]
    size = max([len(labels), *dense_sizes])
    for key in keys:
        rows = [row_of[label] for label in source.labels[key]]
        if rows:
            whole = np.zeros((size, size))
            whole[np.ix_(rows, rows)] = found[key]
            found[key] = symmetric(whole, source.describe(key), may_be_triangle=True)
        elif key != "damping":
            found[key] = symmetric(found[key], source.describe(key), may_be_triangle=False)
    if found["stiffness"].shape != found["mass"].shape:
        rule = f"be as large as {source.describe('mass')}"
        raise source.misfit("stiffness", found["stiffness"], rule)
    if not source.labels.get("damping"):
        # A longer name, such as Cass beside Mass, would be no more than a guess.
        usual = [name for name in source.siblings("mass", "M", "C") if len(field_of(name)) == 1]
        found["damping"] = source.optional("damping", (size, size), [*usual, "C"], _DAMPING_NAMES)
    return found["mass"], found["stiffness"], found["damping"], labels


def _label_order(label: str) -> tuple[int, ...]:
    # Abaqus gives negative numbers to the nodes that it adds. They come after the user's.
    is_added = label[0] == "-"
    return is_added, *(abs(int(part)) for part in label.split("/"))


@cached
def modes_plant(table: _ModesTable) -> ModalStructure:
    """The modes in the file that a `ModesTable` names, lowest first."""
    source = Source("plant", table)
    with blaming("plant.file"):
        modes = _read_modes(Path(table.file), table.frequency_unit, table.damping_unit)
    kept = np.argsort(modes.frequency, kind="stable")[: source.kept_modes(len(modes.frequency))]
    places = _places(source, table, "point", len(modes.point_names), "points", modes.point_names)
    omega = 2 * np.pi * modes.frequency[kept]
    damping = 2 * modes.damping_ratio[kept] * omega
    at_places = [modes.shapes[rows][:, kept] for rows in places]
    return _structure(source, table, "point", omega, damping, at_places)


def point_names(table: _ModesTable, key: str) -> list[str]:
    """The names of the points at a key, also of those that it gives by number."""
    names = _read_modes(Path(table.file), table.frequency_unit, table.damping_unit).point_names
    return [names[row] for row in Source("plant", table).indices(key, len(names), "points", names)]


def _places(
    source: Source, table: _ModalTable, suffix: str, count: int, things: str, names: Sequence[str]
) -> _Places:
    """Read each role's key, such as `sensor_dof`. By default the sensors' places are judged."""
    actuator, disturbance, sensor = (
        source.indices(f"{role}_{suffix}", count, things, names)
        for role in ("actuator", "disturbance", "sensor")
    )
    judged_key = f"performance_{suffix}"
    if not getattr(table, judged_key):
        return _Places(actuator, disturbance, sensor, performance=sensor)
    return _Places(actuator, disturbance, sensor, source.indices(judged_key, count, things, names))


def _structure(
    source: Source,
    table: _ModalTable,
    suffix: str,
    omega: np.ndarray,
    damping: np.ndarray,
    at_places: list[np.ndarray],
) -> ModalStructure:
    """Check the modes and make the block. `at_places` has the shapes at each field of `_Places`."""
    at_actuators, at_disturbance, sensed, judged = at_places
    forced = np.vstack([at_actuators, at_disturbance])
    wording = Wording(
        source.subject,
        f"plant.actuator_{suffix}",
        f"plant.disturbance_{suffix}",
        "Check the sign of the damping.",
    )
    check_modes(omega, damping, [forced, sensed, judged], wording)
    scales = map(np.asarray, (table.mass_scale, table.damping_scale, table.stiffness_scale))
    return ModalStructure(omega, damping, forced, sensed, judged, *scales)  # type: ignore[arg-type]
