"""What an exported controller commands in a closed loop, through a script of mishaps."""

import warnings

import numpy as np

import jbeam
from experiments.firmware import closed_loop

PRECISIONS = ("float64", "float32")
_CONTROLLED_SAMPLES = 600


def export(scenario_file, precision, folder):
    # Some of the scenarios have no limit, which `export` warns of.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Nothing limits the command")
        return jbeam.export(scenario_file, folder, precision=precision)


def commands_and_faults(scenario_file, folder):
    """The export in `folder` meets bad readings, a pause, a freeze and a reset."""
    scenario = jbeam.load(scenario_file).to_dict()
    start = round(scenario["controller"]["start"] / scenario["sample_time"])
    since_start = np.arange(-start, _CONTROLLED_SAMPLES)

    def during(first, last):
        return (first <= since_start) & (since_start <= last)

    run = closed_loop.run(
        closed_loop.compiled(folder, "-O0"),
        scenario | {"duration": len(since_start) * scenario["sample_time"]},
        noise=np.where(during(100, 101) | during(200, 219), np.nan, 0),
        active=(since_start >= 0) & ~during(300, 319),
        frozen=during(400, 449),
        reset=during(500, 500),
    )
    return run.commands, run.faults.astype(np.uint8)
