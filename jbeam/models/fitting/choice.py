"""From measured data to one model: hold samples back, fit in several ways, and keep the best."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.signal

from jbeam.models.fitting import hold, lines, mishaps, spectra
from jbeam.models.fitting.arx import arx_lags, arx_models
from jbeam.models.fitting.modal import Modal
from jbeam.models.fitting.records import Records
from jbeam.models.fitting.regression import Shape
from jbeam.models.fitting.search import Fit, assess, pole_history, refit, search, supported
from jbeam.models.fitting.uncertainty import Spread

Report = Callable[[float], None]
"""It is told what share of the work is done."""

WHOLE_BAND = (0.0, np.pi)
_EVENNESS = (0.0, 0.6, 1.0)
_WORTH = 0.2  # points of fit that a less even weighting may cost
_ARX_WORTH = 0.6  # points that the poles of ARX, or a response's evener weights, must gain
_BLOCKS = 128  # of a sweep or a hit, of which every fourth is held back
_UNEXCITED = 1e-4  # of the input's mean power
_LEFT_ON = 0.2  # a tone's share of the error's power, from which it is taken out
# A rival must beat the likeliest model by so many standard deviations of what chance would give.
_SIGNIFICANT = 2.5
# Fewer will do if it also leaves under half of the error's power, which luck seldom does.
_SIGNIFICANT_IF_HALVED = 1.5
# None is needed if it leaves under this share.
_BEYOND_LUCK = 0.1
# Evener weights may raise a response's score by this much a line, which is 28% more error.
_FAIR = 1.0
# Feedback within a row looks like a feedthrough. Without a true one, the noise rises by more.
_FALSE_FEEDTHROUGH = 2.0
# Where a model fits this well, there is too little noise for feedback to bias it.
_QUIET = 85.0
# The first search may take this share of the time.
_SEARCH_SHARE = 0.6


class Wishes(NamedTuple):
    """What the user fixed. The band is in radians a sample."""

    order: int | None = None
    delay: int | None = None
    band: tuple[float, float] = WHOLE_BAND


class Outcome(NamedTuple):
    model: Modal
    fit: np.ndarray
    """In percent, for each output."""
    fit_without_tones: np.ndarray
    spectra: spectra.Spectra
    history: list[np.ndarray]
    lag: int
    spread: Spread
    whitened_fit: np.ndarray
    """The fit once both signals are divided by the noise's spectrum."""
    lines: lines.Lines
    """The whole measurement in its own units, with the model's delay."""
    is_continuous: bool = False
    """Whether a frequency response was given the hold."""
    has_feedback: bool = False
    unseen: np.ndarray = np.zeros(0, int)
    """The rows that the fit was judged on."""
    judged: tuple[np.ndarray, ...] = ()
    """The outputs and their simulation at those rows."""
    left_on: np.ndarray = np.zeros(0)
    """Tones in the outputs that no input causes, in radians a sample."""
    floor: np.ndarray | None = None
    error: np.ndarray = np.zeros((0, 0))
    """What the model and those tones leave of the outputs, at every row."""


def fit_percent(y: np.ndarray, error: np.ndarray) -> np.ndarray:
    spread = np.linalg.norm(y - y.mean(axis=0), axis=0)
    return 100 * (1 - np.linalg.norm(error, axis=0) / np.maximum(spread, np.finfo(float).tiny))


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
    by_input = np.sqrt(np.mean(np.abs(response) ** 2, axis=(0, 1)))
    by_output = np.sqrt(np.mean(np.abs(response / by_input) ** 2, axis=(0, 2)))
    scaled = response / by_input / by_output[:, None]

    def fitted(values: np.ndarray, places: np.ndarray, stage: int) -> tuple[lines.Data, Fit]:
        data = lines.from_response(angles, values, places, wishes.delay)
        return data, search(data, wishes.order, report=lambda share: report((stage + share) / 3))

    if not is_continuous:
        data, found = fitted(scaled, angles, 0)
    if is_continuous is not False:
        warped = fitted(scaled, hold.warp(angles), 1)[1]
        # The wrong reading needs more poles to imitate half a sample, or it fits worse.
        is_continuous = is_continuous or warped.score < found.score
    if is_continuous:
        scaled = hold.held(angles, scaled, warped.model)
        data, found = fitted(scaled, angles, 2)
        # The continuous fit's own poles are often a better start than a new search finds.
        rates = hold.unwarped(warped.shape.poles)
        inside = np.abs(rates) < np.pi
        start = warped._replace(shape=Shape(np.exp(rates[inside]), warped.shape.b[inside]))
        if wishes.order is None and inside.any():
            found = min(found, search(data, None, start), key=lambda fit: fit.score)

    fits = [refit(data, found, evenness=evenness) for evenness in _EVENNESS]
    errors = [np.abs(scaled - fit.model.response(np.exp(1j * angles))) ** 2 for fit in fits]
    power = np.abs(scaled) ** 2
    shares = [error.sum(axis=2) / power.sum(axis=(0, 2)) for error in errors]
    percents = [100 * (1 - np.sqrt(share.sum(axis=0))) for share in shares]
    # All lines were fitted, so even weights always gain. They must not cost the weak lines much.
    fair = [n for n, fit in enumerate(fits) if fit.score <= fits[0].score + _FAIR * scaled.size]
    index = fair[_preferred([percents[n] for n in fair], _ARX_WORTH)]
    coherence = spectra.explained(errors[index].sum(axis=2), power.sum(axis=2))
    shown = slice(None, None, -(-len(angles) // 4000))
    parts = angles, scaled * by_input * by_output[:, None], np.ones_like(power[:, 0]), coherence
    best, percent = fits[index], percents[index]
    assessment = assess(data, best)
    return Outcome(
        best.model.scaled(1 / by_input, by_output),
        percent,
        percent,
        spectra.Spectra(*(part[shown] for part in parts)),
        pole_history(data, found),
        data.lag,
        assessment.spread.scaled(1 / by_input, by_output),
        assessment.whitened_fit,
        data.lines(best.model.delay).scaled(1 / by_input, by_output),
        bool(is_continuous),
    )


def fit_record(records: Records, wishes: Wishes, rows: int | None, report: Report) -> Outcome:
    """With `rows`, the others serve only to judge the model."""
    known = records.first(rows)
    is_steady = _is_steady(known.u)
    by_input, by_output = known.u.std(axis=0), known.y.std(axis=0)
    are_hits = all(map(lines.is_one_burst, np.split(known.u, known.joints)))
    u = (records.u - (np.median if are_hits else np.mean)(known.u, axis=0)) / by_input
    y = (records.y - known.y.mean(axis=0)) / by_output
    records = records._replace(u=u, y=y)
    job = _Job(records.first(rows), wishes, is_steady, report)
    left_on = job.tones_left_on()
    if len(left_on):
        records = records.without_tones(job.first.model, left_on)
        job = _Job(records.first(rows), wishes, is_steady, report)
    best, tested = job.best()
    unseen, seen = job.unseen, job.seen
    if rows is not None:
        tested, unseen, seen = best.model, np.arange(rows, len(y)), rows
    simulated = records.simulate(tested, seen)
    measured, clean, simulated = (job.in_band(x)[unseen] for x in (y, records.y, simulated))
    error = records.y - records.simulate(best.model)
    data = job.lines_of(job.records)
    assessment = assess(data, best)
    delay = min(best.model.delay, data.delays[-1])
    return Outcome(
        best.model.scaled(by_input, by_output),
        fit_percent(measured, measured - simulated),
        fit_percent(clean, clean - simulated),
        spectra.measure(u * by_input, records.y * by_output, error * by_output, is_steady),
        pole_history(job.data, job.first),
        job.data.lag,
        assessment.spread.scaled(by_input, by_output),
        assessment.whitened_fit,
        data.lines(delay).scaled(by_input, by_output),
        has_feedback=job.has_feedback,
        unseen=unseen,
        judged=(measured * by_output, simulated * by_output),
        left_on=left_on,
        floor=spectra.find_tones(error).floor * by_output,
        error=error * by_output,
    )


def _preferred(fits: list[np.ndarray], worth: float) -> int:
    """The first that is nearly as good as the best."""
    means = np.nan_to_num([fit.mean() for fit in fits], nan=-np.inf)
    return int(np.argmax(means >= means.max() - worth))


def _proven(fits: list[np.ndarray], powers: list[np.ndarray]) -> int:
    """The preferred one among the first, and those that beat it by more than chance."""
    beating = [index for index, power in enumerate(powers) if _beats(power, powers[0])]
    rivals = [0, *beating]
    return rivals[_preferred([fits[index] for index in rivals], _WORTH)]


def _beats(power: np.ndarray, other: np.ndarray) -> bool:
    """Whether one error's power (lines, outputs) is clearly below another's.

    Ambient motion lies on a few lines, where a worse model may be lucky. It cannot be so on many.
    """
    if power.sum() < _BEYOND_LUCK * other.sum():
        return True
    gains = (other - power).sum(axis=1)
    needed = _SIGNIFICANT_IF_HALVED if 2 * power.sum() < other.sum() else _SIGNIFICANT
    return bool(gains.sum() > needed * np.linalg.norm(gains))


def _is_steady(u: np.ndarray) -> bool:
    """Whether the input's last quarter is like the rest, as that of a sweep or a hit is not."""
    parts = np.split(u - np.median(u, axis=0), [len(u) * 3 // 4])
    size = int(np.clip(len(u) // 16, 8, 1024))
    early, late = (scipy.signal.welch(part, nperseg=size, axis=0)[1] for part in parts)
    shared = np.minimum(early, late).sum(axis=0)
    return bool((shared > 0.3 * np.maximum(early.sum(axis=0), late.sum(axis=0))).all())


class _Job:
    def __init__(self, records: Records, wishes: Wishes, is_steady: bool, report: Report) -> None:
        self.records, self.wishes, self.is_steady, self.report = records, wishes, is_steady, report
        self.u, self.y = records.u, records.y
        rows = np.arange(len(self.u))
        self.seen = records.cut_near(len(rows) * 3 // 4) if is_steady else len(rows)
        blocks = rows // max(len(rows) // _BLOCKS, 1)
        self.unseen = rows[self.seen :] if is_steady else rows[blocks % 4 == 2]
        self.data = lines.from_record(*records.first(self.seen), wishes.band, wishes.delay)
        self.first = self.searched(self.data)
        self.has_feedback = mishaps.has_feedback(
            self.u, self.y - records.simulate(self.first.model)
        )
        if self.has_feedback:
            strict = self.data._replace(allows_feedthrough=False)
            fit = self.searched(strict) if self.first.model.has_feedthrough else self.first
            # The score is twice the sum of the logarithms of the lines' noise powers.
            rise = (fit.score - self.first.score) / (2 * strict.lines(fit.model.delay).y.size)
            if rise < np.log(_FALSE_FEEDTHROUGH):
                self.data, self.first = strict, fit

    def searched(self, data: lines.Data) -> Fit:
        return search(
            data, self.wishes.order, report=lambda done: self.report(_SEARCH_SHARE * done)
        )

    def lines_of(self, records: Records) -> lines.Data:
        data = lines.from_record(*records, self.wishes.band, self.wishes.delay)
        return data._replace(allows_feedthrough=self.data.allows_feedthrough)

    def in_band(self, signals: np.ndarray) -> np.ndarray:
        if self.wishes.band == WHOLE_BAND:
            return signals
        angles, (low, high) = 2 * np.pi * scipy.fft.rfftfreq(len(signals)), self.wishes.band
        inside = ((angles >= low) & (angles <= high))[:, None]
        return scipy.fft.irfft(scipy.fft.rfft(signals, axis=0) * inside, len(signals), axis=0)

    def error(self, model: Modal) -> np.ndarray:
        return self.in_band(self.y - self.records.simulate(model, self.seen))

    def judged(
        self, models: list[Modal], rows: np.ndarray | slice
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For each model, its fit on those rows, and its error's power as (lines, outputs)."""
        y, errors = self.in_band(self.y)[rows], [self.error(model)[rows] for model in models]
        powers = [np.abs(scipy.fft.rfft(error / y.std(axis=0), axis=0)) ** 2 for error in errors]
        return [fit_percent(y, error) for error in errors], powers

    def tones_left_on(self) -> np.ndarray:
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
        counts = (power * is_large).sum(axis=0) > _LEFT_ON * error.var(axis=0)
        return tones.angles[(is_large & counts).any(axis=1)]

    def best(self) -> tuple[Fit, Modal]:
        """The fit of all rows, and a like model that has not seen the rows held back."""
        fits = [self.first, *self.without_unexcited(self.first), *self.second_opinion()]
        # Under feedback the input tells of the noise, so a biased model simulates best.
        if self.has_feedback and self.judged([self.first.model], self.unseen)[0][0].mean() < _QUIET:
            fits = [refit(self.data, self.first)]
        else:
            fits = [refit(self.data, fit, evenness=even) for fit in fits for even in _EVENNESS]
        self.report(0.7)
        if not self.is_steady:
            blind = [self.blinded(fit) for fit in fits]
            index = _proven(*self.judged(blind, self.unseen))
            return fits[index], blind[index]
        tested = fits[_proven(*self.judged([fit.model for fit in fits], self.unseen))]
        finals = self.on_all_rows(tested)
        self.report(0.9)
        # More rows help, unless they bring in a pole that rings from the start of a simulation.
        fits, late = [*finals, tested], slice(len(self.u) // 2, None)
        return fits[_proven(*self.judged([fit.model for fit in fits], late))], tested.model

    def without_unexcited(self, fit: Fit) -> list[Fit]:
        """The fit without its modes outside the input's band, if it has any.

        Their gain is a guess, so they may ring in a simulation that starts in mid-motion.
        """
        hertz, power = scipy.signal.welch(self.u, nperseg=min(len(self.u) // 4, 256), axis=0)
        poles, b, _ = fit.shape
        drive = np.interp(np.angle(poles), 2 * np.pi * hertz, power.sum(axis=1))
        outside = (drive < _UNEXCITED * power.sum(axis=1).mean()) & (np.abs(poles) > 0.9)
        if self.wishes.order or not b[outside].any():
            return []
        return [fit._replace(shape=fit.shape._replace(b=b * ~outside[:, None]))]

    def on_all_rows(self, fit: Fit) -> list[Fit]:
        data = self.lines_of(self.records)
        grown = search(data, self.wishes.order, self.first)
        return [refit(data, start, evenness=fit.evenness) for start in (grown, fit)]

    def second_opinion(self) -> list[Fit]:
        """The poles of an ARX model that the data support, if it clearly beats the search."""
        if self.wishes != Wishes() or not self.is_steady or len(self.records.joints):
            return []
        percent = self.judged([self.first.model], self.unseen)[0][0].mean()
        if percent > 100 - _ARX_WORTH:
            return []
        u, y, delay = self.u, self.y, max(min(self.first.model.delay, self.data.lag) - 2, 0)
        orders = arx_lags(self.seen - delay, len(u.T), len(y.T))
        models = list(arx_models(u[: self.seen], y[: self.seen], orders, delay))
        # The end of a long record is enough to choose by.
        first = max(len(u) - 100_000, 0)
        rows = self.unseen[self.unseen >= first + (len(u) - first) // 2]

        def judge(model: Modal) -> np.ndarray:
            return fit_percent(y[rows], y[rows] - model.simulate(u[first:])[rows - first])

        if not models:
            return []
        model = models[_preferred(list(map(judge, models)), _WORTH)]
        percents, powers = self.judged([self.first.model, model], self.unseen)
        is_better = percents[1].mean() > percent + _ARX_WORTH and _beats(powers[1], powers[0])
        return [supported(self.data, model)] if is_better else []

    def blinded(self, fit: Fit) -> Modal:
        """The fit once the rows held back are replaced by its own simulation, until it settles."""
        records = self.records._replace(y=self.y.copy())
        for _ in range(3):
            records.y[self.unseen] = records.simulate(fit.model)[self.unseen]
            fit = refit(self.lines_of(records), fit, 2, fit.evenness)
        return fit.model
