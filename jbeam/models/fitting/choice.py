"""From measured data to one model: hold samples back, fit in several ways, and keep the best."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.signal

from jbeam.models.fitting import hold, lines, mishaps, spectra
from jbeam.models.fitting.arx import arx_lags, arx_models
from jbeam.models.fitting.judging import Verdict, fit_percent, preferred, proven
from jbeam.models.fitting.modal import Modal
from jbeam.models.fitting.records import Records
from jbeam.models.fitting.regression import Shape
from jbeam.models.fitting.search import Fit, assess, pole_history, refit, search, supported
from jbeam.models.fitting.uncertainty import Spread

Report = Callable[[float], None]
"""It is told what share of the work is done."""

WHOLE_BAND = (0.0, np.pi)

# Each model is refitted with weights of each evenness, as `refit` explains.
_EVENNESS = (0.0, 0.6, 1.0)
# The poles of an ARX model, or a response's evener weights, must gain so many points of fit.
_CLEAR_GAIN = 0.6
# A sweep or a hit is cut into so many blocks, of which every fourth is held back.
_BLOCKS = 128
# A mode is not excited if the input has less than this share of its mean power there.
_UNEXCITED = 1e-4
# Tones are taken out of an output once they hold this share of its error's power.
_LEFT_ON = 0.2
# Evener weights may raise a response's score by this much a line, which is 28% more error.
_FAIR = 1.0
# Feedback within a row looks like a feedthrough. Without a true one, the noise rises by more.
_FALSE_FEEDTHROUGH = 2.0
# Where a model fits this well, there is too little noise for feedback to bias it.
_QUIET = 85.0
# The first search may take this share of the time.
_SEARCH_SHARE = 0.6
# At most so many lines of a frequency response are kept to be shown.
_MOST_SHOWN_LINES = 4000
# So many rows at the end of a long record are enough to choose among ARX models.
_MOST_ARX_ROWS = 100_000


class Wishes(NamedTuple):
    """What the user fixed. The band is in radians a sample."""

    order: int | None = None
    delay: int | None = None
    band: tuple[float, float] = WHOLE_BAND


class Outcome(NamedTuple):
    """The chosen model in the measurement's own units, and what is needed to judge it.

    The attributes from `has_feedback` on belong to a time record.

    Attributes:
        model: Fitted to all rows or lines that it was allowed.
        fit: In percent, for each output.
        fit_without_tones: The same, once the tones `left_on` are out of the outputs.
        spectra: The measured response, and how much of it the model explains.
        history: The poles that fits of rising order find.
        lag: A first estimate of the delay. It is negative if the output leads the input.
        spread: How far the model would move if the measurement were repeated.
        whitened_fit: The fit once both signals are divided by the noise's spectrum.
        lines: The whole measurement, with the model's delay.
        is_continuous: Whether a frequency response was given the hold.
        has_feedback: Whether the input reacted to the output.
        unseen: The rows that the fit was judged on.
        judged: The outputs and their simulation at those rows.
        left_on: Tones in the outputs that no input causes, in radians a sample.
        floor: The RMS of the white noise in each output.
        error: What the model and those tones leave of the outputs, at every row.
    """

    model: Modal
    fit: np.ndarray
    fit_without_tones: np.ndarray
    spectra: spectra.Spectra
    history: list[np.ndarray]
    lag: int
    spread: Spread
    whitened_fit: np.ndarray
    lines: lines.Lines
    is_continuous: bool = False
    has_feedback: bool = False
    unseen: np.ndarray = np.zeros(0, int)
    judged: tuple[np.ndarray, ...] = ()
    left_on: np.ndarray = np.zeros(0)
    floor: np.ndarray | None = None
    error: np.ndarray = np.zeros((0, 0))


def fit_response(
    angles: np.ndarray,
    response: np.ndarray,
    wishes: Wishes,
    is_continuous: bool | None,
    report: Report,
) -> Outcome:
    """Fit all lines of a frequency response, since they are not independent.

    Args:
        angles: Of the lines, in radians a sample.
        response: (lines, outputs, inputs).
        wishes: What the user fixed.
        is_continuous: Whether the response lacks the hold. With None, the likelier is taken.
        report: For the progress.

    Returns:
        The model, which has the hold.
    """
    # Every input and output is scaled to one size, so that none outweighs the others.
    by_input = np.sqrt(np.mean(np.abs(response) ** 2, axis=(0, 1)))
    by_output = np.sqrt(np.mean(np.abs(response / by_input) ** 2, axis=(0, 2)))
    scaled = response / by_input / by_output[:, None]

    scaled, data, found, is_continuous = _search_response(
        angles, scaled, wishes, is_continuous, report
    )

    fits = [refit(data, found, evenness=evenness) for evenness in _EVENNESS]
    errors = [np.abs(scaled - fit.model.response(np.exp(1j * angles))) ** 2 for fit in fits]
    power = np.abs(scaled) ** 2
    shares = [error.sum(axis=2) / power.sum(axis=(0, 2)) for error in errors]
    percents = [100 * (1 - np.sqrt(share.sum(axis=0))) for share in shares]
    # All lines were fitted, so even weights always gain. They must not cost the weak lines much.
    fair = [n for n, fit in enumerate(fits) if fit.score <= fits[0].score + _FAIR * scaled.size]
    index = fair[preferred([percents[n] for n in fair], _CLEAR_GAIN)]
    best = fits[index]

    measured = spectra.Spectra(
        angles=angles,
        response=scaled * by_input * by_output[:, None],
        drive=np.ones_like(power[:, 0]),
        coherence=spectra.explained(errors[index].sum(axis=2), power.sum(axis=2)),
    )
    shown = lines.thinned(len(angles), _MOST_SHOWN_LINES)
    assessment = assess(data, best)
    return Outcome(
        model=best.model.scaled(1 / by_input, by_output),
        fit=percents[index],
        fit_without_tones=percents[index],
        spectra=spectra.Spectra(*(part[shown] for part in measured)),
        history=pole_history(data, found),
        lag=data.lag,
        spread=assessment.spread.scaled(1 / by_input, by_output),
        whitened_fit=assessment.whitened_fit,
        lines=data.lines(best.model.delay).scaled(1 / by_input, by_output),
        is_continuous=is_continuous,
    )


class _Reading(NamedTuple):
    """A response as the controller would measure it, with its lines and their fit.

    If it `is_continuous`, the hold has been added to what was measured.
    """

    response: np.ndarray
    data: lines.Data
    fit: Fit
    is_continuous: bool


def _search_response(
    angles: np.ndarray,
    response: np.ndarray,
    wishes: Wishes,
    is_continuous: bool | None,
    report: Report,
) -> _Reading:
    """Fit a response as sampled or as continuous. With None, both are tried."""

    def searched(values: np.ndarray, places: np.ndarray, stage: int) -> tuple[lines.Data, Fit]:
        data = lines.from_response(angles, values, places, wishes.delay)
        return data, search(data, wishes.order, report=lambda share: report((stage + share) / 3))

    sampled = None
    if not is_continuous:
        sampled = _Reading(response, *searched(response, angles, stage=0), is_continuous=False)
        if is_continuous is False:
            return sampled
    _, warped = searched(response, hold.warp(angles), stage=1)
    # The wrong reading needs more poles to imitate half a sample, or it fits worse.
    if sampled and not warped.score < sampled.fit.score:
        return sampled

    held = hold.held(angles, response, warped.model)
    data, found = searched(held, angles, stage=2)
    # The continuous fit's own poles are often a better start than a new search finds.
    rates = hold.unwarped(warped.shape.poles)
    inside = np.abs(rates) < np.pi
    start = warped._replace(shape=Shape(np.exp(rates[inside]), warped.shape.b[inside]))
    if wishes.order is None and inside.any():
        found = min(found, search(data, None, start), key=lambda fit: fit.score)
    return _Reading(held, data, found, is_continuous=True)


def fit_record(records: Records, wishes: Wishes, rows: int | None, report: Report) -> Outcome:
    """Fit time records, and judge the model on rows that it has not seen.

    Args:
        records: In their own units.
        wishes: What the user fixed.
        rows: Fit only the first so many, and judge on the others. With None, some rows are held
            back to judge, and the model is then refined on all.
        report: For the progress.

    Returns:
        The model, with its fit on the rows that were held back.
    """
    known = records.first(rows)
    is_steady = _is_steady(known.u)
    by_input, by_output = known.u.std(axis=0), known.y.std(axis=0)
    # Hits all push one way, so the input's level at rest is its median and not its mean.
    are_hits = all(map(lines.is_one_burst, np.split(known.u, known.joints)))
    rest = np.median(known.u, axis=0) if are_hits else np.mean(known.u, axis=0)
    u = (records.u - rest) / by_input
    y = (records.y - known.y.mean(axis=0)) / by_output
    records = records._replace(u=u, y=y)

    contest = _Contest(records.first(rows), wishes, is_steady, report)
    left_on = contest.tones_left_on()
    if len(left_on):
        records = records.without_tones(contest.first.model, left_on)
        contest = _Contest(records.first(rows), wishes, is_steady, report)
    best, tested = contest.best()

    if rows is None:
        unseen = contest.unseen
        simulation = records.simulate(tested, contest.seen)
    else:
        unseen = np.arange(rows, len(y))
        simulation = records.simulate(best.model, rows)
    measured = contest.in_band(y)[unseen]
    without_tones = contest.in_band(records.y)[unseen]
    simulated = contest.in_band(simulation)[unseen]
    error = records.y - records.simulate(best.model)
    data = contest.lines_of(contest.records)
    assessment = assess(data, best)
    return Outcome(
        model=best.model.scaled(by_input, by_output),
        fit=fit_percent(measured, measured - simulated),
        fit_without_tones=fit_percent(without_tones, without_tones - simulated),
        spectra=spectra.measure(u * by_input, records.y * by_output, error * by_output, is_steady),
        history=pole_history(contest.data, contest.first),
        lag=contest.data.lag,
        spread=assessment.spread.scaled(by_input, by_output),
        whitened_fit=assessment.whitened_fit,
        lines=data.lines(data.allowed(best.model.delay)).scaled(by_input, by_output),
        has_feedback=contest.has_feedback,
        unseen=unseen,
        judged=(measured * by_output, simulated * by_output),
        left_on=left_on,
        floor=spectra.find_tones(error).floor * by_output,
        error=error * by_output,
    )


def _is_steady(u: np.ndarray) -> bool:
    """Whether the input's last quarter is like the rest, as that of a sweep or a hit is not."""
    parts = np.split(u - np.median(u, axis=0), [len(u) * 3 // 4])
    size = int(np.clip(len(u) // 16, 8, 1024))
    early, late = (scipy.signal.welch(part, nperseg=size, axis=0)[1] for part in parts)
    shared = np.minimum(early, late).sum(axis=0)
    return bool((shared > 0.3 * np.maximum(early.sum(axis=0), late.sum(axis=0))).all())


class _Contest:
    """Fits records in several ways, and compares the models on rows that are held back.

    Attributes:
        is_steady: Whether the input is alike throughout. Its last quarter is then held back.
            Otherwise blocks are, since each part of a sweep or a hit tells something else.
        seen: The first search fits this many rows from the start.
        unseen: The rows that are held back.
        data: The lines of the rows that are seen.
        first: The result of the first search, which any other model must beat.
        has_feedback: Whether the input reacts to the output.
    """

    def __init__(self, records: Records, wishes: Wishes, is_steady: bool, report: Report) -> None:
        self.records = records
        self.u, self.y = records.u, records.y
        self.wishes = wishes
        self.is_steady = is_steady
        self.report = report
        rows = np.arange(len(self.u))
        if is_steady:
            self.seen = records.cut_near(len(rows) * 3 // 4)
            self.unseen = rows[self.seen :]
        else:
            self.seen = len(rows)
            blocks = rows // max(len(rows) // _BLOCKS, 1)
            self.unseen = rows[blocks % 4 == 2]
        self.data = lines.from_record(*records.first(self.seen), wishes.band, wishes.delay)
        self.first = self.searched(self.data)
        error = self.y - records.simulate(self.first.model)
        self.has_feedback = mishaps.has_feedback(self.u, error)
        if self.has_feedback:
            self.forbid_false_feedthrough()

    def forbid_false_feedthrough(self) -> None:
        """Do without a feedthrough from now on, unless the fit is much worse for it."""
        strict = self.data._replace(allows_feedthrough=False)
        fit = self.searched(strict) if self.first.model.has_feedthrough else self.first
        # The score is twice the sum of the logarithms of the lines' noise powers.
        rise = (fit.score - self.first.score) / (2 * strict.lines(fit.model.delay).y.size)
        if rise < np.log(_FALSE_FEEDTHROUGH):
            self.data = strict
            self.first = fit

    def searched(self, data: lines.Data) -> Fit:
        return search(
            data, self.wishes.order, report=lambda done: self.report(_SEARCH_SHARE * done)
        )

    def lines_of(self, records: Records) -> lines.Data:
        """The lines of other records, under the same wishes and the same rule for feedthrough."""
        data = lines.from_record(*records, self.wishes.band, self.wishes.delay)
        return data._replace(allows_feedthrough=self.data.allows_feedthrough)

    def in_band(self, signals: np.ndarray) -> np.ndarray:
        """The signals without the frequencies that the user left out."""
        if self.wishes.band == WHOLE_BAND:
            return signals
        angles = 2 * np.pi * scipy.fft.rfftfreq(len(signals))
        low, high = self.wishes.band
        inside = ((angles >= low) & (angles <= high))[:, None]
        return scipy.fft.irfft(scipy.fft.rfft(signals, axis=0) * inside, len(signals), axis=0)

    def judged(self, model: Modal, rows: np.ndarray | slice) -> Verdict:
        """How well a model simulates those rows, within the band."""
        y = self.in_band(self.y)[rows]
        error = self.in_band(self.y - self.records.simulate(model, self.seen))[rows]
        power = np.abs(scipy.fft.rfft(error / y.std(axis=0), axis=0)) ** 2
        return Verdict(fit_percent(y, error), power)

    def winner(self, models: list[Modal], rows: np.ndarray | slice) -> int:
        """The index of the model to keep. It is the first, unless another is clearly better."""
        return proven([self.judged(model, rows) for model in models])

    def tones_left_on(self) -> np.ndarray:
        """The frequencies of large, steady tones in the outputs that no input causes."""
        error = self.y - self.records.simulate(self.first.model)
        tones = spectra.find_tones(error)
        power = np.abs(tones.phasors) ** 2 / 2
        is_large = (power > 1e-4) & (power > 0.02 * error.var(axis=0))
        # What dies away is the rig's motion at the start of the record.
        halves = [np.abs(spectra.phasors(half, tones.angles)) for half in np.array_split(error, 2)]
        is_large &= halves[1] > 0.7 * halves[0]
        # And what the output lacks is the model's own ringing.
        parts = [spectra.phasors(half, tones.angles) for half in np.array_split(self.y, 2)]
        is_large &= np.abs(parts).max(axis=0) > 0.3 * np.abs(tones.phasors)
        # Ambient motion is as narrow as a tone only at a mode, where the drive outweighs it.
        is_large &= power > spectra.power_near(self.first.model.simulate(self.u), tones.angles)
        is_worth_removing = (power * is_large).sum(axis=0) > _LEFT_ON * error.var(axis=0)
        return tones.angles[(is_large & is_worth_removing).any(axis=1)]

    def best(self) -> tuple[Fit, Modal]:
        """The fit of all rows, and a like model that has not seen the rows held back."""
        fits = [self.first, *self.without_unexcited(self.first), *self.second_opinion()]
        # Under feedback the input tells of the noise, so a biased model simulates best.
        if self.has_feedback and self.judged(self.first.model, self.unseen).fit.mean() < _QUIET:
            fits = [refit(self.data, self.first)]
        else:
            fits = [refit(self.data, fit, evenness=even) for fit in fits for even in _EVENNESS]
        self.report(0.7)
        if not self.is_steady:
            blind = [self.blinded(fit) for fit in fits]
            index = self.winner(blind, self.unseen)
            return fits[index], blind[index]
        tested = fits[self.winner([fit.model for fit in fits], self.unseen)]
        finalists = [*self.on_all_rows(tested), tested]
        self.report(0.9)
        # More rows help, unless they bring in a pole that rings from the start of a simulation.
        second_half = slice(len(self.u) // 2, None)
        return finalists[self.winner([fit.model for fit in finalists], second_half)], tested.model

    def without_unexcited(self, fit: Fit) -> list[Fit]:
        """The fit without its modes outside the input's band, if it has any.

        Their gain is a guess, so they may ring in a simulation that starts in mid-motion.
        """
        cycles, power = scipy.signal.welch(self.u, nperseg=min(len(self.u) // 4, 256), axis=0)
        poles, b, _ = fit.shape
        drive = np.interp(np.angle(poles), 2 * np.pi * cycles, power.sum(axis=1))
        outside = (drive < _UNEXCITED * power.sum(axis=1).mean()) & (np.abs(poles) > 0.9)
        if self.wishes.order or not b[outside].any():
            return []
        return [fit._replace(shape=fit.shape._replace(b=b * ~outside[:, None]))]

    def on_all_rows(self, fit: Fit) -> list[Fit]:
        """A model that may grow on all rows, and the fit's own structure refitted to them."""
        data = self.lines_of(self.records)
        grown = search(data, self.wishes.order, self.first)
        return [refit(data, start, evenness=fit.evenness) for start in (grown, fit)]

    def second_opinion(self) -> list[Fit]:
        """The poles of an ARX model that the data support, if it clearly beats the search."""
        if self.wishes != Wishes() or not self.is_steady or len(self.records.joints):
            return []
        standard = self.judged(self.first.model, self.unseen)
        if standard.fit.mean() > 100 - _CLEAR_GAIN:
            return []
        model = self.best_arx()
        if model is None:
            return []
        rival = self.judged(model, self.unseen)
        is_better = rival.fit.mean() > standard.fit.mean() + _CLEAR_GAIN and rival.beats(standard)
        return [supported(self.data, model)] if is_better else []

    def best_arx(self) -> Modal | None:
        """The lowest order that simulates nearly as well as any, or None if the rows carry none."""
        u, y = self.u, self.y
        # A delay that is too short costs only lags, so it is taken on the short side.
        delay = max(min(self.first.model.delay, self.data.lag) - 2, 0)
        orders = arx_lags(self.seen - delay, u.shape[1], y.shape[1])
        models = list(arx_models(u[: self.seen], y[: self.seen], orders, delay))
        if not models:
            return None
        # Each simulation starts from rest, so only its second half is judged.
        start = max(len(u) - _MOST_ARX_ROWS, 0)
        rows = self.unseen[self.unseen >= start + (len(u) - start) // 2]
        errors = (y[rows] - model.simulate(u[start:])[rows - start] for model in models)
        return models[preferred([fit_percent(y[rows], error) for error in errors])]

    def blinded(self, fit: Fit) -> Modal:
        """The fit once the rows held back are replaced by its own simulation, until it settles."""
        records = self.records._replace(y=self.y.copy())
        for _ in range(3):
            records.y[self.unseen] = records.simulate(fit.model)[self.unseen]
            fit = refit(self.lines_of(records), fit, steps=2, evenness=fit.evenness)
        return fit.model
