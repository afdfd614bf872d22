"""Times whole commands beside those of an earlier release, for docs/benchmarks.md."""

import argparse
import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path

from experiments.pages import ROOT, markdown, write_table
from experiments.speed.measuring import START, hardware, run_process
from experiments.tuned_tables import ANTI_ALIAS, command

Timer = Callable[[Path, Path], float]
"""From the folder that holds a version of `jbeam/`, and an empty one for its cache, to seconds."""

# A command of under a minute runs so many times in each version, and its fastest time counts.
_REPEATS = 2
_SHORT_SECONDS = 60


def _cold(words: list[str]) -> Timer:
    return lambda source, cache: run_process(words, cache, source).seconds


def _cached(words: list[str]) -> Timer:
    def second_time(source: Path, cache: Path) -> float:
        run_process(words, cache, source)
        return run_process(words, cache, source).seconds

    return second_time


def _within_process(workload: str) -> Timer:
    words = [sys.executable, "-P", "-m", "experiments.speed.workloads", workload]
    return lambda source, cache: float(run_process(words, cache, source).printed)


def _timers(tuned: list[Path], simulated: list[Path]) -> dict[str, Timer]:
    def robust(scenario: object) -> Timer:
        return _cold(["jbeam", "tune", str(scenario), "--robust"])

    timers = {"`tune piezo-beam --robust`": robust("piezo-beam")}
    timers |= {f"`tune {file.name} --robust`": robust(file.resolve()) for file in tuned}
    timers["A plain tuning of the 16 cells with an anti-alias filter"] = _cold(
        command(ANTI_ALIAS, "plain")
    )
    for file in simulated:
        timers[f"`simulate {file.name}`"] = _cold(["jbeam", "simulate", str(file.resolve())])
    timers["`tune displacement`, programs cached"] = _cached(["jbeam", "tune", "displacement"])
    timers["One start of JAX"] = _cold(START)
    timers["One 10 s rollout"] = _within_process("rollout")
    timers["Each run of a sweep on all cores"] = _within_process("sweep")
    return timers


def _in_turn(timer: Timer, sources: list[Path]) -> list[float]:
    """Each version's least time. They take turns, so that a busy spell slows both alike."""
    least = [float("inf")] * len(sources)
    for _ in range(_REPEATS):
        for index, source in enumerate(sources):
            with tempfile.TemporaryDirectory() as cache:
                least[index] = min(least[index], timer(source, Path(cache)))
        if max(least) > _SHORT_SECONDS:
            break
    return least


def _extract(commit: str, folder: Path) -> None:
    archive = subprocess.check_output(["git", "archive", commit, "jbeam"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def _shown(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.1 else f"{seconds * 1e3:.3g} ms"


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.speed.release", description=__doc__)
    parser.add_argument("commit", help="of the release, whose dependencies must be installed")
    files = {"type": Path, "action": "append", "default": [], "metavar": "SCENARIO"}
    parser.add_argument("--tune", help="also time its robust tuning", **files)  # type: ignore[arg-type]
    parser.add_argument("--simulate", help="also time its simulation", **files)  # type: ignore[arg-type]
    options = parser.parse_args()

    rows = []
    with tempfile.TemporaryDirectory() as earlier:
        _extract(options.commit, Path(earlier))
        for label, timer in _timers(options.tune, options.simulate).items():
            before, now = _in_turn(timer, [Path(earlier), ROOT])
            rows.append([label, _shown(before), _shown(now), f"{now / before:.2f}"])
            print(*rows[-1], flush=True)
    headings = ["Nothing cached, unless it says so", options.commit, "This version", "Ratio"]
    write_table("release", markdown(headings, rows), f"Measured on: {hardware()}")


if __name__ == "__main__":
    main()
