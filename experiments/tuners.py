"""optax, CMA-ES and TPE on the robust loss, at equal wall time: a table of docs/tuning.md."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable

import numpy as np
import optuna

import jbeam
from experiments.pages import markdown, write_table
from experiments.speed.measuring import hardware
from jbeam.compiler.precision import float64
from jbeam.studies.published import FREQUENCY, NODE
from jbeam.studies.tuning import constants, protocol, refinement, screening
from jbeam.studies.tuning.descent import DEFAULT_OPTIMISER, Descent
from jbeam.studies.tuning.evolution import Evolution
from jbeam.studies.tuning.freedom import free_settings
from jbeam.studies.tuning.objective import Objective
from jbeam.studies.tuning.problem import Problem, Stopped
from jbeam.studies.tuning.task import Task, pose, redesign

Method = Callable[[Problem, int], None]
_CELLS = (("displacement", 40, 10), ("displacement", 80, 12), ("acceleration-estimator", 20, 14))
_SEEDS = range(3)
_THETA = "controller.initial_coefficients"


def _started(scenario: jbeam.Scenario, more: list[str], seed: int) -> Problem:
    """The tuner's own problem, after the outer search that every method starts from."""
    design = redesign(scenario, held={"controller.order"}, bounded=(), fades_in=True)
    designed = scenario.set(design.values)
    settings = free_settings(designed, [*free_settings(designed, None, {}), *more], {})
    objective = Objective(max_overshoot=constants.USUAL_OVERSHOOT)
    ensembles = protocol.robust({}, None, seed)
    problem = pose(Task([scenario], design, settings, ensembles, objective, None, None, seed))
    screening.try_starts(problem, problem.space.nearest(scenario), np.random.default_rng(seed))
    best = problem.tried(ensembles.screen).best(constants.STARTS)
    problem.attempt(best.candidates, ensembles.searched, "promote")
    return problem


def _cma_es(problem: Problem, seed: int) -> None:
    begin = functools.partial(Evolution, random=np.random.default_rng(seed))
    while True:
        refinement.refine(problem, refinement.Method(Evolution, begin))


def _tpe(problem: Problem, seed: int) -> None:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, multivariate=True))
    known = problem.tried(problem.protocol.screen)
    names = list(map(str, range(len(problem.space.axes))))
    cube = dict.fromkeys(names, optuna.distributions.FloatDistribution(0, 1))
    for position, loss in zip(known.candidates.position.tolist(), known.loss, strict=True):
        values = dict(zip(names, position, strict=True))
        study.add_trial(optuna.create_trial(params=values, distributions=cube, value=loss))
    while True:
        trial = study.ask(cube)
        asked = known.candidates.take([0]).moved([trial.params[name] for name in names])
        study.tell(trial, problem.attempt(asked, problem.protocol.searched, "tpe").loss[0])


def _best(problem: Problem) -> float:
    return -problem.tried(problem.protocol.searched).loss.min()


def _within(seconds: float, method: Method, problem: Problem, seed: int) -> float:
    threading.Timer(seconds, problem.stop.set).start()
    with contextlib.suppress(Stopped):
        method(problem, seed)
    return _best(problem)


def _contest(scenario: jbeam.Scenario, more: list[str], seed: int) -> list[float]:
    """The free numbers, the seconds that optax took, the starting score, and each method's."""
    problem = _started(scenario, more, seed)
    searched = problem.protocol.searched
    descents = refinement.Method(Descent, functools.partial(Descent, optimiser=DEFAULT_OPTIMISER))
    # This compiles the gradient, which the contest leaves out.
    problem.differentiate(problem.tried(searched).best(1).candidates, searched, [[0]])
    start, begin = _best(problem), time.perf_counter()
    refinement.refine(problem, descents)
    seconds = time.perf_counter() - begin
    peers = [_within(seconds, way, _started(scenario, more, seed), seed) for way in (_cma_es, _tpe)]
    return [len(problem.space.axes), seconds, start, _best(problem), *peers]


@float64()
def main() -> None:
    rows = []
    for more in ([], [_THETA]):
        for name, tone, node in _CELLS:
            scenario = jbeam.load(name, {FREQUENCY: tone, NODE: node})
            count, *figures = np.mean([_contest(scenario, more, seed) for seed in _SEEDS], axis=0)
            label = f"{name}, {tone} Hz, node {node}"
            rows.append([label, int(count), *(f"{figure:.1f}" for figure in figures)])
            print(*rows[-1], flush=True)
    headings = ["Score (dB)", "Free numbers", "Time (s)", "Start", "optax", "CMA-ES", "TPE"]
    write_table("tuners", markdown(headings, rows), f"Measured on: {hardware()}")


if __name__ == "__main__":
    main()
