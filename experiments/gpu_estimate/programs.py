"""The batches that the estimate is about, as jbeam would hand them to a GPU."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

import jbeam
from jbeam.execution.batch import Row, Shared, evaluate_row
from jbeam.execution.devices import at_once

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

    function: Callable[[Shared, Row], PyTree]
    shared: Shared
    rows: Row

    @property
    def samples(self) -> int:
        """The length of each run."""
        return self.shared.loop.steps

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
    return Batch(evaluate_row, Shared(loop, jbeam.baseline(loop)), Row(values, baseline=None))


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
    return Batch(_gradient, Shared(loop, jbeam.baseline(loop)), Row(values, baseline=None))


def _gradient(shared: Shared, row: Row) -> Mapping[str, Array]:
    def loss(values: Mapping[str, Array]) -> Array:
        return evaluate_row(shared, row._replace(values=values)).loss

    return jax.grad(loss)(row.values)
