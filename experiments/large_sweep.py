"""Sweeps of 10,000 and 100,000 runs as whole processes: the figure and table of docs/sweeps.md."""

import tempfile
from pathlib import Path

import jbeam
from experiments.pages import markdown, save_figure, write_table
from experiments.speed.measuring import hardware, run_process

_DELAYS, _RADII, _WEIGHTS = 20, 20, (25, 250)


def _command(weights: int, out: Path) -> list[str]:
    axes = (
        f"controller.control_weight=1e-3:1e3:{weights}:log",
        f"controller.pole_radius=0.5:0.99:{_RADII}",
        f"controller.delay=0:{_DELAYS - 1}:{_DELAYS}",
    )
    options = [part for axis in axes for part in ("--vary", axis)]
    return ["jbeam", "sweep", "displacement", "--set", "duration=10", *options, "--out", str(out)]


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for weights in _WEIGHTS:
            # A cache each, so that both sweeps compile their programs.
            out, cache = Path(folder, f"out-{len(rows)}"), Path(folder, f"cache-{len(rows)}")
            seconds, megabytes, _ = run_process(_command(weights, out), cache)
            runs, stored = weights * _RADII * _DELAYS, (out / "result.nc").stat().st_size / 1e6
            figures = f"{seconds:.0f}", f"{runs / seconds:.0f}", f"{megabytes:.0f}", f"{stored:.1f}"
            rows.append([f"{runs:,}", *figures])
        save_figure("large-sweep", jbeam.open_result(Path(folder, "out-0")).plot())
    headings = ["Runs of 10 s", "Time (s)", "Runs a second", "Peak memory (MB)", "result.nc (MB)"]
    write_table("large-sweep", markdown(headings, rows), f"Measured on: {hardware()}")


if __name__ == "__main__":
    main()
