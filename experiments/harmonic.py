"""The harmonic controller on a fast mirror and a panel with close modes, for docs/harmonic.md."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import linalg

import jbeam
from experiments.firmware import cortex_m4
from experiments.pages import markdown, write_table
from experiments.speed.measuring import hardware
from jbeam.exporting.c_text import literal
from jbeam.studies.tuning.result import TuningResult

_HARMONIC = {"controller.kind": "harmonic"}
# The board replays so many samples, which takes the supervisor and both tones well into control.
_REPLAYED = 8_000
# The replay's last command may differ from the simulator's by this share of the largest.
_TOLERANCE = 0.01
_REPLAY = """#include "controller.h"
static const float given[][CONTROLLER_SENSORS] = {given};
static const float last[CONTROLLER_ACTUATORS] = {last};
int controller_selftest(void) {{
    static controller_state state;
    controller_real command[CONTROLLER_ACTUATORS];
    controller_input input = {{0}};
    input.active = true;
    controller_init(&state);
    for (int k = 0; k < {samples}; k++) {{
        for (int s = 0; s < CONTROLLER_SENSORS; s++) input.measurement[s] = given[k][s];
        controller_step(&state, &input, command);
    }}
    for (int a = 0; a < CONTROLLER_ACTUATORS; a++)
        if (command[a] > last[a] + {tolerance}f || command[a] < last[a] - {tolerance}f) return 1;
    return state.phase != CONTROLLER_PHASE_WATCHING;
}}
"""


class Tuned(NamedTuple):
    """A robust tuning, and the processor's seconds for its whole command."""

    result: TuningResult
    seconds: float


def _modal(
    hertz: np.ndarray, damping: float, channels: int, values: dict[str, object]
) -> jbeam.Scenario:
    """Modes with random shapes and velocity sensors, shaken by one more force."""
    random = np.random.default_rng(0)
    driven, sensed = random.standard_normal((2, len(hertz), 4))
    oscillators = ([[0, w], [-w, -2 * damping * w]] for w in 2 * np.pi * hertz)
    plant = {
        "kind": "state-space",
        "a": linalg.block_diag(*oscillators),
        "b": np.kron(driven, [[0], [1]]),
        "c": np.kron(sensed.T[:channels], [0, 1]),
        "actuator_input": list(range(1, channels + 1)),
        "disturbance_input": 4,
    }
    return jbeam.load({"plant": plant, "actuator.limit": 20.0, **values})


def mirror(channels: int = 3) -> jbeam.Scenario:
    """Twelve modes from 150 to 2,000 Hz with 1.5% of damping, and two tones."""
    values = {
        "sample_time": 1 / 6400,
        "duration": 2.0,
        "controller.start": 0.2,
        "metrics.window": 0.1,
        "disturbance": {"frequency": [270.0, 540.0], "amplitude": [1.0, 0.5]},
    }
    return _modal(np.geomspace(150, 2000, 12), 0.015, channels, values)


def panel() -> jbeam.Scenario:
    """Sixty modes that lie 5% apart with 0.5% of damping, and a tone amid them."""
    values = {"sample_time": 1 / 2000, "duration": 40.0, "disturbance.frequency": 140.0}
    return _modal(30 * 1.05 ** np.arange(60), 0.005, 3, values)


def tuned(scenario: jbeam.Scenario, folder: Path) -> Tuned:
    """Run the command as a user does for the first time, with nothing compiled yet."""
    folder.mkdir()
    (folder / "given.toml").write_text(scenario.to_toml(), "utf-8")
    line = [sys.executable, "-m", "jbeam", "tune", "given.toml", "--robust", "--out", "tuned"]
    before = _child_seconds()
    subprocess.run(
        line,
        cwd=folder,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")},
        check=True,
    )
    result = jbeam.open_result(folder / "tuned")
    assert isinstance(result, TuningResult)
    return Tuned(result, _child_seconds() - before)


def _child_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def on_the_board(scenario: jbeam.Scenario, folder: Path) -> str:
    """The self-test bypasses the supervisor, so a replay of the simulator's run takes its place."""
    (estimate,) = jbeam.export(scenario, folder, precision="float32").runs
    run = jbeam.jit(jbeam.rollout)(scenario.build())
    given, commands = (np.float32(signal[:_REPLAYED]) for signal in (run.measurement, run.input))
    replay = _REPLAY.format(
        given=literal(np.asarray(given)),
        last=literal(np.asarray(commands)[-1]),
        samples=_REPLAYED,
        tolerance=f"{_TOLERANCE * np.abs(commands).max():e}",
    )
    (folder / "controller_selftest.c").write_text(replay, "utf-8")
    found = cortex_m4.measure(folder)
    if found.wrong_sample:
        raise RuntimeError("The board's commands are not those of the simulator.")
    cycles = 1e6 * estimate["clock_mhz"] * scenario["sample_time"]
    figures = {
        "Flash (bytes)": found.flash_bytes,
        "State (bytes)": found.state_bytes,
        "Instructions of the longest step": found.instructions,
        "Cycles in a sample": cycles,
        "Highest rate by `export` (Hz)": estimate["highest_rate"],
    }
    return markdown(
        ["On the board", *figures], [["Mirror", *map("{:,.0f}".format, figures.values())]]
    )


def _row(label: str, tuning: Tuned, yardstick: Tuned) -> list[str]:
    (run,) = tuning.result.runs
    figures = [f"{run[key]:.1f}" for key in ("rig_mean_db", "rig_worst_db", "rig_overshoot")]
    return [label, *figures, f"{tuning.seconds / yardstick.seconds:.2f}"]


def main() -> None:
    scenarios = {
        "Mirror with one channel, RCAC": mirror(1),
        "Mirror, harmonic": mirror().set(_HARMONIC),
        "Panel, harmonic": panel().set(_HARMONIC),
    }
    with tempfile.TemporaryDirectory() as folder:
        tunings = [
            tuned(scenario, Path(folder, str(number)))
            for number, scenario in enumerate(scenarios.values())
        ]
        rcac, fast, _ = tunings
        rows = [_row(label, each, rcac) for label, each in zip(scenarios, tunings, strict=True)]
        headings = ["Tuned", "Rigs, mean (dB)", "Worst rig", "Largest overshoot", "Time (×)"]
        write_table("harmonic", markdown(headings, rows), f"Measured on: {hardware()}")
        if missing := cortex_m4.missing_tools():
            print(f"The emulated board's table stays as it is: it needs {', '.join(missing)}.")
        else:
            write_table("harmonic-board", on_the_board(fast.result.tuned, Path(folder, "board")))


if __name__ == "__main__":
    main()
