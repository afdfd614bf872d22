"""Robust tunings of the frozen set of drawn structures: a table of docs/tuning.md.

Each one's figures go to docs/tables/frozen.csv. Its rows of earlier releases are kept.
"""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd

import jbeam
from experiments import drawn
from experiments.pages import DOCS, markdown, write_table
from jbeam.execution.devices import workers

_FILE = DOCS / "tables" / "frozen.csv"
_FIGURES = ["rig_mean_db", "rig_worst_db", "rig_overshoot", "sustained_db", "limit_db"]
_CURRENT = "current"


def _row(number: int) -> dict[str, object]:
    label, scenario = drawn.draw(number)
    (run,) = jbeam.tune(scenario, robust=True).runs
    print(label, f"{run['rig_mean_db']:.1f} dB", flush=True)
    figures = {name: run[name] for name in _FIGURES}
    return {"release": _CURRENT, "number": number, "structure": label} | figures


def write_page(structures: pd.DataFrame) -> None:
    rows = []
    for release, own in structures.groupby("release", sort=False):
        decibels = [
            own["rig_mean_db"].mean(),
            own["rig_worst_db"].mean(),
            own["rig_worst_db"].min(),
            (own["limit_db"] - own["rig_mean_db"]).median(),
        ]
        name = "This version" if release == _CURRENT else f"Commit {release}"
        rows.append([name, *(f"{x:.1f}" for x in decibels), f"{own['rig_overshoot'].max():.1f}"])
    headings = [f"{len(drawn.FROZEN)} structures", "Rigs, mean (dB)", "Each one's worst rig"]
    headings += ["Worst run", "Median gap to the limit", "Largest overshoot"]
    write_table("frozen", markdown(headings, rows))


def main() -> None:
    with ThreadPoolExecutor(workers()) as pool:
        current = pd.DataFrame(pool.map(_row, drawn.FROZEN))
    saved = pd.read_csv(_FILE)
    structures = pd.concat([current, saved[saved["release"] != _CURRENT]]).round(2)
    structures.to_csv(_FILE, index=False)
    write_page(structures)


if __name__ == "__main__":
    main()
