"""A run as a dictionary, which is how `Result.runs` and the JSON give it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

Run = dict[str, Any]
"""A run's figures by name, and under "values" the scenario keys that the run changes."""


def only_run(dataset: "xr.Dataset") -> Run:
    """Read the run of a study that has just one. Its figures are the dataset's scalars."""
    figures = {
        str(name): variable.item() for name, variable in dataset.items() if not variable.dims
    }
    return {"values": {}, **figures}


def runs_from_columns(
    values: Mapping[str, Sequence[object]], figures: Mapping[str, Sequence[object]]
) -> list[Run]:
    """Make a run of each row. There may be no columns of `values`, but there must be `figures`."""
    return [
        {"values": {key: column[number] for key, column in values.items()}, **row}
        for number, row in enumerate(rows_from_columns(figures))
    ]


def rows_from_columns(columns: Mapping[str, Sequence[object]]) -> list[dict[str, Any]]:
    """Turn columns of equal length into a dictionary for each row."""
    rows = zip(*columns.values(), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def flattened(run: Run) -> dict[str, object]:
    """Lay a run out as a row of a CSV file, in which a nested figure is called outer.inner."""
    row = dict(run.get("values", {}))
    for name, value in run.items():
        if not isinstance(value, dict):
            row[name] = value
        elif name != "values":
            row |= {f"{name}.{key}": item for key, item in value.items()}
    return row
