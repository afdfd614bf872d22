"""What jbeam is asked to do. As a script, it times one workload, or does one for its memory."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jbeam
from experiments.speed.measuring import fastest
from jbeam.loop.metrics import Baseline

DURATION = 10.0
SCENARIO = jbeam.load("displacement", {"duration": DURATION})
SWEPT_KEY, SWEPT_RANGE = "controller.control_weight", (0.1, 10.0)
_TIMED_RUNS = 2000
_FOUR_SETTINGS = (
    "controller.control_weight",
    "controller.initial_covariance",
    "controller.pole_radius",
    "filter.gain",
)


def _waited_for(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    on_device = jax.device_put(arguments)
    return lambda: jax.block_until_ready(function(*on_device))


def rollout(scenario: jbeam.Scenario) -> Callable[[], Any]:
    """The controlled run alone: the plant is sampled and the open loop is run beforehand."""
    loop = scenario.build()
    return _waited_for(jbeam.evaluate, loop, jbeam.baseline(loop))


def whole_evaluation(scenario: jbeam.Scenario) -> Callable[[], Any]:
    return _waited_for(jbeam.evaluate, scenario.build())


def _loss(values: dict[str, Any], loop: jbeam.Loop, shared: Baseline) -> jax.Array:
    return jbeam.evaluate(loop.set(values), shared).loss


def gradient(scenario: jbeam.Scenario, keys: Sequence[str] = _FOUR_SETTINGS) -> Callable[[], Any]:
    loop = scenario.build()
    values = {key: loop.leaf(key) for key in keys}
    return _waited_for(jbeam.jit(jax.value_and_grad(_loss)), values, loop, jbeam.baseline(loop))


def swept_values(runs: int) -> list[float]:
    return np.geomspace(*SWEPT_RANGE, runs).tolist()


def sweep(runs: int) -> Callable[[], Any]:
    return functools.partial(jbeam.sweep, SCENARIO, {SWEPT_KEY: swept_values(runs)})


def sweep_command(runs: int, duration: float = DURATION) -> list[str]:
    axis = f"{SWEPT_KEY}={SWEPT_RANGE[0]}:{SWEPT_RANGE[1]}:{runs}:log"
    return ["jbeam", "sweep", "displacement", "--set", f"duration={duration}", "--vary", axis]


def _run_named(name: str) -> None:
    long_run = SCENARIO.set({"duration": 10 * DURATION})
    if name == "idle":
        jax.block_until_ready(jax.device_put(long_run.build()))
    elif name == "gradient":
        gradient(long_run)()
    else:
        runs = _TIMED_RUNS if name == "sweep" else 1
        call = sweep(runs) if name == "sweep" else rollout(SCENARIO)
        call()
        print(fastest({name: call}, rounds=3)[name] / runs)


if __name__ == "__main__":
    _run_named(sys.argv[1])
