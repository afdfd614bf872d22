"""Tunes the paper's 16 cells in four cases, robustly and plainly: the README's headline table,
and the tables and the figure of docs/tuning.md.

Each cell's figures go to docs/tables/tuned.csv, which the findings read.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jbeam
from experiments.pages import DOCS, markdown, save_figure, write_table
from experiments.speed.measuring import hardware, run_process
from jbeam.compiler.precision import float64
from jbeam.execution.uncertainty import pin_frequency
from jbeam.plots import style
from jbeam.studies.published import FREQUENCY, NODE, published_cells
from jbeam.studies.tuning import protocol
from jbeam.studies.tuning.cases import Cases, Settings

CELLS = DOCS / "tables" / "tuned.csv"
GRID = {FREQUENCY: [20, 40, 60, 80], NODE: [10, 12, 14, 16]}
ANTI_ALIAS = "acceleration-estimator, 150 Hz anti-alias filter"
CASES = {
    "displacement": ("displacement", {}),
    "acceleration-lowpass": ("acceleration-lowpass", {}),
    "acceleration-estimator": ("acceleration-estimator", {}),
    ANTI_ALIAS: ("acceleration-estimator", {"sensor.anti_alias_cutoff": 150.0}),
}
_FIGURES = ["rig_mean_db", "rig_worst_db", "rig_overshoot", "sustained_db", "long_db"]
_FIGURES += ["validated_db", "limit_db", "gradient_share", "not_survived"]
_WHOLE = ("seconds", "not_survived")
_TUNINGS = {"robust": ["--robust"], "plain": []}


def command(case: str, tuning: str) -> list[str]:
    """The words that tune the 16 cells of a case."""
    name, changes = CASES[case]
    options = [*_TUNINGS[tuning], *(f"--set={key}={value}" for key, value in changes.items())]
    options += [f"--vary={key}={json.dumps(values)[1:-1]}" for key, values in GRID.items()]
    return ["jbeam", "tune", name, *options]


def _tune(case: str, tuning: str) -> pd.DataFrame:
    """As a whole process from cold, so that the time is what a user waits."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "out")
        usage = run_process([*command(case, tuning), f"--out={out}"], Path(folder, "cache"))
        runs = jbeam.open_result(out).runs
    rows = [
        {key: run["values"][key] for key in GRID} | {key: run.get(key) for key in _FIGURES}
        for run in runs
    ]
    return pd.DataFrame(rows).assign(case=case, tuning=tuning, seconds=usage.seconds)


@float64()
def _papers_settings(case: str) -> pd.DataFrame:
    """On the rigs that a tuning reports on."""
    cells = published_cells(case)
    cases = Cases([pin_frequency(jbeam.load(case, cell.values)) for cell in cells])
    rigs = protocol.robust({}, None, cases.scenarios[0]["seed"]).reporting
    (runs,) = cases.summaries(Settings({}, {}), rigs).second_half_db
    figures = {"rig_mean_db": runs.mean(axis=1), "rig_worst_db": runs.min(axis=1)}
    table = pd.DataFrame([{key: cell.values[key] for key in GRID} for cell in cells])
    return table.assign(**figures, case=case, tuning="paper")


def _of(cells: pd.DataFrame, case: str, tuning: str) -> pd.DataFrame:
    return cells[(cells["case"] == case) & (cells["tuning"] == tuning)]


def plain_cells(case: str) -> pd.DataFrame:
    """The saved cells of the plain tuning."""
    return _of(pd.read_csv(CELLS), case, "plain")


@style.styled()
def _draw(cells: pd.DataFrame) -> None:
    figure, panels = style.new_figure(2, 2, size=(9.0, 5.2), sharex=True, sharey=True)
    places = np.arange(16) + np.arange(16) // len(GRID[NODE]) * 0.6
    bars = ("plain", -0.2, style.GREY, "jbeam tune"), ("robust", 0.2, style.BLUE, "With --robust")
    for axes, case in zip(panels.flat, CASES, strict=True):
        for tuning, shift, colour, label in bars:
            table = _of(cells, case, tuning)
            axes.bar(places + shift, table["rig_worst_db"], 0.4, color=colour, label=label)
        axes.hlines(table["limit_db"], places - 0.45, places + 0.45, "k", label="Physical limit")
        axes.set(title=case, ylim=(-20, 75))
        axes.set_xticks(places, table[NODE], fontsize=7)
        axes.grid(False, axis="x")
    for axes in panels[-1]:
        tones = axes.secondary_xaxis(-0.1)
        centres = places.reshape(len(GRID[FREQUENCY]), -1).mean(axis=1)
        tones.set_xticks(centres, [f"{frequency} Hz" for frequency in GRID[FREQUENCY]])
        tones.tick_params(length=0)
        tones.spines["bottom"].set_visible(False)
        tones.set_xlabel("Actuator node and tone")
    figure.supylabel("Attenuation on the worst of ten rigs (dB), cut at −20", fontsize=9)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    save_figure("tuned", figure)


def _table(cells: pd.DataFrame, corner: str, columns: dict[str, tuple[str, str, str]]) -> str:
    """A row for each case. A column is a tuning, one of its figures, and how cells combine."""

    def entry(case: str, tuning: str, figure: str, combined: str) -> str:
        value = _of(cells, case, tuning)[figure].agg(combined)
        return "-" if np.isnan(value) else f"{value:z.{0 if figure in _WHOLE else 1}f}"

    rows = [[case, *(entry(case, *column) for column in columns.values())] for case in CASES]
    return markdown([corner, *columns], rows)


def write_pages(cells: pd.DataFrame) -> None:
    headline = {
        "The paper's settings": ("paper", "rig_mean_db", "mean"),
        "**`tune --robust`**": ("robust", "rig_mean_db", "mean"),
        "The same, on each case's worst rig": ("robust", "rig_worst_db", "mean"),
        "Physical limit": ("robust", "limit_db", "mean"),
    }
    robust = {
        "Worst run (dB)": ("robust", "rig_worst_db", "min"),
        "Largest overshoot": ("robust", "rig_overshoot", "max"),
        "Cells that lose an event": ("robust", "not_survived", "count"),
        "Share of work in gradients": ("robust", "gradient_share", "mean"),
        "Time (s)": ("robust", "seconds", "max"),
    }
    plain = {
        "Rigs, mean": ("plain", "rig_mean_db", "mean"),
        "Rigs, worst": ("plain", "rig_worst_db", "mean"),
        "Exact model, validated": ("plain", "validated_db", "mean"),
        "Exact model, sustained": ("plain", "sustained_db", "mean"),
        "Time (s)": ("plain", "seconds", "max"),
    }
    write_table("headline", _table(cells, "Mean attenuation on the rigs (dB)", headline))
    write_table("robust", _table(cells, "16 cells", robust), f"Measured on: {hardware()}")
    write_table("tuned", _table(cells, "Mean of 16 cells (dB)", plain))
    _draw(cells)


def main() -> None:
    tables = [_papers_settings(case) for case, (_, changes) in CASES.items() if not changes]
    tables += [_tune(case, tuning) for tuning in _TUNINGS for case in CASES]
    pd.concat(tables).round(2).set_index(["case", "tuning"]).to_csv(CELLS)
    write_pages(pd.read_csv(CELLS))


if __name__ == "__main__":
    main()
