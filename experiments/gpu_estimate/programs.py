"""The batches that the estimate is about, as jbeam would hand them to a GPU."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

import jbeam
from jbeam.execution.batch import Row, Shared, evaluate_row
from jbeam.execution.devices import at_once
from jbeam.loop.loop import with_length_as_value
from jbeam.studies.tuning.cases import gradient_job
from jbeam.studies.tuning.objective import Objective

# Each run lasts this many seconds, as in the benchmarks.
_DURATION = 10.0

# A robust tuning designs loops of this kind. The values of the coefficients change no program.
_ROBUST_DESIGN = {"target.kind": "matched", "virtual_sensor.coefficients": [6e-9, -5e-9]}
# A tuning of such a loop takes the gradient in these keys.
_TUNED_KEYS = (
    "controller.initial_covariance",
    "controller.control_weight",
    "target.gain",
    "target.decay",
)


class Program(NamedTuple):
    """A function of a whole batch, and what it is called with."""

    function: Callable[..., PyTree]
    arguments: tuple[PyTree, ...]


class Batch(NamedTuple):
    """A function of one run, with the arguments that `devices.map_rows` takes."""

    function: Callable[[PyTree, Row], PyTree]
    shared: PyTree
    rows: Row
    samples: int
    """The length of each run."""

    def on_gpu(self) -> Program:
        """The program that a GPU would run."""
        return Program(at_once, (self.function, self.shared, self.rows))


def sweep(runs: int, precision: str) -> Batch:
    """Sweep the control weight of `displacement`.

    Args:
        runs: The size of the batch.
        precision: "float64" or "float32".

    Returns:
        The batch.
    """
    loop = jbeam.load(
        "displacement", {"duration": _DURATION, "solver.precision": precision}
    ).build()
    values = {"controller.control_weight": np.geomspace(0.1, 10, runs)}
    return Batch(evaluate_row, _shared(loop), Row(values, baseline=None), loop.steps)


def gradients(runs: int) -> Batch:
    """Differentiate the loss of many designs for `piezo-beam`, as a robust tuning does.

    Args:
        runs: The size of the batch.

    Returns:
        The batch.
    """
    scenario = jbeam.load("piezo-beam", {"duration": _DURATION, **_ROBUST_DESIGN})
    loop = scenario.build()
    values = {key: np.full(runs, scenario[key]) for key in _TUNED_KEYS}
    job = gradient_job(_shared(loop), Row(values, baseline=None), Objective(max_overshoot=2.0))
    return Batch(job.function, job.shared, job.rows, loop.steps)


def _shared(loop: jbeam.Loop) -> Shared:
    return Shared(with_length_as_value(loop), jbeam.baseline(loop))
