"""Times batches of a scenario's runs on each device of this machine."""

import dataclasses
import json
import platform
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from rich.console import RenderableType

from jbeam.compiler.precision import float64
from jbeam.execution import devices
from jbeam.execution.batch import evaluate_columns
from jbeam.loop.loop import Loop
from jbeam.results.strict_json import strict_json
from jbeam.results.tables import TextTable, format_value, stack
from jbeam.scenario.scenario import Scenario, build
from jbeam.studies.options import Progress, silent

# The first batch has this many runs.
_SMALLEST = 8
# Each further batch is this many times as large as the one before it.
_GROWTH = 4
# A batch that takes longer than this is its device's last.
_ENOUGH_SECONDS = {"cpu": 1.0, "gpu": 20.0}
# The runs of a batch differ in this key, because XLA could compute equal runs only once.
_VARIED = "filter.gain"
# The last run's value of that key is larger than the first run's by this share.
_SPREAD = 0.01


@dataclasses.dataclass
class Batch:
    """The timing of one batch. Its fields are those of the JSON."""

    device: str
    runs: int
    first_seconds: float
    """The time of the first call, which may have to compile."""
    seconds: float
    """The time of the next call."""
    runs_a_second: float


@dataclasses.dataclass
class Benchmark:
    """The timings of all batches, and the machine that gave them."""

    hardware: dict[str, str]
    samples: int
    """The length of one run."""
    batches: list[Batch]
    difference_db: float | None
    """The median difference between the CPU's and the GPU's attenuations of the same runs."""

    @property
    def break_even(self) -> int | None:
        """The smallest batch that the GPU ran faster than the CPU ran any."""
        on_cpu = [batch for batch in self.batches if batch.device == "cpu"]
        on_gpu = [batch for batch in self.batches if batch.device == "gpu"]
        best = max((batch.runs_a_second for batch in on_cpu), default=np.inf)
        return next((batch.runs for batch in on_gpu if batch.runs_a_second > best), None)

    def to_json(self) -> str:
        return json.dumps(strict_json(dataclasses.asdict(self) | {"break_even": self.break_even}))

    def __rich__(self) -> RenderableType:
        rows = [
            [
                batch.device,
                f"{batch.runs:,}",
                format_value(batch.first_seconds, ".3f"),
                format_value(batch.seconds, ".3f"),
                f"{batch.runs_a_second:,.1f}",
            ]
            for batch in self.batches
        ]
        headings = ["device", "batch", "first call\n(s)", "next call\n(s)", "runs a\nsecond"]
        table = TextTable(headings, rows, f"Batches of runs of {self.samples:,} samples")
        machine = "\n".join(f"{name}: {text}" for name, text in self.hardware.items())
        return stack(table, machine, self._verdict())

    def _verdict(self) -> str:
        if self.difference_db is None:
            return "" if "gpu" in self.hardware else "JAX finds no GPU, so all runs use the CPU."
        wins = (
            f"from {self.break_even:,} runs on" if self.break_even else "in none of these batches"
        )
        return (
            f"The GPU is faster {wins}. --device auto uses it from {devices.break_even():,} runs "
            "on, and --device cpu or --device gpu overrides that. The two devices' attenuations "
            f"differ by a median of {self.difference_db:.2g} dB."
        )


@float64()
def benchmark(
    scenario: Scenario, most_runs: int, device: str = "auto", progress: Progress = silent
) -> Benchmark:
    """Time batches of growing size, up to `most_runs`.

    The device "auto" stands for the CPU and any GPU.
    """
    with devices.use_device(device):
        names = ["gpu" if devices.runs_wide(1) else "cpu"]
        if names == ["cpu"] and device == "auto" and devices.gpus():
            names.append("gpu")
        loop = build(scenario)
    sizes = list(_batch_sizes(most_runs))
    batches = []
    first_attenuations: dict[str, np.ndarray] = {}
    for devices_done, name in enumerate(names):
        for sizes_done, runs in enumerate(sizes, 1):
            with devices.use_device(name):
                first = _timed(loop, runs)
                second = _timed(loop, runs)
            first_attenuations.setdefault(name, first.attenuation_db)
            batches.append(Batch(name, runs, first.seconds, second.seconds, runs / second.seconds))
            is_last = second.seconds > _ENOUGH_SECONDS[name]
            done = len(sizes) if is_last else sizes_done
            progress(devices_done * len(sizes) + done, len(names) * len(sizes))
            if is_last:
                break
    difference = None
    if len(names) > 1:
        difference = float(np.median(abs(first_attenuations["gpu"] - first_attenuations["cpu"])))
    return Benchmark(_hardware(), loop.steps, batches, difference)


def _batch_sizes(most_runs: int) -> Iterator[int]:
    size = _SMALLEST
    while size < most_runs:
        yield size
        size *= _GROWTH
    yield most_runs


class _Call(NamedTuple):
    """How long one evaluation of a batch took, and what it gave for each run."""

    seconds: float
    attenuation_db: np.ndarray


def _timed(loop: Loop, runs: int) -> _Call:
    gains = loop.leaf(_VARIED) * np.linspace(1, 1 + _SPREAD, runs)
    began = time.perf_counter()
    summary = evaluate_columns(loop, {_VARIED: gains})
    return _Call(time.perf_counter() - began, np.asarray(summary.attenuation_db))


def _hardware() -> dict[str, str]:
    hardware = {"cpu": f"{devices.workers()} × {platform.machine()} core"}
    if gpus := devices.gpus():
        hardware["gpu"] = f"{len(gpus)} × {gpus[0].device_kind}"
    python = platform.python_version()
    hardware["software"] = f"{platform.system()}, Python {python}, JAX {jax.__version__}"
    return hardware
