"""The scenarios that one setting must serve, run on any rigs and for any length."""

import dataclasses
import enum
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jbeam.execution.batch import run_bytes
from jbeam.execution.gathering import Job, run_jobs
from jbeam.loop.baselines import shapes_baseline
from jbeam.loop.loop import Loop, sampled_plant, sustained_duration
from jbeam.loop.metrics import Baseline, Summary, evaluate, open_loop
from jbeam.scenario.scenario import Scenario, build
from jbeam.studies.tuning.rigs import Nudged, Rig

Changes = Mapping[str, Any]
"""Scenario values that need a loop of their own, such as an `order`."""
Copies = Sequence[Rig | Nudged | None]
Values = Mapping[str, np.ndarray]
"""For some arrays of the loop, a row for each run."""

_SHORT_SHARE, _ROBUST_SHARE, _ROBUST_STEPS = 1 / 8, 0.3, 12_000


class Horizon(enum.Enum):
    SHORT = enum.auto()
    """For screening. It is judged over the last half of its controlled time."""
    ROBUST = enum.auto()
    """What a robust tuning searches on."""
    SUSTAINED = enum.auto()
    LONG = enum.auto()
    TENFOLD = enum.auto()
    """Ten times `ROBUST`, which is usually `LONG`."""
    OWN = enum.auto()


def lasting(loop: Loop, horizon: Horizon) -> Loop:
    sustained, start = sustained_duration(loop), float(loop.controller.start)
    steady = loop.stationary
    robust = min(_ROBUST_SHARE * sustained, _ROBUST_STEPS * loop.sample_time)
    robust = max(robust, 4 * start) if steady else sustained
    if horizon is Horizon.SHORT and steady:
        controlled = _SHORT_SHARE * (sustained - start)
        short, half = loop.lasting(start + controlled), round(controlled / 2 / loop.sample_time)
        return dataclasses.replace(short, window_steps=max(short.window_steps, half))
    seconds = {Horizon.ROBUST: robust, Horizon.LONG: 3 * sustained, Horizon.TENFOLD: 10 * robust}
    return loop if horizon is Horizon.OWN else loop.lasting(seconds.get(horizon, sustained))


def _summary(common: tuple[Loop, Baseline | None, None], row: Values) -> Summary:
    return evaluate(common[0].set(row), common[1])


def _gradient(common: tuple[Loop, Baseline | None, Any], row: tuple[Values, Values]) -> Any:
    def loss(values: Values) -> tuple[Any, Summary]:
        summary = _summary(common, {**values, **row[1]})
        return common[2](summary, smooth=True), summary

    return jax.grad(loss, has_aux=True)(row[0])


class Cases:
    """Results have a row for each run, and a column for each scenario on each of its copies."""

    def __init__(self, scenarios: Sequence[Scenario], run: Callable[..., Any] = run_jobs) -> None:
        self.scenarios, self._run_jobs = scenarios, run
        self.free: list[str] = []
        """The keys that the search moves. Other runs pass them too, to share its programs."""
        self._kept: dict[Any, Any] = {}

    def loops(self, changes: Changes) -> list[Loop]:
        def make() -> list[Loop]:
            return [build(scenario.set(changes)) for scenario in self.scenarios]

        return self._keep(json.dumps(changes), make)

    def cost(self, horizon: Horizon) -> float:
        """The work of a run, in sustained runs."""
        loop = self.loops({})[0]
        idle = float(loop.controller.start) / loop.sample_time
        work, unit = (lasting(loop, each).steps - idle for each in (horizon, Horizon.SUSTAINED))
        return work / unit

    def duration(self, horizon: Horizon) -> float:
        loop = lasting(self.loops({})[0], horizon)
        return loop.steps * loop.sample_time

    def plant(self, case: int) -> Any:
        return self._keep((case, "{}", None), lambda: sampled_plant(self.loops({})[case]))

    def amplitude(self, case: int) -> float:
        """Of the measurement without control or noise."""

        def measure() -> float:
            loop = self.loops({})[case]
            loop = dataclasses.replace(loop, judges_measurement=True, sensor=loop.sensor.clean())
            level = open_loop(loop, self.plant(case)).open_loop.second_half
            return float(np.sqrt(2 * level.mean_square))

        return self._keep(("amplitude", case), measure)

    def summaries(
        self, changes: Changes, values: Values, horizon: Horizon, copies: Copies = (None,)
    ) -> Summary:
        summary = self._run(_summary, None, values, list(values), changes, horizon, copies)
        loop = self.loops({})[0]
        if horizon is Horizon.SHORT and loop.stationary:
            window = summary.rms_attenuation_db if loop.judges_rms else summary.attenuation_db
            return summary._replace(second_half_db=window, loss=-window)
        return summary

    def gradients(
        self, changes: Changes, values: Values, horizon: Horizon, copies: Copies, objective: Any
    ) -> tuple[Values, Summary]:
        """Of the smooth objective, in every value that is a real number."""
        values = values or self._as_given(self.loops(changes)[0])
        real = {key: column for key, column in values.items() if column.dtype.kind == "f"}
        rows = real, {key: column for key, column in values.items() if key not in real}
        objective = jax.tree.map(np.asarray, objective)
        return self._run(_gradient, objective, rows, list(values), changes, horizon, copies)

    def _run(self, function: Any, extra: Any, rows: Any, keys: list[str], *how: Any) -> Any:
        (changes, horizon, copies), jobs = how, []
        for case in range(len(self.scenarios)):
            for copy in copies:
                loop, baseline = self._prepared(case, changes, copy, horizon)
                is_shared = not any(shapes_baseline(loop, key) for key in keys)
                common = loop, baseline if is_shared else None, extra
                size = run_bytes(loop) * (1 if extra is None else 100)
                jobs.append(Job(function, common, rows or self._as_given(loop), size))
        return jax.tree.map(lambda *parts: np.stack(parts, axis=1), *self._run_jobs(jobs))

    def _as_given(self, loop: Loop) -> Values:
        leaves = {key: loop.leaf(key) for key in self.free}
        rows = {key: np.asarray(leaf)[None] for key, leaf in leaves.items() if leaf is not None}
        return rows or {"seed": np.asarray(loop.seed)[None]}

    def _prepared(self, case: int, changes: Changes, copy: Any, horizon: Horizon) -> Any:
        def copied() -> Loop:
            loop, table = self.loops(changes)[case], self.scenarios[case].tables.plant
            return loop if copy is None else copy.apply(loop, table, self.amplitude(case))

        loop = lasting(self._keep((json.dumps(changes), case, copy), copied), horizon)
        shaping = {key: value for key, value in changes.items() if shapes_baseline(loop, key)}
        key = case, json.dumps(shaping), copy
        plant = self._keep(key, lambda: sampled_plant(loop))
        length = loop.steps, loop.window_steps
        return loop, self._keep((key, length), lambda: jax.device_get(open_loop(loop, plant)))

    def _keep(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]
