"""Robust tunings and working days of the frozen set of drawn structures.

This writes the README's first table, one of docs/tuning.md and one of docs/field.md. Each
structure's figures go to docs/tables/frozen.csv, and each event's to docs/tables/frozen-days.csv.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

import jbeam
from experiments import drawn
from experiments.learning.rigs import model_free_tables
from experiments.pages import DOCS, markdown, write_table
from jbeam.execution.devices import workers
from jbeam.scenario.model_free import STAND_IN

_TUNINGS = DOCS / "tables" / "frozen.csv"
_DAYS = DOCS / "tables" / "frozen-days.csv"
_FIGURES = ["rig_mean_db", "rig_worst_db", "rig_overshoot", "sustained_db", "limit_db"]
_FATE = ["event", "rms_attenuation_db", "burst", "survives", "phase"]
_CONTROLLERS = {"tuned": "`tune --robust`", "learner": "With no model"}
# The events on the exact model help to choose a setting, so the reported day is on another rig.
_MODE_SHIFT = 0.015


def _off_its_model(scenario: jbeam.Scenario, number: int) -> jbeam.Scenario:
    """Raise every mode of an even-numbered structure, and lower those of an odd-numbered one."""
    factor = 1 + _MODE_SHIFT * (-1) ** number
    if scenario["plant.kind"] == "state-space":
        return jbeam.load(scenario, {"plant.a": factor * np.array(scenario["plant.a"])})
    return jbeam.load(scenario, {"plant.stiffness_scale": factor**2})


def _model_free(scenario: jbeam.Scenario) -> jbeam.Scenario:
    """Put the controller of `export --model-free` in the place of the scenario's own."""
    rig = {name: table for name, table in scenario.to_dict().items() if name in STAND_IN}
    channels = np.size(rig["plant"].get("actuator_input", 1))
    tables = model_free_tables(scenario["sample_time"], scenario["actuator.limit"], channels)
    return jbeam.load(tables | rig, {"controller.start": scenario["controller.start"]})


def _day(scenario: jbeam.Scenario, number: int, controller: str) -> pd.DataFrame:
    runs = jbeam.sensitivity(_off_its_model(scenario, number), analysis="events").runs
    return pd.DataFrame(runs)[_FATE].assign(number=number, controller=controller)


def _measure(number: int) -> tuple[dict[str, object], pd.DataFrame]:
    label, scenario = drawn.draw(number)
    tuning = jbeam.tune(scenario, robust=True)
    (run,) = tuning.runs
    print(label, f"{run['rig_mean_db']:.1f} dB", flush=True)
    days = [_day(tuning.tuned, number, "tuned"), _day(_model_free(scenario), number, "learner")]
    figures = {name: run[name] for name in _FIGURES}
    return {"number": number, "structure": label} | figures, pd.concat(days)


def _tunings_table(tunings: pd.DataFrame) -> str:
    def row(name: str, own: pd.DataFrame) -> list[object]:
        figures = [
            own["rig_mean_db"].mean(),
            own["rig_worst_db"].mean(),
            own["rig_worst_db"].min(),
            (own["limit_db"] - own["rig_mean_db"]).median(),
            own["rig_overshoot"].max(),
        ]
        return [name, len(own), *(f"{figure:.1f}" for figure in figures)]

    labels = tunings["structure"]
    groups = {
        "All": tunings,
        "Beams, displacement": tunings[labels.str.contains("displacement")],
        "Beams, acceleration": tunings[labels.str.contains("acceleration")],
        "Modal models": tunings[labels.str.contains("modes")],
    }
    headings = ["Structures", "Count", "Rigs, mean (dB)", "Each one's worst rig", "Worst run"]
    headings += ["Median gap to the limit", "Largest overshoot"]
    return markdown(headings, [row(*group) for group in groups.items()])


def _lost(runs: pd.DataFrame) -> str:
    return f"{(~runs['survives']).sum()} of {len(runs)}"


def _days_table(days: pd.DataFrame) -> str:
    def entries(runs: pd.DataFrame) -> list[str]:
        median = runs["rms_attenuation_db"].median()
        return [f"{median:.1f}", _lost(runs), f"{runs['burst'].max():.1f}"]

    rows = []
    for event, runs in days.groupby("event", sort=False):
        tuned, learner = (entries(runs[runs["controller"] == name]) for name in _CONTROLLERS)
        rows.append([f"`{event}`", *tuned, *learner])
    headings = ["Event", "Tuned: median (dB)", "Lost", "Largest burst"]
    return markdown([*headings, "No model: median (dB)", "Lost", "Largest burst"], rows)


def _headline(days: pd.DataFrame) -> str:
    rows = []
    for name, label in _CONTROLLERS.items():
        runs = days[days["controller"] == name]
        steady = runs[runs["event"] == "steady"]["rms_attenuation_db"]
        events = runs[runs["event"] != "steady"]
        decibels = [steady.median(), steady.min(), events["rms_attenuation_db"].median()]
        burst = f"{runs['burst'].max():.1f}"
        rows.append([label, *(f"{each:.1f}" for each in decibels), _lost(events), burst])
    headings = [f"{len(drawn.FROZEN)} structures", "Steady, median (dB)", "Steady, worst"]
    return markdown([*headings, "After an event, median", "Events lost", "Largest burst"], rows)


def write_pages() -> None:
    days = pd.read_csv(_DAYS)
    write_table("frozen", _tunings_table(pd.read_csv(_TUNINGS)))
    write_table("frozen-days", _days_table(days))
    write_table("frozen-headline", _headline(days))


def main() -> None:
    with ThreadPoolExecutor(workers()) as pool:
        tunings, days = zip(*pool.map(_measure, drawn.FROZEN), strict=True)
    pd.DataFrame(tunings).round(2).to_csv(_TUNINGS, index=False)
    pd.concat(days).round(2).set_index(["number", "controller"]).to_csv(_DAYS)
    write_pages()


if __name__ == "__main__":
    main()
