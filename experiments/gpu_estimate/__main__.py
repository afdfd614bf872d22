"""Counts what a sample takes in the programs for an A100, and estimates its speed from that."""

import time

from experiments.gpu_estimate import a100, programs
from experiments.gpu_estimate.counting import Cost
from experiments.gpu_estimate.programs import Batch
from experiments.pages import markdown, write_table
from jbeam.execution.devices import count_rows, map_rows, take_rows

# The programs are compiled for a batch of this size, which is one that jbeam gives to a GPU.
_RUNS = 4096
# A batch of this size is enough to time the cores.
_TIMED_RUNS = 128
# The least of this many timings counts, so that neither compiling nor other work does.
_TIMINGS = 5

# Launching a kernel is assumed to take this many seconds.
_LAUNCH_SECONDS = 5e-6
# An A100 with 40 GB reads or writes at most this many bytes a second.
_BANDWIDTH = 1.555e12

# The table gives the GPU's speed for batches of these sizes.
_BATCH_SIZES = (8, 1024, 16384)
# The table compares the GPU with so many cores.
_CORES = (2, 8, 32)


def main() -> None:
    card = a100.absent_card()
    batches = {
        "Sweep": programs.sweep(_RUNS, "float64"),
        "Sweep in float32": programs.sweep(_RUNS, "float32"),
        "Gradients": programs.gradients(_RUNS),
    }
    counts, estimates = [], []
    for name, batch in batches.items():
        cost = a100.cost_on(card, batch.on_gpu(), _RUNS)
        core_seconds = _core_seconds(batch)
        kilobytes = [f"{size / 1e3:.0f}" for size in (cost.whole_bytes, cost.moved_bytes)]
        counts.append([name, f"{cost.kernels:.0f}", *kilobytes, f"{core_seconds * 1e6:.2f}"])
        rates = [_runs_a_second(cost, batch.samples, runs) for runs in _BATCH_SIZES]
        break_evens = [_break_even(cost, core_seconds / cores) for cores in _CORES]
        estimates.append([name, *rates, *break_evens])

    counted = ["Kernels", "Operands and results (kB)", "Of those, moved (kB)"]
    write_table(
        "gpu-estimate",
        "One sample, as compiled for an A100 and as measured on a CPU. Bytes are for each run:",
        markdown(["Batch", *counted, "Time on one core (µs)"], counts),
        "Estimated for an A100:",
        markdown(_estimate_headings(), estimates),
    )


def _core_seconds(batch: Batch) -> float:
    """Measure the processor time of one sample of one run."""
    rows = take_rows(batch.rows, slice(_TIMED_RUNS))
    timings = []
    for _ in range(_TIMINGS):
        began = time.process_time()
        map_rows(batch.function, batch.shared, rows)
        timings.append(time.process_time() - began)
    return min(timings) / count_rows(rows) / batch.samples


def _runs_a_second(cost: Cost, samples: int, runs: int) -> str:
    sample_seconds = cost.kernels * _LAUNCH_SECONDS + runs * cost.moved_bytes / _BANDWIDTH
    return _rounded(runs / samples / sample_seconds)


def _break_even(cost: Cost, cpu_seconds: float) -> str:
    """The batch whose runs save as much time as the launches take."""
    saved_seconds = cpu_seconds - cost.moved_bytes / _BANDWIDTH
    if saved_seconds <= 0:
        return "never"
    return _rounded(cost.kernels * _LAUNCH_SECONDS / saved_seconds)


def _estimate_headings() -> list[str]:
    smallest, *larger = _BATCH_SIZES
    fewest, *more = _CORES
    return [
        "Batch",
        f"Runs a second in a batch of {smallest}",
        *(f"of {runs:,}" for runs in larger),
        f"Break-even batch against {fewest} cores",
        *(f"{cores} cores" for cores in more),
    ]


def _rounded(value: float) -> str:
    """Two digits are more than an estimate knows."""
    two_digits = float(f"{value:.2g}")
    return f"{two_digits:,.0f}"


if __name__ == "__main__":
    main()
