"""How far each setting moves, alone, before 3 dB is lost and before the loop amplifies."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from rich.console import RenderableType

from jbeam.execution.runs import evaluate_table
from jbeam.linear.poles import frozen_poles
from jbeam.loop.metrics import AMPLIFIED_DB, Summary
from jbeam.results.result import summary_variables
from jbeam.results.runs import Run
from jbeam.results.tables import TextTable, format_value, runs_table, stack
from jbeam.scenario.scenario import Scenario
from jbeam.studies.options import Progress
from jbeam.studies.reporting import design_attribute, design_note, measure, measure_name
from jbeam.studies.sensitivity.handles import Handles, follow_tone
from jbeam.studies.sensitivity.outcomes import Outcome, figures_of, rows_of
from jbeam.studies.sensitivity.rays import Change, Ray, leading, ray, search

# The first margin ends where this much of the scenario's attenuation is lost.
_LOSS_DB = 3.0
# The two margins have these names in the dataset, and these headings.
_CRITERIA = {"within_3_db": "within 3 dB", "attenuates": "attenuates"}
# Each margin has two ends, which lie in these directions from the scenario's own value.
_SIDES = {"low": -1, "high": 1}
# The table lists this many of the slowest poles.
_POLES_SHOWN = 5


def analyse(
    scenario: Scenario, progress: Progress, *, keys: Sequence[str] | None = None
) -> Outcome:
    """Find both margins of each key, and the poles of the loop with its controller frozen."""
    handles = Handles(scenario, keys)
    figure = measure(handles.loop)
    unchanged = (handles.all[0].key, handles.all[0].value)
    nominal = Summary._make(column[0] for column in _run(handles, [unchanged]))
    attenuation = float(getattr(nominal, figure))
    levels = [attenuation - _LOSS_DB, AMPLIFIED_DB]
    pairs = [
        [ray(handles, handle, way, attenuation) for way in _SIDES.values()]
        for handle in handles.all
    ]
    if np.isfinite(attenuation):
        rays = [side for pair in pairs for side in pair]
        search(rays, levels, lambda changes: getattr(_run(handles, changes), figure), progress)

    dims = ("setting", "criterion", "side")
    margins = [[[side.margin(level) for side in pair] for level in levels] for pair in pairs]
    crossed = [[[side.crosses(level) for side in pair] for level in levels] for pair in pairs]
    poles, remark = frozen_poles(handles.loop)
    variables = {
        "value": ("setting", [leading(handle.value) for handle in handles.all]),
        "unit": ("setting", [handle.unit for handle in handles.all]),
        "scale": ("setting", [handle.setting.scale for handle in handles.all]),
        "entries": ("setting", [handle.value.size for handle in handles.all]),
        "level_db": ("criterion", levels, {"units": "dB"}),
        "margin": (dims, margins),
        "crossed": (dims, crossed),
        "pole_real": ("pole", poles.real),
        "pole_imag": ("pole", poles.imag),
        **_scans(pairs),
        **summary_variables(nominal, (), handles.loop.units),
    }
    coordinates = {
        "setting": [handle.key for handle in handles.all],
        "criterion": list(_CRITERIA),
        "side": list(_SIDES),
    }
    attributes = {
        "measure": figure,
        "sample_time": handles.loop.sample_time,
        "pole_remark": remark,
        "follows": int(bool(handles.follower)),
        **design_attribute(handles.design),
    }
    return scenario.set(handles.design), xr.Dataset(variables, coordinates, attributes)


def _run(handles: Handles, changes: list[Change]) -> Summary:
    """Run the scenario once for each change."""
    # Every key has a column in every batch, so that all batches share their programs.
    nominal = {handle.key: handle.value for handle in handles.all}
    rows = [nominal | {key: value} for key, value in changes]
    if follower := handles.follower:
        for row in rows:
            arrays = {key: value for key, value in row.items() if handles.is_array(key)}
            followed = follow_tone(handles.loop.set(arrays), handles.loop, follower)
            row[follower] = followed.leaf(follower).squeeze()
    table = {key: np.stack([row[key] for row in rows]) for key in rows[0]}
    return evaluate_table(handles.scenario, table)


def _scans(pairs: list[list[Ray]]) -> dict[str, xr.Variable]:
    """Store every run of the search, by rising value. NaN pads the shorter scans."""
    scans = []
    for pair in pairs:
        by_value = {
            leading(side.value_at(position)): attenuation
            for side in pair
            for position, attenuation in side.seen.items()
        }
        scans.append(sorted(by_value.items()))
    padded = np.full((len(scans), max(map(len, scans)), 2), np.nan)
    for row, scan in zip(padded, scans, strict=True):
        row[: len(scan)] = scan
    dims = ("setting", "point")
    return {
        "scan_value": xr.Variable(dims, padded[..., 0]),
        "scan_db": xr.Variable(dims, padded[..., 1], {"units": "dB"}),
    }


def _poles(dataset: xr.Dataset) -> list[dict[str, float]]:
    poles = dataset["pole_real"].values + 1j * dataset["pole_imag"].values
    hertz = np.angle(poles) / (2 * np.pi * dataset.attrs["sample_time"])
    return [
        {"real": pole.real, "imag": pole.imag, "radius": abs(pole), "frequency": abs(frequency)}
        for pole, frequency in zip(poles.tolist(), hertz.tolist(), strict=True)
    ]


def runs(dataset: xr.Dataset) -> list[Run]:
    margins = {row["setting"].item(): _margins_of(row) for row in rows_of(dataset, "setting")}
    return [{"values": {}, **figures_of(dataset), "margins": margins}]


def _margins_of(setting: xr.Dataset) -> dict[str, dict[str, object]]:
    margins = {}
    for number, criterion in enumerate(_CRITERIA):
        low, high = setting["margin"].values[number].tolist()
        crossed = setting["crossed"].values[number].tolist()
        margins[criterion] = {"low": low, "high": high, "crossed": crossed}
    return margins


def fields(dataset: xr.Dataset) -> dict[str, object]:
    return {"poles": _poles(dataset), "pole_remark": dataset.attrs["pole_remark"]}


def _table_row(setting: xr.Dataset) -> list[str]:
    cells = [setting["setting"].item(), format_value(setting["value"].values, ".4g")]
    ends = zip(setting["margin"].values.flat, setting["crossed"].values.flat, strict=True)
    for margin, is_crossed in ends:
        cells.append(format_value(margin, ".4g") + (" " if is_crossed else "*"))
    return cells


def report(dataset: xr.Dataset) -> RenderableType:
    rows = [_table_row(setting) for setting in rows_of(dataset, "setting")]
    ends = [f"{name}\n{end}" for name in _CRITERIA.values() for end in ("from", "to")]
    title = f"Margins of the {measure_name(dataset.attrs['measure'])}, one setting at a time"
    notes = ["* The search range or the valid range ended here first."]
    if (dataset["entries"] > 1).any():
        notes.append("A list moves as a whole, and its largest entry is shown.")
    if dataset.attrs["follows"] and "disturbance.frequency" in dataset["setting"]:
        notes.append("The target model follows the tone. Mistuning is controller.frequency.")
    if dataset["status"] in ("amplified", "failed"):
        notes.append("The scenario itself does not attenuate, so it has no margin for that.")
    return stack(
        runs_table(runs(dataset)),
        TextTable(["setting", "value", *ends], rows, title),
        "\n".join(notes),
        design_note(dataset),
        *_pole_report(dataset),
        dataset.attrs["pole_remark"],
    )


def _pole_report(dataset: xr.Dataset) -> list[RenderableType]:
    poles = _poles(dataset)
    if not poles:
        return []
    # Of each conjugate pair, only the upper pole is listed.
    rows = [
        [f"{pole['frequency']:.2f}", f"{pole['radius']:.6f}"] for pole in poles if pole["imag"] >= 0
    ]
    title = "Slowest closed-loop poles, with θ frozen and no saturation"
    outside = sum(pole["radius"] >= 1 for pole in poles)
    verdict = f"All {len(poles)} poles are inside the unit circle."
    if outside:
        verdict = (
            f"{outside} of {len(poles)} poles are not inside the unit circle: if the run stays "
            "bounded, adaptation or saturation keeps it so."
        )
    return [TextTable(["frequency (Hz)", "radius"], rows[:_POLES_SHOWN], title), verdict]
