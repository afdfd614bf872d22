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
"""The most states that a fitted model may have."""

# Each further number in a model must lower χ² by this much.
_PRICE = 6.0
# A search starts from a model with this many states.
_FIRST_STATES = 12
# New poles are moved by so many steps of vector fitting.
_RELOCATIONS = 5
# A model stops growing after so many rounds in a row have added poles in vain.
_PATIENCE = 2
# It also stops after so many multiplications. That bounds the time, and unlike a clock it gives
# the same result on every run.
_BUDGET = 8e10
# A pole whose half-width is below this share of a line is as narrow as a tone.
_SHARP = 0.05
# Two poles overlap if they lie within this many times the sum of a half-width and a line.
_TWINS = 3.0
# With more outputs than this, the poles are found from their strongest combinations.
_SEARCHED_OUTPUTS = 4
# An input drives a pole if its mode alone is worth this share of the pole's price.
_DRIVEN = 0.25
# A real pole that only makes up an odd number of states starts here.
_SPARE_POLE = 0.5


class Fit(NamedTuple):
    """A model, and the state that a search can go on from."""

    model: Modal
    shape: Shape
    score: float = 0.0
    """Twice the negative log-likelihood, plus the price of the model's numbers."""
    evenness: float = 0.0
    """How even its weights were, from 0 to 1, as `refit` explains."""


class Assessment(NamedTuple):
    """What a fit's lines say of it."""

    spread: uncertainty.Spread
    whitened_fit: np.ndarray
    """For each output, the fit in percent once both signals are divided by the noise's spectrum."""


class _Candidate(NamedTuple):
    """A solution, and the delay of the lines that it was fitted to."""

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
    searcher = _Search(data, None)
    best = searcher.refined(searcher.resumed(fit._replace(evenness=evenness)), steps)
    return searcher.fit(best)._replace(evenness=evenness)


def supported(data: Data, model: Modal) -> Fit:
    """A model from elsewhere, without the poles that the lines do not support."""
    searcher = _Search(data, None)
    return searcher.fit(searcher.pruned(searcher.resumed(Fit(model, Shape(model.poles, model.b)))))


def assess(data: Data, fit: Fit) -> Assessment:
    """How uncertain a fit is, and how well it does once the noise is made white."""
    searcher = _Search(data, None)
    solution, delay = searcher.resumed(fit)
    variance = searcher.noise(solution.residual, solution.shape.poles)
    problem = searcher.problem(delay)
    # Neighbouring lines that share their errors say less than their number suggests.
    spread = uncertainty.spread(problem, solution, variance * searcher.price / _PRICE, delay)
    lines = problem.lines
    driven = np.einsum("loi,il->ol", spread.model._replace(delay=0).response(lines.z), lines.u)
    error, whole = (
        np.sum(np.abs(part) ** 2 / variance, axis=1)
        for part in (solution.residual, driven + solution.residual)
    )
    return Assessment(spread, 100 * (1 - np.sqrt(error / whole)))


def pole_history(data: Data, fit: Fit) -> list[np.ndarray]:
    """The poles that fits of rising order find, for a stabilisation diagram."""
    searcher = _Search(data.combined(2), None)
    delay = data.allowed(fit.model.delay)
    searcher.reweighed(searcher.solved(fit.shape, delay))
    top = min(max(min(fit.model.order, 60) * 3 // 2, 16), searcher.most_states)
    history = []
    poles = np.zeros(0, complex)
    for size in np.unique(np.linspace(1, max(top // 2, 1), 12).round().astype(int)):
        poles = np.append(poles, searcher.new_poles(2 * size - count_states(poles)))
        for _ in range(2):
            poles = regression.relocate(searcher.problem(delay), poles)[0].poles
        history.append(poles)
    return history


class _Search:
    """The steps of a search, and what they share.

    Attributes:
        order: The number of states that the user fixed, or None to find it.
        lines: The lines for a delay.
        records: How many transients each pole has.
        most_states: The largest model that so many lines can carry.
        weights: (outputs, lines), from the latest estimate of the noise. Many steps renew them.
        price: What one more number must lower χ² by. It rises if lines share their errors.
        spent: The multiplications so far, roughly.
    """

    def __init__(
        self, data: Data, order: int | None, report: Callable[[float], None] = lambda share: None
    ) -> None:
        self.data = data
        self.order = order
        self.report = report
        self.lines = functools.lru_cache(maxsize=8)(data.lines)
        lines = self.lines(data.delays[0])
        self.inputs = len(lines.u)
        self.outputs, self.line_count = lines.y.shape
        self.records = len(lines.starts)
        carried = self.line_count // (2 * (self.inputs + 2))
        self.most_states = max(min(MAX_ORDER, carried), order or 2)
        self.noise = Noise(lines, has_peaks=not data.is_response)
        self.weights = self.noise.flat
        self.price = _PRICE
        self.spent = 0.0

    def run(self, earlier: Fit | None) -> Fit:
        """Grow a model until more poles no longer pay, from nothing or from an earlier fit."""
        if earlier is None:
            # Each sample of delay that is left out will cost a pole to imitate.
            saving = self.price * self.numbers_of(0)
            openings = map(self.opening, self.data.first_delays())
            best = min(openings, key=lambda one: self.score(one) - saving * one.delay)
        else:
            # An earlier fit has done most of the work, so half the budget and less patience do.
            self.spent = _BUDGET / 2
            # A pole that no input drove gets another chance.
            is_undriven = ~earlier.shape.b.any(axis=1, keepdims=True)
            shape = Shape(earlier.shape.poles, earlier.shape.b + is_undriven)
            best = self.solved(shape, self.data.allowed(earlier.model.delay))
        best = self.best_delay(self.polished(best))
        failures = 0 if earlier is None else 1
        while failures < _PATIENCE and self.spent < _BUDGET:
            poles = np.unique(best.solution.shape.poles)
            room = self.most_states - count_states(poles)
            more = min(max(8, count_states(poles) // 2) * (1 + failures), room)
            if more < 2:
                break
            # A mode that is missing beside another must not pass for a peak in the noise.
            self.weigh_by(best.solution.residual, np.zeros(0))
            poles = np.append(poles, self.new_poles(more, best.solution.residual))
            trial = self.polished(self.relocated(poles, best.delay, has_peaks=not failures))
            gain = self.score(best) - self.score(trial)
            failures = 0 if gain > 2 * self.price else failures + 1
            if gain > 0:
                best = self.best_delay(trial)
        return self.finished(best)

    def problem(self, delay: int) -> Problem:
        return Problem(self.lines(delay), self.weights)

    def charge(self, poles: np.ndarray, solutions: float) -> None:
        """Count the work of so many linear solutions with these poles, and report the progress."""
        columns = count_states(poles) * (1 + self.records)
        self.spent += solutions * self.outputs * self.line_count * columns * (columns + 100)
        self.report(min(self.spent / _BUDGET, 1))

    def is_thorough(self) -> bool:
        """Whether there is time for the trials that gain little."""
        return self.spent < _BUDGET / 3

    def solved(self, shape: Shape, delay: int) -> _Candidate:
        """The best linear coefficients for a shape, under the present weights."""
        self.charge(shape.poles, 1)
        if not (delay or self.data.allows_feedthrough):
            shape = shape._replace(has_d=False)
        return _Candidate(regression.solve(self.problem(delay), shape), delay)

    def resumed(self, fit: Fit) -> _Candidate:
        """The fit's shape on these lines, weighted by their noise and its evenness."""
        first = self.solved(fit.shape, self.data.allowed(fit.model.delay))
        # The flat weights of that solution may leave a residual that is far from the noise.
        self.weigh(self.reweighed(first).solution)
        even = np.sqrt(2 / np.mean(2 / self.weights**2, axis=1, keepdims=True))
        self.weights = self.weights ** (1 - fit.evenness) * even**fit.evenness
        return self.solved(fit.shape, first.delay)

    def weigh(self, solution: Solution) -> None:
        """Renew the weights from what a solution leaves."""
        self.weigh_by(solution.residual, solution.shape.poles)

    def weigh_by(self, residual: np.ndarray, poles: np.ndarray) -> None:
        """Take the residual's spectrum as the noise's, which may peak at `poles`."""
        self.weights = np.sqrt(2 / self.noise(residual, poles))
        # Without transients the lines come from a window, which makes neighbours share their
        # errors. Those must count only once.
        if not self.records:
            white = self.weights * residual
            apart = self.data.hits
            shared = np.abs(np.vdot(white[:, apart:], white[:, :-apart])) / (2 * white.size)
            self.price = _PRICE * (1 + shared) / (1 - min(shared, 0.9))

    def numbers_of(self, pole: complex) -> int:
        """How many real numbers a pole adds to the model."""
        states = 2 if pole.imag else 1
        return states * (self.inputs + self.outputs * (1 + self.records))

    def score(self, candidate: _Candidate) -> float:
        """Whittle's likelihood, which needs no noise level, with a price on each number."""
        shape, residual = candidate.solution.shape, candidate.solution.residual
        numbers = sum(map(self.numbers_of, shape.poles))
        if shape.has_d:
            numbers += self.inputs * self.outputs
        price = self.price * numbers if self.order is None else 0
        return float(2 * np.log(self.noise(residual, shape.poles)).sum() + price)

    def opening(self, delay: int) -> _Candidate:
        """A first model for this delay, which knows nothing yet of the noise."""
        self.weights = self.noise.flat
        size = min(max(_FIRST_STATES, self.order or 0), self.most_states)
        return self.relocated(self.new_poles(size), delay)

    def new_poles(self, states: int, residual: np.ndarray | None = None) -> np.ndarray:
        """Poles with so many states over the band. Half go to the peaks of any `residual`."""
        lines = self.lines(self.data.delays[0])
        count, odd = divmod(max(states, 0), 2)
        angles = np.abs(np.angle(lines.z))
        chosen = []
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
        return np.append(poles, [_SPARE_POLE] * odd)

    def relocated(self, poles: np.ndarray, delay: int, has_peaks: bool = True) -> _Candidate:
        """Move the poles by vector fitting, and renew the weights at each step.

        Without peaks in the noise, the poles try to explain all that lies at a resonance.
        """
        self.charge(poles, _RELOCATIONS * (1 + self.inputs))
        for _ in range(_RELOCATIONS):
            shape, residual = regression.relocate(self.problem(delay), poles)
            poles = shape.poles
            self.weigh_by(residual, poles if has_peaks else poles[:0])
        return self.solved(regression.directed(self.problem(delay), shape), delay)

    def refined(self, candidate: _Candidate, steps: int) -> _Candidate:
        """The candidate after at most so many steps downhill."""
        problem = self.problem(candidate.delay)
        solution, taken = regression.refine(problem, candidate.solution, steps, self.price / 4)
        self.charge(solution.shape.poles, taken * (3 + self.inputs))
        return _Candidate(solution, candidate.delay)

    def reweighed(self, candidate: _Candidate) -> _Candidate:
        """The same shape, solved again under the weights that its own residual gives."""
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
        rises = regression.rises(solution, 1 + self.records if transients else 1)
        return rises / [self.price * self.numbers_of(pole) for pole in solution.shape.poles]

    def pruned(self, candidate: _Candidate) -> _Candidate:
        """Drop the weakest poles until each is worth its price, or until the order is met."""
        solution = candidate.solution
        while len(poles := solution.shape.poles):
            losses = self.losses(solution)
            excess = count_states(poles) - (self.order or self.most_states)
            # One state too many is shed by a real pole, if there is one.
            if excess == 1 and not poles.imag.all():
                losses[poles.imag != 0] = np.inf
            if excess <= 0 and (self.order or losses.min() > 1):
                break
            solution = regression.without(solution, int(losses.argmin()), 1 + self.records)
        if solution is candidate.solution:
            return candidate
        shape = solution.shape
        # Dropping a pair may have left the model one state short of the order.
        if self.order and count_states(shape.poles) < self.order:
            b = np.vstack([shape.b, np.ones(self.inputs)])
            shape = Shape(np.append(shape.poles, _SPARE_POLE), b, shape.has_d)
        return self.solved(shape, candidate.delay)

    def best_delay(self, best: _Candidate) -> _Candidate:
        """Walk to a longer delay while that helps, or else to a shorter one.

        A delay that is too short costs poles to imitate, and one that is too long fits badly.
        """
        for direction in (1, -1):
            first = best.delay
            stride = 1
            while (delay := best.delay + direction * stride) in self.data.delays:
                if self.spent > _BUDGET:
                    break
                self.weigh(best.solution)
                trial = self.solved(best.solution.shape, delay)
                trial = self.pruned(self.refined(trial, 4 if self.is_thorough() else 1))
                # Of two delays that fit alike, the longer has no first term of zero.
                if self.score(trial) < self.score(best) + direction * self.price / 2:
                    # The stride grows from the second success on.
                    if best.delay != first:
                        stride += 1
                    best = self.polished(trial)
                elif stride > 1:
                    stride = 1
                else:
                    break
            if best.delay != first:
                break
        return best

    def twins(self, candidate: _Candidate) -> np.ndarray:
        """For each pole, whether it rings and overlaps a stronger one."""
        poles = candidate.solution.shape.poles
        losses = self.losses(candidate.solution)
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
                price = self.price * self.numbers_of(shape.poles[index])
                if self.score(trial) < self.score(best) + price:
                    best = trial
                    break
            else:
                break
        return best

    def finished(self, best: _Candidate) -> Fit:
        """Refine for the last time, and keep only the modes and the feedthrough that are real."""
        steps = 4 if self.spent < _BUDGET else 1
        best = self.refined(self.pruned(self.reweighed(self.without_twins(best))), 4 * steps)
        shape = best.solution.shape
        if self.order is None and len(shape.poles):
            shape = shape._replace(b=shape.b * self.are_driven(best)[:, None])
            best = self.solved(shape, best.delay)
        # D before a mode's first sample is a fraction of a delay, or feedthrough.
        delays = [delay for delay in (best.delay, best.delay - 1) if delay in self.data.delays]
        without_d = (self.solved(shape._replace(has_d=False), delay) for delay in delays)
        rivals = [best, *(self.refined(trial, steps - 1) for trial in without_d)]
        # The score has no prices once the order is fixed, but D must still earn its own.
        price_of_d = self.price * self.inputs * self.outputs if self.order else 0
        return self.fit(
            min(rivals, key=lambda one: self.score(one) + price_of_d * one.solution.shape.has_d)
        )

    def are_driven(self, candidate: _Candidate) -> np.ndarray:
        """For each pole, whether an input drives it, as none does a drift or a tone."""
        is_worth_it = self.losses(candidate.solution, transients=False) > _DRIVEN
        # A twin that is too sharp for the lines to show only fits the noise of one line.
        half_widths = 1 - np.abs(candidate.solution.shape.poles)
        is_sharp = half_widths < _SHARP * self.lines(candidate.delay).resolution
        return is_worth_it & ~(is_sharp & self.twins(candidate))

    def fit(self, candidate: _Candidate) -> Fit:
        solution = candidate.solution
        return Fit(solution.model(candidate.delay), solution.shape, self.score(candidate))
