"""Takes the exported C through the field trial: a table of the README, and one of docs/field.md.

The trial is a program of its own, which shares no code with jbeam and is not part of it.
JBEAM_FIELD_TRIAL names its file. Each run's figures go to docs/tables/field-trial.csv.
"""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

import pandas as pd

import jbeam
from experiments.identification.rigs import jbeam_json
from experiments.pages import DOCS, markdown, write_table
from jbeam.execution.devices import workers
from jbeam.scenario.model_free import Wiring

_RIGS = {
    "bracket": Wiring(0.001, 6.0, 1, 1),
    "arm": Wiring(0.004, 25.0, 1, 1),
    "deck": Wiring(0.00125, 4.0, 2, 2),
}
_MODEL_FREE = "model-free"
_CONTROLLERS = {"rcac": "RCAC, tuned", "harmonic": "Harmonic, tuned", _MODEL_FREE: "With no model"}
_PRECISIONS = ("float32", "float64")
_RUNS = DOCS / "tables" / "field-trial.csv"
# The trial prints such a line for each event.
_OUTCOME = re.compile(r"(\w+) +(\S+) dB, burst (\S+)")


def _ask(program: Path, rig: str, action: str, folder: Path) -> str:
    return subprocess.check_output([sys.executable, program, rig, action, folder], text=True)


def _tuning(program: Path, rig: str, kind: str, folder: Path) -> jbeam.Result:
    """Record the rig, identify it and tune for it, with the commands and the usual options."""
    channels = _ask(program, rig, "records", folder)
    jbeam_json(folder, f"identify excited.csv --disturbance idle.csv {channels} --out model")
    jbeam_json(
        folder, f"tune model/identified.toml --robust --set controller.kind={kind} --out tuned"
    )
    return jbeam.open_result(folder / "tuned")


def _outcomes(program: Path, rig: str, controller: str, folder: Path) -> pd.DataFrame:
    """Export a controller in each precision, and run the trial on its C."""
    tuning = None if controller == _MODEL_FREE else _tuning(program, rig, controller, folder)
    predicted = tuning.runs[0] if tuning else {}
    rows = []
    for precision in _PRECISIONS:
        out = folder / precision
        if tuning:
            jbeam.export(tuning.tuned, out, precision=precision)
        else:
            jbeam.export(out=out, precision=precision, model_free=True, **_RIGS[rig]._asdict())
        for event, decibels, burst in _OUTCOME.findall(_ask(program, rig, "run", out)):
            figures = {"attenuation_db": float(decibels), "burst": float(burst)}
            figures["predicted_db"] = predicted.get(f"event_{event}_db", float("nan"))
            rows.append({"precision": precision, "event": event} | figures)
    print(controller, rig, flush=True)
    return pd.DataFrame(rows).assign(controller=controller, rig=rig)


def _by_rig(figures: pd.Series) -> str:
    return " / ".join(f"{figures[rig]:z.0f}" for rig in _RIGS)


def write_pages() -> None:
    """Each figure is the worse of the two precisions."""
    grouped = pd.read_csv(_RUNS).groupby(["controller", "event", "rig"], sort=False)
    decibels = grouped["attenuation_db"].min().sort_index()
    bursts = grouped["burst"].max()

    events = [
        [f"`{event}`", *(_by_rig(decibels[controller, event]) for controller in _CONTROLLERS)]
        for event in bursts.index.unique("event")
    ]
    corner = f"Attenuation on {' / '.join(_RIGS)} (dB)"
    write_table("field-trial", markdown([corner, *_CONTROLLERS.values()], events))

    summary = []
    for controller, label in _CONTROLLERS.items():
        rigs = decibels[controller].groupby("rig")
        figures = [decibels[controller, "steady"], rigs.mean(), rigs.min()]
        summary.append([label, *map(_by_rig, figures), f"{bursts[controller].max():.1f}"])
    headings = [
        "On each of three rigs",
        "Steady (dB)",
        "Mean of the runs",
        "Worst run",
        "Largest burst",
    ]
    write_table("trial-headline", markdown(headings, summary))


def main() -> None:
    program = os.environ.get("JBEAM_FIELD_TRIAL")
    if not program:
        print("The field trial's tables stay as they are: JBEAM_FIELD_TRIAL is not set.")
        return

    def measure(pair: tuple[str, str]) -> pd.DataFrame:
        controller, rig = pair
        with tempfile.TemporaryDirectory() as folder:
            return _outcomes(Path(program), rig, controller, Path(folder))

    with ThreadPoolExecutor(workers()) as pool:
        runs = pd.concat(pool.map(measure, product(_CONTROLLERS, _RIGS)))
    runs.round(1).set_index(["controller", "rig"]).to_csv(_RUNS)
    write_pages()


if __name__ == "__main__":
    main()
