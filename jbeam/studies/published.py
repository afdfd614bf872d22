"""The paper's cells and their scenarios. Nothing here imports JAX."""

import csv
from collections.abc import Mapping
from importlib import resources
from typing import Any, NamedTuple

from jbeam.errors import InputError
from jbeam.scenario.loading import PAPER_CASES, load
from jbeam.scenario.scenario import Scenario

# The rows of each table run over this key.
FREQUENCY = "disturbance.frequency"
# The columns of each table run over this key.
NODE = "plant.actuator_node"


class Cell(NamedTuple):
    """One entry of a table: the scenario values of its run, and the paper's attenuation."""

    values: dict[str, Any]
    published_db: float


def published_cells(case: str) -> list[Cell]:
    """Read the cells of one table, row by row, so that the node changes fastest."""
    text = resources.files(__package__).joinpath("published.csv").read_text("utf-8")
    rows = csv.DictReader(line for line in text.splitlines() if not line.startswith("#"))
    return [_cell(row) for row in rows if row["case"] == case]


def _cell(row: Mapping[str, str]) -> Cell:
    values = {
        FREQUENCY: float(row["frequency"]),
        NODE: int(row["actuator_node"]),
        # The paper's tables count d_f one higher than its equation, which `delay` follows.
        "controller.delay": int(row["d_f"]) - 1,
        "controller.control_weight": float(row["R_u"]),
    }
    return Cell(values, float(row["attenuation_db"]))


def case_scenarios(values: Mapping[str, Any]) -> dict[str, Scenario]:
    """Load the paper's three cases with `values`.

    The cases have different filters, so a filter's key goes only to the cases that have it.
    """
    for key in (FREQUENCY, NODE):
        if key in values:
            raise InputError(
                f"{key} cannot be set, because the paper's tables run over it. "
                f"For other values, use: jbeam sweep displacement --vary {key}=..."
            )
    if "filter.kind" in values:  # All cases then have the same filter.
        return {case: load(case, dict(values)) for case in PAPER_CASES}
    filter_keys = {case: _filter_keys(case) for case in PAPER_CASES}
    of_any_filter = set().union(*filter_keys.values())
    scenarios = {}
    for case, own in filter_keys.items():
        foreign = of_any_filter - own
        scenarios[case] = load(case, {key: values[key] for key in values if key not in foreign})
    return scenarios


def _filter_keys(case: str) -> set[str]:
    return {f"filter.{key}" for key, _ in load(case).tables.filter}
