"""Plants from the tables that name M, C and K matrices or a table of modes."""

from pathlib import Path
from typing import Any

import numpy as np

from jbeam import limits
from jbeam.blocks.plants.modal import ModalStructure
from jbeam.errors import InputError
from jbeam.models.caching import cached
from jbeam.models.normal_modes import modal_damping, normal_modes, supports, symmetric
from jbeam.models.plants import Wording, check_modes
from jbeam.readers.modes import read_modes
from jbeam.readers.variables import warn
from jbeam.scenario.arrays.sources import Source, blaming

_ROLES = ("actuator", "disturbance", "sensor", "performance")
_read_modes = cached(read_modes)


@cached
def matrices_plant(table: Any) -> ModalStructure:
    source = Source("plant", table)
    mass, stiffness, damping, labels = _matrices(source)
    keys = [f"{role}_dof" for role in _ROLES if getattr(table, f"{role}_dof")]
    places = [source.indices(key, len(mass), "degrees of freedom", labels) for key in keys]
    omega, shapes = normal_modes(mass, stiffness, *map(source.describe, ("mass", "stiffness")))
    fixed, massless = supports(mass, stiffness), np.diag(mass) == 0
    for key, rows in zip(keys, places, strict=True):
        if fixed[rows].any():
            raise InputError(
                f"plant.{key} = {getattr(table, key)} is at a support, which cannot move. "
                "Degrees of freedom count from 1, and the supports count too."
            )
    if massless[places[0] + places[1]].any() and massless[places[2] + places[-1]].any():
        warn(
            f"{source.describe('mass')} is zero both where a force acts and where the motion is "
            "read. The deflection between the two that moves no mass is left out. Add small masses."
        )
    kept = source.kept_modes(len(omega))
    omega, shapes = omega[:kept], shapes[:, :kept]
    added = table.mass_damping + (2 * table.damping_ratio + table.stiffness_damping * omega) * omega
    modal = modal_damping(shapes, damping, added)
    return _structure(source, omega, modal, [shapes[rows] for rows in places], "dof")


def _matrices(source: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """M, K and C, with any names of their freedoms. A list of entries leaves out rows of zeros."""
    keys = ["mass", "stiffness", *["damping"] * source.names_a_file("damping")]
    found = {key: source.square(key, limits.MAX_STATES // 2) for key in keys}
    labels = sorted(
        {label for key in keys for label in source.labels[key]},
        # Abaqus gives negative numbers to the nodes that it adds. They come after the user's.
        key=lambda label: (label[0] == "-", *(abs(int(part)) for part in label.split("/"))),
    )
    if len({"/" in label for label in labels}) > 1:
        raise InputError("plant: one matrix lists nodes, and another rows. Export them alike.")
    rows = {label: row for row, label in enumerate(labels)}
    size = max([len(labels), *(len(found[key]) for key in keys[:2] if not source.labels[key])])
    for key in keys:
        if own := [rows[label] for label in source.labels[key]]:
            entries, found[key] = found[key], np.zeros((size, size))
            found[key][np.ix_(own, own)] = entries
        if own or key != "damping":
            found[key] = symmetric(found[key], source.describe(key), may_be_triangle=bool(own))
    if found["stiffness"].shape != found["mass"].shape:
        rule = f"be as large as {source.describe('mass')}"
        raise source.misfit("stiffness", found["stiffness"], rule)
    if not source.labels.get("damping"):
        usual = source.sibling("mass", "M", "C", alone=True)
        likely = r"[CDB]\w{0,3}|(?i:damp.*)"
        found["damping"] = source.optional("damping", (size, size), [*usual, "C"], likely)
    return found["mass"], found["stiffness"], found["damping"], labels


@cached
def modes_plant(table: Any) -> ModalStructure:
    source = Source("plant", table)
    with blaming("plant.file"):
        modes = _read_modes(Path(table.file), table.frequency_unit, table.damping_unit)
    kept = np.argsort(modes.frequency, kind="stable")[: source.kept_modes(len(modes.frequency))]
    keys = [f"{role}_point" for role in _ROLES if getattr(table, f"{role}_point")]
    names = modes.point_names
    shapes = [modes.shapes[source.indices(key, len(names), "points", names)] for key in keys]
    omega = 2 * np.pi * modes.frequency[kept]
    damping = 2 * modes.damping_ratio[kept] * omega
    return _structure(source, omega, damping, [part[:, kept] for part in shapes], "point")


def point_names(table: Any, key: str) -> list[str]:
    """The names of the points at a key, also of those that it gives by number."""
    names = _read_modes(Path(table.file), table.frequency_unit, table.damping_unit).point_names
    return [names[row] for row in Source("plant", table).indices(key, len(names), "points", names)]


def _structure(
    source: Source, omega: np.ndarray, damping: np.ndarray, shapes: list[np.ndarray], suffix: str
) -> ModalStructure:
    """`shapes` are at the actuators, the disturbance, the sensors and perhaps the judged points."""
    table, shapes = source.table, [np.vstack(shapes[:2]), shapes[2], shapes[-1]]
    keys = (f"plant.actuator_{suffix}", f"plant.disturbance_{suffix}")
    wording = Wording(source.subject, *keys, "Check the sign of the damping.")
    check_modes(omega, damping, shapes, wording)
    scales = (table.mass_scale, table.damping_scale, table.stiffness_scale)
    leaves: list[Any] = [omega, damping, *shapes, *map(np.asarray, scales)]
    return ModalStructure(*leaves)
