"""Measures jbeam's speed and memory beside its peers, for docs/benchmarks.md and the README."""

import argparse
import os
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from experiments.pages import markdown, write_table
from experiments.speed import numba_loop, workloads
from experiments.speed.beam import sample
from experiments.speed.measuring import START, Usage, fastest, hardware, run_process
from experiments.speed.numpy_peers import settings_of, with_python_control, with_rk45
from experiments.speed.workloads import DURATION, SCENARIO

_THETA = "controller.initial_coefficients"
_COMMANDS = {
    "`jbeam simulate displacement --json`, with a value changed": "simulate displacement --json",
    "The same with its plots": "simulate displacement --out results",
    "`jbeam tune displacement`": "tune displacement --out results",
}
_RK45_STEPS = 40
_AGREEMENT_DB = 0.01


def _calls(runs: int) -> dict[str, Callable[[], Any]]:
    """Everything that is timed warm. The peers are first checked against jbeam."""
    scenario = SCENARIO.to_dict()
    plant, settings = sample(scenario), settings_of(scenario)
    swept = [settings._replace(weight=weight) for weight in workloads.swept_values(runs // 10)]

    def numba_sweep() -> list[float]:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return list(pool.map(lambda each: numba_loop.peak(plant, each), swept))

    calls = {
        "numba": lambda: numba_loop.peak(plant, settings),
        "control": lambda: with_python_control(plant, settings),
        "rk45": lambda: with_rk45(scenario, _RK45_STEPS),
        "rollout": workloads.rollout(SCENARIO),
        "whole": workloads.whole_evaluation(SCENARIO),
        "gradient": workloads.gradient(SCENARIO),
        "matched": workloads.rollout(SCENARIO.set({"target.kind": "matched"})),
        "wide gradient": workloads.gradient(SCENARIO.set({_THETA: [0.0] * 40}), [_THETA]),
        "long": workloads.rollout(SCENARIO.set({"duration": 10 * DURATION})),
        "modes": workloads.rollout(SCENARIO.set({"plant.elements": 200, **_same_places(10)})),
        "numba sweep": numba_sweep,
        "small sweep": workloads.sweep(runs // 10),
    }
    results = {name: call() for name, call in calls.items()}
    free = numba_loop.peak(plant, settings._replace(start=settings.steps))
    for peer in ("numba", "control"):
        difference = 20 * np.log10(free / results[peer]) - results["rollout"].attenuation_db
        if not abs(difference) < _AGREEMENT_DB:
            sys.exit(f"The {peer} loop differs from jbeam by {difference:.3g} dB.")
    return calls | {"sweep": workloads.sweep(runs)}


def _same_places(refinement: int) -> dict[str, int]:
    keys = (f"plant.{name}_node" for name in ("actuator", "disturbance", "sensor"))
    return {key: refinement * SCENARIO[key] for key in keys}


def _processes(runs: int, repeats: int) -> dict[str, Usage]:
    """The fastest of a few runs of each command. Only `cold` starts with an empty cache."""
    reproduce = ["jbeam", "reproduce", "--out", "results"]
    memory = [sys.executable, "-m", "experiments.speed.workloads"]
    with tempfile.TemporaryDirectory() as folder:

        def run(command: list[str], cache: str) -> Usage:
            return run_process(command, Path(folder, cache))

        pairs = [(run(reproduce, str(i)), run(reproduce, str(i))) for i in range(repeats)]
        # Compiling takes more memory than a sweep, so each sweep's programs are cached first.
        for duration in (DURATION, 10 * DURATION):
            run(workloads.sweep_command(2, duration), "sweep")
        commands = {"start": min(run(START, "start") for _ in range(2 * repeats))}
        for label, line in _COMMANDS.items():
            changed = (f"--set=controller.control_weight={1 + i / 10}" for i in range(repeats + 1))
            _, *cached = (run(["jbeam", *line.split(), value], "commands") for value in changed)
            commands[label] = min(cached)
        return commands | {
            "cold": min(cold for cold, _ in pairs),
            "cached": min(cached for _, cached in pairs),
            "sweep": min(run(workloads.sweep_command(runs), "sweep") for _ in range(repeats)),
            "small sweep": run(workloads.sweep_command(runs // 10), "sweep"),
            "long sweep": run(workloads.sweep_command(runs // 10, 10 * DURATION), "sweep"),
            "help": min(run(["jbeam", "--help"], "sweep") for _ in range(repeats)),
            "idle": run([*memory, "idle"], "gradient"),
            "gradient": run([*memory, "gradient"], "gradient"),
        }


def _report(warm: dict[str, float], processes: dict[str, Usage], runs: int) -> str:
    steps = settings_of(SCENARIO.to_dict()).steps
    rk45, few = warm["rk45"] * steps / _RK45_STEPS, runs // 10
    megabytes = {name: usage.megabytes for name, usage in processes.items()}

    def timed(label: str, seconds: float) -> str:
        time = f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"
        ratio = seconds / warm["numba"]
        return f"| {label} | {time} | {ratio:{',.0f' if ratio >= 100 else '.2f'}} |"

    def process(label: str, name: str) -> str:
        seconds = processes[name].seconds
        return f"| {label} | {seconds:.2f} s | {seconds / processes['start'].seconds:.1f} |"

    def scaled(label: str, large: str, small: str) -> str:
        return f"| {label} | {warm[large] / warm[small]:.1f} |"

    lines = [
        f"| A {DURATION:g} s run | Time | In Numba loops |\n| --- | ---: | ---: |",
        timed("Numba loop", warm["numba"]),
        timed("**jbeam**", warm["rollout"]),
        timed("jbeam, also sampling the plant and running the open loop", warm["whole"]),
        timed("jbeam, loss and its gradient in four settings", warm["gradient"]),
        timed("jbeam, loss and its gradient in 40 numbers", warm["wide gradient"]),
        timed("jbeam with a matched target", warm["matched"]),
        timed("python-control, discrete time", warm["control"]),
        timed(f"SciPy RK45 between samples, scaled from {_RK45_STEPS} of {steps:,} samples", rk45),
        timed(f"Each of {few:,} runs: Numba on all cores", warm["numba sweep"] / few),
        timed(f"Each of {runs:,} runs: **`jbeam.sweep`**", warm["sweep"] / runs),
        timed(
            f"Each of {runs:,} runs: `jbeam sweep` as a whole process, programs cached",
            processes["sweep"].seconds / runs,
        ),
        "\n| A whole process, programs cached | Time | In starts |\n| --- | ---: | ---: |",
        process("One start: Python imports JAX and makes an array", "start"),
        *(process(label, label) for label in _COMMANDS),
        process("`jbeam reproduce` with its figures", "cached"),
        process("The same with nothing cached", "cold"),
        process("`jbeam --help`", "help"),
        "\n| Ten times the | Multiplies the time by |\n| --- | ---: |",
        scaled(f"Duration: {DURATION:g} to {10 * DURATION:g} s", "long", "rollout"),
        scaled(f"Runs: {few:,} to {runs:,}", "sweep", "small sweep"),
        scaled("Modes: 20 to 200", "modes", "rollout"),
        "\n| Peak memory | MB |\n| --- | ---: |",
        f"| `jbeam sweep`, {few:,} runs of {DURATION:g} s | {megabytes['small sweep']:.0f} |",
        f"| Ten times the runs | {megabytes['sweep']:.0f} |",
        f"| Ten times the duration | {megabytes['long sweep']:.0f} |",
        f"| Reverse-mode gradient of a {10 * DURATION:g} s run, with its compilation, above the "
        f"idle process | {megabytes['gradient'] - megabytes['idle']:.0f} |",
        f"\nMeasured on: {hardware()}\n",
    ]
    return "\n".join(lines)


def _headline(warm: dict[str, float], runs: int) -> str:
    def row(label: str, seconds: float, numba_seconds: float) -> list[str]:
        return [label, f"{seconds * 1e3:.2g} ms", f"{seconds / numba_seconds:.2f}"]

    numba_swept = warm["numba sweep"] / (runs // 10)
    rows = [
        row("One run", warm["rollout"], warm["numba"]),
        row("One run with its gradient", warm["gradient"], warm["numba"]),
        row("Each run of a sweep on all cores", warm["sweep"] / runs, numba_swept),
    ]
    return markdown([f"{DURATION:g} s of the paper's loop", "Time", "Over Numba's time"], rows)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.speed", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small trial that saves nothing")
    quick = parser.parse_args().quick
    runs, rounds, repeats = (200, 1, 1) if quick else (5000, 10, 2)
    # On a GPU, this process must leave memory for those that it starts.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    warm = fastest(_calls(runs), rounds)
    report = _report(warm, _processes(runs, repeats), runs)
    print(report)
    if not quick:
        write_table("speed", report.strip())
        write_table("speed-headline", _headline(warm, runs))


if __name__ == "__main__":
    main()
