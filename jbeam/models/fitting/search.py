"""Finds the order and the delay: add poles while they explain more than noise would."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from jbeam.models.fitting import regression, uncertainty
from jbeam.models.fitting.lines import Data
from jbeam.models.fitting.modal import Modal, count_states
from jbeam.models.fitting.noise import Noise
from jbeam.models.fitting.regression import Problem, Shape, Solution

MAX_ORDER = 200
_PRICE = 6.0  # the drop in χ² that one more number must buy
_FIRST_POLES = 12
_RELOCATIONS = 5
_PATIENCE = 2  # rounds of adding poles in vain
_BUDGET = 8e10  # multiplications. Growth ends here, so the time is bounded and the result repeats.
_SHARP = 0.05  # a half-width in lines, below which a pole is as narrow as a tone
_TWINS = 3.0  # poles overlap within so many times a half-width and a line
_SEARCHED_OUTPUTS = 4  # with more, the poles are found from their strongest combinations


class Fit(NamedTuple):
    """A model, and the state that a search can go on from."""

    model: Modal
    shape: Shape
    score: float = 0.0
    """Twice the negative log-likelihood, plus the price of the model's numbers."""
    evenness: float = 0.0
    """That of its weights, as `refit` takes it."""


class Assessment(NamedTuple):
    """What a fit's lines say of it."""

    spread: uncertainty.Spread
    whitened_fit: np.ndarray
    """For each output, the fit in percent once both signals are divided by the noise's spectrum."""


class _Candidate(NamedTuple):
    solution: Solution
    delay: int


def search(
    data: Data,
    order: int | None = None,
    earlier: Fit | None = None,
    report: Callable[[float], None] = lambda share: None,
) -> Fit:
    """The best model of any order, or of `order` states.

    `earlier` is a fit of similar data. `report` is told what share of the most work is done.
    """
    few = data.combined(_SEARCHED_OUTPUTS)
    fit = _Search(few, order, report).run(earlier)
    return fit if few is data else refit(data, fit, steps=0)


def refit(data: Data, fit: Fit, steps: int = 8, evenness: float = 0.0) -> Fit:
    """The same structure on other data.

    An `evenness` of 0 trusts each line as its noise allows, which finds weak modes best. With 1
    all lines count alike, which gives the least simulation error if the rig is not quite linear.
    """
    state = _Search(data, None)
    best = state.refined(state.resumed(fit._replace(evenness=evenness)), steps)
    return state.fit(best)._replace(evenness=evenness)


def supported(data: Data, model: Modal) -> Fit:
    """A model from elsewhere, without the poles that the lines do not support."""
    state = _Search(data, None)
    return state.fit(state.pruned(state.resumed(Fit(model, Shape(model.poles, model.b)))))


def assess(data: Data, fit: Fit) -> Assessment:
    state = _Search(data, None)
    solution, delay = state.resumed(fit)
    variance = state.noise(solution.residual, solution.shape.poles)
    problem = state.problem(delay)
    # Neighbouring lines that share their errors say less than their number suggests.
    spread = uncertainty.spread(problem, solution, variance * state.price / _PRICE, delay)
    lines = problem.lines
    driven = np.einsum("loi,il->ol", spread.model._replace(delay=0).response(lines.z), lines.u)
    error, whole = (
        np.sum(np.abs(part) ** 2 / variance, axis=1)
        for part in (solution.residual, driven + solution.residual)
    )
    return Assessment(spread, 100 * (1 - np.sqrt(error / whole)))


def pole_history(data: Data, fit: Fit) -> list[np.ndarray]:
    """The poles that fits of rising order find, for a stabilisation diagram."""
    state, delay = _Search(data.combined(2), None), min(fit.model.delay, data.delays[-1])
    state.reweighed(state.solved(fit.shape, delay))
    top = min(max(min(fit.model.order, 60) * 3 // 2, 16), state.most)
    history, poles = [], np.zeros(0, complex)
    for size in np.unique(np.linspace(1, max(top // 2, 1), 12).round().astype(int)):
        poles = np.append(poles, state.spread(2 * size - count_states(poles)))
        for _ in range(2):
            poles = regression.relocate(state.problem(delay), poles)[0].poles
        history.append(poles)
    return history


class _Search:
    def __init__(
        self, data: Data, order: int | None, report: Callable[[float], None] = lambda share: None
    ) -> None:
        self.data, self.order, self.report = data, order, report
        self.lines = functools.lru_cache(maxsize=8)(data.lines)
        lines = self.lines(data.delays[0])
        self.inputs, (self.outputs, self.count) = len(lines.u), lines.y.shape
        self.records = len(lines.starts)
        """How many transients each pole has."""
        self.most = max(min(MAX_ORDER, self.count // (2 * (self.inputs + 2))), order or 2)
        self.noise = Noise(lines, has_peaks=not data.is_response)
        self.weights, self.price, self.spent = self.noise.flat, _PRICE, 0.0

    def run(self, earlier: Fit | None) -> Fit:
        if earlier is None:
            # Each sample of delay that is left out will cost a pole to imitate.
            saving = self.price * self.numbers(0)
            openings = map(self.opening, self.data.first_delays())
            best = min(openings, key=lambda one: self.score(one) - saving * one.delay)
        else:
            self.spent = _BUDGET / 2
            b = earlier.shape.b + ~earlier.shape.b.any(axis=1, keepdims=True)
            delay = min(earlier.model.delay, self.data.delays[-1])
            best = self.solved(Shape(earlier.shape.poles, b), delay)
        best, failures = self.best_delay(self.polished(best)), int(earlier is not None)
        while failures < _PATIENCE and self.spent < _BUDGET:
            poles = np.unique(best.solution.shape.poles)
            room = self.most - count_states(poles)
            more = min(max(8, count_states(poles) // 2) * (1 + failures), room)
            if more < 2:
                break
            # A mode that is missing beside another must not pass for a peak in the noise.
            self.weigh_by(best.solution.residual, np.zeros(0))
            poles = np.append(poles, self.spread(more, best.solution.residual))
            trial = self.polished(self.relocated(poles, best.delay, has_peaks=not failures))
            gain = self.score(best) - self.score(trial)
            failures = 0 if gain > 2 * self.price else failures + 1
            if gain > 0:
                best = self.best_delay(trial)
        return self.finished(best)

    def problem(self, delay: int) -> Problem:
        return Problem(self.lines(delay), self.weights)

    def charge(self, poles: np.ndarray, solutions: float) -> None:
        columns = count_states(poles) * (1 + self.records)
        self.spent += solutions * self.outputs * self.count * columns * (columns + 100)
        self.report(min(self.spent / _BUDGET, 1))

    def is_thorough(self) -> bool:
        """Whether there is time for the trials that gain little."""
        return self.spent < _BUDGET / 3

    def solved(self, shape: Shape, delay: int) -> _Candidate:
        self.charge(shape.poles, 1)
        if not (delay or self.data.allows_feedthrough):
            shape = shape._replace(has_d=False)
        return _Candidate(regression.solve(self.problem(delay), shape), delay)

    def resumed(self, fit: Fit) -> _Candidate:
        """The fit's shape on these lines, weighted by their noise and its evenness."""
        first = self.solved(fit.shape, min(fit.model.delay, self.data.delays[-1]))
        # The flat weights of that solution may leave a residual that is far from the noise.
        self.weigh(self.reweighed(first).solution)
        even = np.sqrt(2 / np.mean(2 / self.weights**2, axis=1, keepdims=True))
        self.weights = self.weights ** (1 - fit.evenness) * even**fit.evenness
        return self.solved(fit.shape, first.delay)

    def weigh(self, solution: Solution) -> None:
        self.weigh_by(solution.residual, solution.shape.poles)

    def weigh_by(self, residual: np.ndarray, poles: np.ndarray) -> None:
        """Take the residual's spectrum as the noise's, which may peak at `poles`."""
        self.weights = np.sqrt(2 / self.noise(residual, poles))
        if not self.records:  # A window makes neighbouring lines share errors, which count once.
            white = self.weights * residual
            apart = self.data.hits
            shared = np.abs(np.vdot(white[:, apart:], white[:, :-apart])) / (2 * white.size)
            self.price = _PRICE * (1 + shared) / (1 - min(shared, 0.9))

    def numbers(self, pole: complex) -> int:
        return (1 + bool(pole.imag)) * (self.inputs + self.outputs * (1 + self.records))

    def score(self, candidate: _Candidate) -> float:
        """Whittle's likelihood, which needs no noise level, with a price on each number."""
        shape, residual = candidate.solution.shape, candidate.solution.residual
        numbers = sum(map(self.numbers, shape.poles)) + shape.has_d * self.inputs * self.outputs
        price = self.price * numbers if self.order is None else 0
        return float(2 * np.log(self.noise(residual, shape.poles)).sum() + price)

    def opening(self, delay: int) -> _Candidate:
        self.weights = self.noise.flat
        size = min(max(_FIRST_POLES, self.order or 0), self.most)
        return self.relocated(self.spread(size), delay)

    def spread(self, states: int, residual: np.ndarray | None = None) -> np.ndarray:
        """New poles: half of them where the residual has peaks, and the others over the band."""
        lines, count = self.lines(self.data.delays[0]), max(states, 0) // 2
        angles, chosen = np.abs(np.angle(lines.z)), []
        if residual is not None:
            misfit = (np.abs(self.weights * residual) ** 2).sum(axis=0)
            misfit = scipy.ndimage.uniform_filter1d(misfit, 5)
            for _ in range(count // 2):
                chosen.append(angles[misfit.argmax()])
                misfit[np.abs(angles - chosen[-1]) < 0.02 * chosen[-1] + 3 * lines.resolution] = 0
        shares = (np.arange(count - len(chosen)) + 0.5) / max(count - len(chosen), 1)
        places = np.append(chosen, angles.min() + np.ptp(angles) * shares**2)
        places = np.minimum(places, np.pi - lines.resolution)
        poles = np.exp(1j * places - np.maximum(0.02 * places, lines.resolution))
        return np.append(poles, [0.5] * (max(states, 0) % 2))

    def relocated(self, poles: np.ndarray, delay: int, has_peaks: bool = True) -> _Candidate:
        """Without peaks in the noise, the poles try to explain all that lies at a resonance."""
        self.charge(poles, _RELOCATIONS * (1 + self.inputs))
        for _ in range(_RELOCATIONS):
            shape, residual = regression.relocate(self.problem(delay), poles)
            poles = shape.poles
            self.weigh_by(residual, poles if has_peaks else poles[:0])
        return self.solved(regression.directed(self.problem(delay), shape), delay)

    def refined(self, candidate: _Candidate, steps: int) -> _Candidate:
        problem, before = self.problem(candidate.delay), candidate.solution
        solution, taken = regression.refine(problem, before, steps, self.price / 4)
        self.charge(solution.shape.poles, taken * (3 + self.inputs))
        return _Candidate(solution, candidate.delay)

    def reweighed(self, candidate: _Candidate) -> _Candidate:
        self.weigh(candidate.solution)
        return self.solved(candidate.solution.shape, candidate.delay)

    def polished(self, best: _Candidate) -> _Candidate:
        """Refined, and rid of every pole that is not worth its price."""
        for steps in (6, 6) if self.is_thorough() else (3,):
            best = self.refined(self.pruned(self.reweighed(best)), steps)
        while self.order is None and len(best.solution.shape.poles) and self.is_thorough():
            # Its neighbours may take over a pole's work, which only moving them can show.
            shape = best.solution.shape
            weakest = np.argsort(self.losses(best.solution))[:2]
            trials = (self.refined(self.solved(shape.without(i), best.delay), 3) for i in weakest)
            better = next((trial for trial in trials if self.score(trial) < self.score(best)), None)
            if better is None:
                break
            best = better
        return best

    def losses(self, solution: Solution, transients: bool = True) -> np.ndarray:
        """What χ² would rise by without each pole, in units of the pole's price."""
        rises = regression.rises(solution, 1 + self.records * transients)
        return rises / [self.price * self.numbers(pole) for pole in solution.shape.poles]

    def pruned(self, candidate: _Candidate) -> _Candidate:
        solution = candidate.solution
        while len(poles := solution.shape.poles):
            losses = self.losses(solution)
            excess = count_states(poles) - (self.order or self.most)
            if excess == 1 and not poles.imag.all():
                losses[poles.imag != 0] = np.inf
            if excess <= 0 and (self.order or losses.min() > 1):
                break
            solution = regression.without(solution, int(losses.argmin()), 1 + self.records)
        if solution is candidate.solution:
            return candidate
        shape = solution.shape
        if self.order and count_states(shape.poles) < self.order:
            b = np.vstack([shape.b, np.ones(self.inputs)])
            shape = Shape(np.append(shape.poles, 0.5), b, shape.has_d)
        return self.solved(shape, candidate.delay)

    def best_delay(self, best: _Candidate) -> _Candidate:
        """A delay that is too short costs poles to imitate, and one that is too long fits badly."""
        for direction in (1, -1):
            first, stride = best.delay, 1
            while (delay := best.delay + direction * stride) in self.data.delays:
                if self.spent > _BUDGET:
                    break
                self.weigh(best.solution)
                trial = self.solved(best.solution.shape, delay)
                trial = self.pruned(self.refined(trial, 4 if self.is_thorough() else 1))
                # Of two delays that fit alike, the longer has no first term of zero.
                if self.score(trial) < self.score(best) + direction * self.price / 2:
                    best, stride = self.polished(trial), stride + (best.delay != first)
                elif stride > 1:
                    stride = 1
                else:
                    break
            if best.delay != first:
                break
        return best

    def twins(self, candidate: _Candidate) -> np.ndarray:
        """For each pole, whether it rings and overlaps a stronger one."""
        poles, losses = candidate.solution.shape.poles, self.losses(candidate.solution)
        reaches = _TWINS * (1 - np.abs(poles) + self.lines(candidate.delay).resolution)
        gaps = np.abs(np.angle(poles) - np.angle(poles)[:, None])
        overlap = (gaps < np.minimum.outer(reaches, reaches)) & (poles.imag != 0)
        return (overlap & (losses > losses[:, None])).any(axis=1)

    def without_twins(self, best: _Candidate) -> _Candidate:
        """Rid of each pole that overlaps a stronger one, unless it is worth twice its price.

        Ambient motion lies on the few lines of a resonance, so a second pole there can fit it.
        """
        while self.order is None and len(best.solution.shape.poles) and self.spent < _BUDGET:
            shape = best.solution.shape
            for index in np.flatnonzero(self.twins(best)).tolist():
                trial = self.solved(shape.without(index), best.delay)
                for _ in range(3):
                    trial = self.refined(self.reweighed(trial), 3)
                price = self.price * self.numbers(shape.poles[index])
                if self.score(trial) < self.score(best) + price:
                    best = trial
                    break
            else:
                break
        return best

    def finished(self, best: _Candidate) -> Fit:
        steps = 4 if self.spent < _BUDGET else 1
        best = self.refined(self.pruned(self.reweighed(self.without_twins(best))), 4 * steps)
        shape = best.solution.shape
        if self.order is None and len(shape.poles):  # A drift or a tone is driven by no input.
            is_driven = self.losses(best.solution, transients=False) > 0.25
            # Nor is a twin that is too sharp for the lines to show: it fits one line's noise.
            is_sharp = 1 - np.abs(shape.poles) < _SHARP * self.lines(best.delay).resolution
            is_driven &= ~(is_sharp & self.twins(best))
            shape = shape._replace(b=shape.b * is_driven[:, None])
            best = self.solved(shape, best.delay)
        # D before a mode's first sample is a fraction of a delay, or feedthrough.
        delays = [delay for delay in (best.delay, best.delay - 1) if delay in self.data.delays]
        bare = (self.solved(shape._replace(has_d=False), delay) for delay in delays)
        others = [self.refined(trial, steps - 1) for trial in bare]
        allowance = self.price * self.inputs * self.outputs if self.order else 0
        return self.fit(
            min([best, *others], key=lambda c: self.score(c) + allowance * c.solution.shape.has_d)
        )

    def fit(self, candidate: _Candidate) -> Fit:
        solution = candidate.solution
        return Fit(solution.model(candidate.delay), solution.shape, self.score(candidate))
