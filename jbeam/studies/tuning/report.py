"""A tuning as text."""

import json
from typing import Any

import numpy as np
import xarray as xr
from rich.console import RenderableType

from jbeam.execution import field, survival
from jbeam.results.tables import TextTable, format_value, runs_table, stack
from jbeam.studies.tuning.constants import NOTABLE_DB, USUAL_LAG_DB
from jbeam.studies.tuning.figures import event_figures, lost_events

_ON_THE_MODEL = ("before_db", "sustained_db", "validated_db", "worst_corner_db", "limit_db")
_ON_RIGS = {
    "rig_mean_db": "mean\n(dB)",
    "rig_worst_db": "worst\n(dB)",
    "rig_overshoot": "largest\novershoot",
}
# A list of more numbers would make the table too wide, so only its length is shown.
_MOST_SHOWN = 4

Run = dict[str, Any]


def report(dataset: xr.Dataset, runs: list[Run], scenario: dict[str, Any]) -> RenderableType:
    """Describe a tuning.

    Args:
        dataset: Of a `TuningResult`.
        runs: Its runs.
        scenario: The tables of the given scenario.

    Returns:
        The settings, the figures on the model and on rigs, and advice.
    """
    about = dataset.attrs
    varied = [str(key) for key in dataset["status"].dims]
    cells = [run | {"values": {key: run["values"][key] for key in varied}} for run in runs]
    figures = [name for name in _ON_THE_MODEL if name in dataset]
    columns = [*figures, "saturated_share", "status"]
    span = "the whole of" if about["measure"] == "energy" else "the second half of"
    # An older stored result may have no rigs.
    on_rigs = _rigs(about, cells, varied) if "rig_mean_db" in dataset else []
    searched = [run for run in runs if run["improved"] is not None]
    return stack(
        _settings(dataset, runs, scenario, varied),
        runs_table(cells, columns, "Attenuation on the exact model"),
        _means(runs, figures),
        f"Before and sustained: the {about['measure']} over {span} a "
        f"{about['sustained_duration']:g} s run. Validated: the least of that, a "
        f"{about['long_duration']:g} s run and four plants that are 0.2% off, which the search "
        "never saw. Saturated and status: at the scenario's own duration.",
        *on_rigs,
        *(_events(dataset, searched) if "not_survived" in dataset else []),
        _work(searched, about.get("clock")),
        "\n".join(_advice(searched, len(runs), about)),
    )


def _settings(
    dataset: xr.Dataset, runs: list[Run], scenario: dict[str, Any], varied: list[str]
) -> RenderableType:
    """One setting beside the given one, or a row for each cell's own."""
    tuned = [str(key) for key in dataset.data_vars if "." in str(key)]
    if not tuned:
        return ""
    brief = [{key: _brief(value) for key, value in run["values"].items()} for run in runs]
    if len(runs) == 1 or dataset.attrs["shared"]:
        rows = [[key, _brief(_given(scenario, key)), brief[0][key]] for key in tuned]
        return TextTable(["setting", "before", "tuned"], rows)
    cells = [{"values": values} for values in brief]
    return runs_table(cells, (), "Tuned settings", labels=len(varied))


def _given(scenario: dict[str, Any], key: str) -> Any:
    table, _, name = key.partition(".")
    return scenario.get(table, {}).get(name)


def _brief(value: Any) -> Any:
    many = isinstance(value, list) and np.size(value) > _MOST_SHOWN
    return f"{np.size(value)} numbers" if many else value


def _rigs(about: Any, cells: list[Run], varied: list[str]) -> list[RenderableType]:
    rows = [
        [*cell["values"].values(), *(format_value(cell[name], "z.2f") for name in _ON_RIGS)]
        for cell in cells
    ]
    headings = [*(key.replace(".", ".\n", 1) for key in varied), *_ON_RIGS.values()]
    widths = json.loads(about["tolerances"])
    noise = widths.pop("noise")
    errors = [f"{error} ±{100 * width:g}%" for error, width in widths.items()]
    return [
        TextTable(headings, rows, "Sustained attenuation on ten imperfect rigs", len(varied)),
        _means(cells, list(_ON_RIGS)[:2]),
        f"Go by these figures, not the exact model's. The rigs have {', '.join(errors)} and "
        f"{100 * noise:g}% of sensor noise, and the search never saw them. Overshoot: the largest "
        "motion after the start, over the largest without control.",
    ]


def _events(dataset: xr.Dataset, runs: list[Run]) -> list[RenderableType]:
    """Each event's figures, which for several cells are the worst among them."""
    rows = []
    for event in field.chosen_sizes({}):
        attenuation, burst = event_figures(event)
        if attenuation in dataset:
            least = format_value(dataset[attenuation].min().item(), "z.1f")
            rows.append([event, least, format_value(dataset[burst].max().item(), ".1f")])
    title = "After each event" + (", in the worst case" if len(runs) > 1 else "")
    lost = dict.fromkeys(event for run in runs for event in lost_events(run))
    remedy = (
        "Keep that from happening on the rig. jbeam sensitivity --analysis events draws the runs."
    )
    return [
        TextTable(["event", "RMS\n(dB)", "burst\n(×)"], rows, title),
        "These are runs of the exact model with noisy sensors, and they helped to choose the "
        f"setting. At 0 dB the controller is off. {survival.verdict(lost, remedy)}",
    ]


def _work(runs: list[Run], clock: float | None) -> str:
    """What the longest step of any of the runs takes, if that is known."""
    known = [run for run in runs if run.get("needed_clock_mhz") is not None]
    if not known:
        return ""
    most = max(known, key=lambda run: run["needed_clock_mhz"])
    needed = most["needed_clock_mhz"]
    text = (
        f"The longest step{' of any case' * (len(runs) > 1)} takes {most['multiply_adds']:,} "
        f"multiply-adds and {most['divisions']:,} divisions. In float32, a Cortex-M4F needs about "
        f"{needed:,.1f} MHz for that"
    )
    if clock is None:
        return f"{text}. Tune with --clock if your processor is slower."
    return f"{text}, which {'fits' if needed <= clock else 'does NOT fit'} your {clock:g} MHz."


def _means(runs: list[Run], figures: list[str]) -> str:
    def mean(name: str) -> str:
        return format_value(float(np.array([run[name] for run in runs], float).mean()), ".2f")

    parts = [f"{name.removesuffix('_db').replace('_', ' ')} {mean(name)}" for name in figures]
    return f"Means (dB): {', '.join(parts)}." if len(runs) > 1 else ""


def _advice(runs: list[Run], total: int, about: Any) -> list[str]:
    def figure(run: Run, name: str) -> float:
        return -np.inf if run.get(name) is None else run[name]

    def gap(run: Run, high: str, low: str = "sustained_db") -> float:
        return np.nan if run[high] is None or low not in run else run[high] - figure(run, low)

    robust = about.get("robust")
    acting = [run for run in runs if not run.get("does_nothing")]
    findings = {
        "Nothing that was tried beats the given settings, so they are kept": [
            not run["improved"] for run in runs
        ],
        "Nothing that was tried both helps and is safe on every rig, so the result is a controller "
        "that does nothing. Move the actuator, raise its limit or narrow the tolerances": [
            bool(run.get("does_nothing")) for run in runs
        ],
        "No setting that was tried holds the vibration down. Raise the budget or move the "
        "actuator": [
            figure(run, "sustained_db" if robust else "validated_db") <= 0.01 for run in acting
        ],
        "The result is fragile: it loses much on a plant that differs from its model. Before you "
        "use it on hardware, tune with --robust": [
            not robust
            and (
                gap(run, "sustained_db", "validated_db") > 2 * NOTABLE_DB
                or gap(run, "sustained_db", "rig_worst_db") > 2 * NOTABLE_DB
            )
            for run in acting
        ],
        "The controller sets in slowly, and does far less within the scenario's own duration. "
        "Tune with --settling-penalty if that matters": [
            figure(run, "sustained_db") - figure(run, "rms_attenuation_db") > USUAL_LAG_DB
            for run in acting
        ],
        f"Within {NOTABLE_DB:g} dB of the physical limit: more needs another actuator, position or "
        "sample rate, not more tuning": [gap(run, "limit_db") <= NOTABLE_DB for run in acting],
    }
    lines = [
        f"{text} ({sum(holds)} of {total} cases)." if total > 1 else f"{text}."
        for text, holds in findings.items()
        if any(holds)
    ]
    reasons = dict.fromkeys(run["limit_reason"] for run in runs if run["limit_db"] is None)
    return lines + [f"The physical limit is not known. {reason}" for reason in reasons]
