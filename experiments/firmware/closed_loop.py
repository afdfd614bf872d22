"""An export, compiled and closed around a cantilever that shares no code with jbeam."""

import subprocess
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from experiments.speed.beam import POINTS_A_SAMPLE, beam_model

STRICT = "-std=c99 -pedantic -Wall -Wextra -Wdouble-promotion -Werror"
_SCRIPT = ("active", "frozen", "reset", "reference", "noise", "disturbance_noise")


class Run(NamedTuple):
    """Each array has a row for each sample."""

    peak: np.ndarray
    """The farthest that a sensor's point is from the reference, between samples too."""
    faults: np.ndarray
    probe: np.ndarray
    commands: np.ndarray


def compiled(folder: Path, flags: str = "-O1", probe: str = "0") -> Path:
    """The driver around an export. `probe` is a C expression of `state` and `sample` to record."""
    program = folder / f"driver{len(list(folder.glob('driver*')))}"
    sources = [Path(__file__).with_name("driver.c"), "controller.c", "controller_selftest.c"]
    options = [*STRICT.split(), *flags.split(), f"-DPROBE={probe}", "-DCONTROLLER_SELFTEST_NO_MAIN"]
    subprocess.run(["cc", *options, "-I.", *sources, "-lm", "-o", program], cwd=folder, check=True)
    return program


def run(program: Path, scenario: dict[str, Any], **script: Any) -> Run:
    """The scenario's run. `script` gives a column of `_SCRIPT` a number or an array.

    The driver then runs the self-test, and fails if that does.
    """
    samples = np.arange(round(scenario["duration"] / scenario["sample_time"]))
    start = round(scenario["controller"]["start"] / scenario["sample_time"])
    active = np.broadcast_to(script.pop("active", samples >= start), samples.shape)
    return run_around(program, *plant_rows(scenario), active=active, **script)


def run_around(program: Path, rows: np.ndarray, initial: np.ndarray, **script: Any) -> Run:
    """A run on any plant that is laid out as `plant_rows` describes."""
    columns = np.broadcast_arrays(*(script.get(name, 0.0) for name in _SCRIPT))
    parts = (rows.shape, rows, initial, np.transpose(columns))
    numbers = b"".join(np.asarray(part, float).tobytes() for part in parts)
    output = subprocess.run([program], input=numbers, stdout=subprocess.PIPE, check=True).stdout
    table = np.frombuffer(output).reshape(len(columns[0]), -1)
    return Run(*table.T[:3], table[:, 3:])


def attenuation(program: Path, scenario: dict[str, Any], **script: Any) -> float:
    """In dB, of the peak in the scenario's last window."""
    window = round(scenario["metrics"]["window"] / scenario["sample_time"])
    free, controlled = (
        run(program, scenario, **columns).peak[-window:].max()
        for columns in (script | {"active": False}, script)
    )
    return float(20 * np.log10(free / controlled))


def plant_rows(scenario: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Rows on (x, each tone's sine and cosine, the held inputs), and that state at rest.

    They give the next state, the measurements, the disturbance, and the motion between samples.
    """
    a, b, e, c = beam_model(scenario["plant"])
    b, c, dt = b.reshape(len(a), -1), c.reshape(-1, len(a)), scenario["sample_time"]
    tones = np.atleast_1d(scenario["disturbance"]["frequency"])
    turns = np.kron(np.diag(2 * np.pi * tones), [[0, 1], [-1, 0]])
    joint = linalg.block_diag(a, turns, np.zeros((b.shape[1],) * 2))
    sines = len(a) + 2 * np.arange(len(tones))
    joint[: len(a), sines], joint[: len(a), -b.shape[1] :] = e[:, None], b
    initial, disturbance = np.zeros((2, len(joint)))
    initial[sines + 1], disturbance[sines] = scenario["disturbance"]["amplitude"], 1
    position = np.pad(c, ((0, 0), (0, len(joint) - len(a))))
    order = ("displacement", "velocity", "acceleration").index(scenario["sensor"]["measures"])
    measured = position @ np.linalg.matrix_power(joint, order)
    substep = linalg.expm(joint * dt / POINTS_A_SAMPLE)
    between = [position @ np.linalg.matrix_power(substep, k) for k in range(POINTS_A_SAMPLE)]
    return np.vstack([linalg.expm(joint * dt), measured, disturbance, *between]), initial
