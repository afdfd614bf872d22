"""Writes the tables of docs/learning.md."""

import argparse
import tempfile
from pathlib import Path

import jbeam
from experiments.firmware import cortex_m4
from experiments.learning import defaults, spread
from experiments.pages import markdown, write_table

_ON_THE_BOARD = {
    "1 × 1": (1, {}),
    "1 × 1, `controller.order=12`": (1, {"controller.order": 12}),
    "2 × 2": (2, {}),
}


def _defaults() -> str:
    """The start of the search, and its best step. The defaults follow the latter."""
    steps = defaults.ascend()
    shown = {
        "Start": steps[0],
        "Best": max(steps, key=lambda step: step.decibels),
    }
    rows = [
        [name, *(f"{value:.3g}" for value in step.settings.values()), f"{step.decibels:.1f}"]
        for name, step in shown.items()
    ]
    return markdown(["", *(f"`{name}`" for name in defaults.FIRST), "Mean (dB)"], rows)


def _board() -> str:
    """The self-test, which listens, probes, designs and controls, on an emulated Cortex-M4F."""
    rows = []
    for label, (channels, values) in _ON_THE_BOARD.items():
        wiring = {"sample_time": 1e-3, "limit": 1.0, "actuators": channels, "sensors": channels}
        with tempfile.TemporaryDirectory() as folder:
            result = jbeam.export(values, folder, precision="float32", model_free=True, **wiring)
            found = cortex_m4.measure(Path(folder))
        counts = [found.flash_bytes, found.state_bytes, found.control_instructions]
        counts += [found.instructions, round(result.runs[0]["highest_rate"])]
        verdict = "FAILED" if found.wrong_sample else "passed"
        rows.append([label, *(f"{count:,}" for count in counts), verdict])
    headings = ["Channels", "Flash (bytes)", "State (bytes)", "Instructions in control"]
    return markdown([*headings, "In the longest step", "Highest rate (Hz)", "Self-test"], rows)


def main() -> None:
    tables = {"defaults": _defaults, "spread": spread.table, "board": _board}
    parser = argparse.ArgumentParser("python -m experiments.learning", description=__doc__)
    parser.add_argument("--only", choices=list(tables))
    only = parser.parse_args().only
    for name in [only] if only else tables:
        if name == "board" and (missing := cortex_m4.missing_tools()):
            print(f"The emulated board's table stays as it is: it needs {', '.join(missing)}.")
            continue
        write_table(f"learning-{name}", tables[name]())


if __name__ == "__main__":
    main()
