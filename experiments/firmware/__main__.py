"""Measures exported controllers, and writes the tables of docs/export.md."""

import argparse
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jbeam
from experiments.firmware import closed_loop, cortex_m4
from experiments.pages import markdown, write_table
from experiments.speed.measuring import hardware
from jbeam.exporting.c_text import PRECISIONS
from jbeam.studies.published import FREQUENCY, NODE, published_cells

HOUR = 3600.0  # s
# The frequency and node of each cell that rounding moves, as in tests/studies/test_reproduction.py.
UNREPEATABLE = {
    "displacement": [(60, 12), (80, 10)],
    "acceleration-lowpass": [(20, 10), (20, 12), (40, 10), (40, 12), (40, 16)],
    "acceleration-estimator": [(40, 16), (60, 12), (60, 14), (80, 16)],
}
MATCHED = {"target.kind": "matched", "controller.forgetting": 0.999}
ON_THE_BOARD = {
    "`displacement`": ("displacement", {}, "float32"),
    "`displacement` in float64": ("displacement", {}, "float64"),
    "`displacement` of order 6": ("displacement", {"controller.order": 6}, "float32"),
    "`displacement`, matched target, forgetting": ("displacement", MATCHED, "float32"),
    "`displacement` with FxLMS": ("displacement", {"controller.kind": "fxlms"}, "float32"),
    "`acceleration-estimator`": ("acceleration-estimator", {}, "float32"),
}


def agreement(folder: Path) -> list[str]:
    """The compiled C against the simulator, in each repeatable cell of the paper's tables."""
    rows = []
    for case, left_out in UNREPEATABLE.items():
        cells = [jbeam.load(case, cell.values) for cell in published_cells(case)]
        kept = [cell for cell in cells if (cell[FREQUENCY], cell[NODE]) not in left_out]
        misses = [list(_misses(cell, folder)) for cell in kept]
        rows.append([f"`{case}`", len(misses), *(f"{miss:.2g}" for miss in np.max(misses, axis=0))])
    headings = [f"Largest difference in {precision} (dB)" for precision in PRECISIONS]
    return [markdown(["Case", "Cells", *headings], rows)]


def hour(folder: Path) -> list[str]:
    """An hour of one clean tone, which leaves most directions of the covariance unexcited."""
    rows = []
    for label, values in (("None", {}), ("0.999", {"controller.forgetting": 0.999})):
        scenario = jbeam.load("displacement", values)
        short, size = scenario.to_dict(), 2 * scenario["controller.order"]
        runs, window = {}, round(scenario["metrics.window"] / scenario["sample_time"])
        for precision, probe in zip(
            PRECISIONS, ("0", f"state.law.estimator.diagonal[sample%{size}]"), strict=True
        ):
            jbeam.export(scenario, folder, precision=precision, overwrite=True)
            program = closed_loop.compiled(folder, probe=probe)
            runs[precision] = closed_loop.run(program, short | {"duration": HOUR})
        free = closed_loop.run(program, short, active=False).peak[-window:].max()
        decibels = [
            f"{20 * np.log10(free / run.peak[-window:].max()):.2f}" for run in runs.values()
        ]
        diagonal, faults = runs["float32"].probe, np.count_nonzero(runs["float32"].faults)
        rows.append([label, *decibels, f"{diagonal.min():.1e} to {diagonal.max():.2g}", faults])
    headings = [f"Attenuation in {precision} (dB)" for precision in PRECISIONS]
    return [markdown(["Forgetting", *headings, "Entries of D", "Faults"], rows)]


def board(folder: Path) -> list[str]:
    """The self-test on an emulated Cortex-M4F."""
    rows = []
    for label, (case, values, precision) in ON_THE_BOARD.items():
        result = jbeam.export(jbeam.load(case, values), folder, precision=precision, overwrite=True)
        found = cortex_m4.measure(folder)
        counts = (found.flash_bytes, found.state_bytes, found.stack_bytes)
        work = (result.runs[0]["multiply_adds"], found.instructions)
        verdict = "FAILED" if found.wrong_sample else "passed"
        rows.append([label, *(f"{count:,}" for count in (*counts, *work)), verdict])
    sizes = [f"{part} (bytes)" for part in ("Flash", "State", "Stack")]
    return [
        markdown(["Controller", *sizes, "Multiply-adds", "Instructions", "Self-test"], rows),
        f"Compiled by arm-none-eabi-gcc {_version('arm-none-eabi-gcc')} with `{cortex_m4.TARGET}`.",
    ]


def speed(folder: Path) -> list[str]:
    """A step of `displacement` on this computer."""
    options, times = ("-O2", "-O3 -march=native"), []
    stopwatch = Path(__file__).with_name("stopwatch.c")
    for precision in PRECISIONS:
        jbeam.export("displacement", folder, precision=precision, overwrite=True)
        times.append([precision])
        for flags in options:
            line = ["cc", "-std=c99", *flags.split(), "-I.", stopwatch, "controller.c", "-lm"]
            subprocess.run(line, cwd=folder, check=True)
            times[-1].append(f"{1e6 * float(subprocess.check_output(folder / 'a.out')):.2f} µs")
    return [
        markdown(["A step of `displacement`", *(f"`{flags}`" for flags in options)], times),
        f"Compiled by cc {_version('cc')}. Measured on: {hardware()}",
    ]


def _misses(scenario: jbeam.Scenario, folder: Path) -> Iterator[Any]:
    for precision in PRECISIONS:
        (run,) = jbeam.export(scenario, folder, precision=precision, overwrite=True).runs
        compiled = closed_loop.attenuation(closed_loop.compiled(folder), scenario.to_dict())
        yield abs(compiled - run["attenuation_db"])


def _version(compiler: str) -> str:
    return subprocess.check_output([compiler, "-dumpversion"], text=True).strip()


def main() -> None:
    tables = {table.__name__: table for table in (agreement, hour, board, speed)}
    parser = argparse.ArgumentParser("python -m experiments.firmware", description=__doc__)
    parser.add_argument("--only", choices=list(tables))
    only = parser.parse_args().only
    for name in [only] if only else tables:
        if name == "board" and (missing := cortex_m4.missing_tools()):
            print(f"The emulated board's table stays as it is: it needs {', '.join(missing)}.")
            continue
        with tempfile.TemporaryDirectory() as folder:
            write_table(f"firmware-{name}", *tables[name](Path(folder)))


if __name__ == "__main__":
    main()
