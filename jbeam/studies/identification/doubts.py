"""Reasons not to trust a model, which lie in how the rig was measured."""

from collections.abc import Iterator

import numpy as np

from jbeam.errors import listing
from jbeam.models.fitting import mishaps
from jbeam.models.fitting.choice import Outcome
from jbeam.models.fitting.lines import longest_delay
from jbeam.studies.identification.accuracy import Place
from jbeam.studies.identification.measurement import Measurement
from jbeam.studies.identification.refusal import RefusedFit
from jbeam.studies.identification.ringing import RINGING

# If no output is fitted to this many percent, the model is refused.
_USELESS_FIT = 10.0
# A fit of fewer percent than this is not to be trusted.
POOR_FIT = 70.0
# A fit of this many percent needs no explanation.
_GOOD_FIT = 90.0
# A fit of more percent than this leaves no room for a sensor's noise, so the data was computed.
_COMPUTED_FIT = 99.5
# A tone with a lower coherence than this gets a warning.
_COHERENT = 0.8
# A sensor counts as clipped only if at least this many samples lie at one end of its range.
_FEWEST_CLIPPED = 8
# An input is too narrow if this many lines carry 99% of its power.
_FEWEST_LINES = 12
# The inputs move almost together if their correlation matrix has a smaller eigenvalue than this.
_ALIKE = 0.02
# The hold lags by half a sample. From so many degrees that is worth a warning.
_NOTABLE_HOLD = 5.0
# From so many degrees, a wrong guess about the hold makes the model wrong.
_SERIOUS_HOLD = 15.0
_OWN_SIGNAL = "Under feedback, add a test signal of its own to the command, and record their sum."


def refuse_useless(data: Measurement, outcome: Outcome) -> None:
    """Raise `RefusedFit` if the model explains next to nothing."""
    model = outcome.model
    best = float(np.nan_to_num(best_fits(outcome)).max())
    if best >= _USELESS_FIT and (model.order or model.d.any()):
        return
    if data.frequency is not None:
        usual = "Check that it is a response, with the phase lagging as the frequency rises."
    else:
        usual = (
            "The input is too weak beside the noise, or it does not drive this output. Check "
            "the columns, drive the actuator harder, and switch any disturbance off."
        )
    causes = " ".join(_causes(data, outcome)) or usual + _unlike_records(data)
    figure = f"the best fit is {best:.0f}%" if best > 0 else "no fit is above 0%"
    message = f"{data.source}: no model explains this measurement; {figure}. {causes}"
    raise RefusedFit(message, data, outcome)


def best_fits(outcome: Outcome) -> np.ndarray:
    """Give each output the better of its plain and its whitened fit.

    A right model may simulate badly, if ambient motion rings a mode or a free body drifts.
    """
    plain = outcome.fit_without_tones
    return np.fmax(plain, outcome.whitened_fit) if outcome.model.order else plain


def model_doubts(data: Measurement, outcome: Outcome) -> Iterator[str]:
    """Name the faults of the measurement, and a poor fit. Any of them forbids trusting it."""
    causes = list(_causes(data, outcome))
    yield from causes
    fits = zip(data.outputs, outcome.fit_without_tones, best_fits(outcome), strict=True)
    if poor := [f"{fit:.0f}% for {name}" for name, fit, best in fits if not best >= POOR_FIT]:
        usual = (
            " The input is too weak beside the noise or the ambient motion, or the rig is not "
            "linear. Drive it harder, or narrow --band."
        )
        advice = "" if causes else usual + _unlike_records(data)
        yield f"The fit is poor: {', '.join(poor)}.{advice}"


def _unlike_records(data: Measurement) -> str:
    if not len(data.joints):
        return ""
    return (
        " Or the records disagree, because the rig or a sensor changed between them, or --axes is "
        "in the wrong order. Identify each alone, and compare."
    )


def _is_a_controllers_log(data: Measurement, outcome: Outcome) -> bool:
    """The inverse of a controller explains its log perfectly, and needs no delay for that."""
    model = outcome.model
    angles, damping = model.modes()
    has_mode = ((damping < RINGING) & (angles > outcome.spectra.angles[0])).any()
    is_exact = model.has_feedthrough and outcome.fit.min() > _COMPUTED_FIT
    if is_exact and model.order and not has_mode:
        return True
    # A controller that acts a row later has no inverse that the model could be.
    is_suspect = is_exact or (outcome.has_feedback and outcome.fit.min() < POOR_FIT)
    return is_suspect and any(map(mishaps.is_ringing, data.u.T))


def _timing(data: Measurement, outcome: Outcome) -> Iterator[str]:
    """Name any sign that the input and the output are out of step, or that feedback ran."""
    if data.frequency is not None:
        lag = outcome.lag
        is_good = outcome.fit_without_tones.mean() >= _GOOD_FIT
        if lag < -2 and not is_good:
            yield (
                f"The output seems to lead the input by {-lag} samples. Check that the phase lags "
                "as the frequency rises."
            )
        return
    if _is_a_controllers_log(data, outcome):
        yield (
            "Feedback seems to have computed the input from the output, so the model may be the "
            f"inverse of that controller. Or the two are swapped. {_OWN_SIGNAL}"
        )
        return
    drift = mishaps.clock_drift(data.y, data.y - outcome.error) if not len(data.joints) else 0
    if drift:
        yield (
            f"The clocks of the input and the output run {abs(drift) * 1e6:.0f} ppm apart, so the "
            f"delay moves by {abs(drift) * len(data.y):.2g} samples during the record. Record "
            "both with one clock, or resample one."
        )
    if best_fits(outcome).mean() >= _GOOD_FIT or drift:
        return
    # The search sees three quarters of the rows.
    reach = longest_delay(int(np.diff([0, *data.joints, len(data.u)]).min()) * 3 // 4)
    clear = mishaps.clear_lag(data.u, data.y)
    if clear is not None and clear > max(reach, outcome.model.delay + 2):
        yield (
            f"The output follows the input after a delay of about {clear} samples, and at most "
            f"{reach} are looked for in this record. If the recorder adds that delay, shift the "
            "output. If the rig has it, sample more slowly or record for longer."
        )
    elif clear is not None and clear < -2:
        yield (
            f"The output seems to lead the input by {-clear} samples. Either feedback computed the "
            "input from the output, or the two are swapped or out of step. " + _OWN_SIGNAL
        )
    elif outcome.has_feedback and best_fits(outcome).min() < POOR_FIT:
        yield f"The input reacts to the output, so feedback ran during the record. {_OWN_SIGNAL}"


def _causes(data: Measurement, outcome: Outcome) -> Iterator[str]:
    """Name the faults of the measurement. One that would mimic others is named alone."""
    if data.frequency is not None:
        yield from _timing(data, outcome)
        return
    if data.spikes and best_fits(outcome).min() < POOR_FIT:
        yield (
            f"{listing(data.spikes)}, far from all other values. If that is a cut line or an "
            "overload, correct or remove it."
        )
        return
    narrow = [name for name, u in zip(data.inputs, data.u.T, strict=True) if _is_few_tones(u)]
    for name in narrow:
        yield (
            f"{name} excites only a few frequencies, so the model is a guess at all others. One "
            "sine excites too little, and so does the command of a feedback controller. Drive the "
            "rig with the signal of `jbeam excitation`."
        )
    if narrow:  # Such an input also repeats, leads, lags and seems to be left on.
        return
    timing = list(_timing(data, outcome))
    yield from timing
    yield from clipping(data)
    # Where no model fits even without the tones, they are only what a wrong model leaves over.
    if len(outcome.left_on) and not timing and best_fits(outcome).max() >= _USELESS_FIT:
        hertz = ", ".join(
            f"{angle / (2 * np.pi * data.sample_time):.4g}" for angle in outcome.left_on
        )
        yield (
            f"A disturbance was left on: the output has a tone at {hertz} Hz that the input does "
            "not cause. It was taken out before the fit, and without it the fit is "
            f"{outcome.fit_without_tones.mean():.1f}%. Record again with it off, if you can."
        )
    if len(data.inputs) > 1 and np.linalg.eigvalsh(np.corrcoef(data.u.T))[0] < _ALIKE:
        yield (
            "The inputs move almost together, so their effects may be mixed up. Drive each with "
            "its own signal, as from `jbeam excitation --inputs 2`."
        )


def clipping(data: Measurement) -> Iterator[str]:
    """Name each sensor that stays at an end of its range far more often than just inside it."""
    for name, column in zip(data.outputs, data.y.T, strict=True):
        levels, counts = np.unique(column, return_counts=True)
        if len(levels) <= 12:
            continue
        # A coarse converter repeats every level, and a periodic signal every value, so each end is
        # compared with the five levels next to it.
        ends = [(counts[0], counts[1:6]), (counts[-1], counts[-6:-1])]
        held = sum(count for count, near in ends if count >= max(_FEWEST_CLIPPED, 4 * near.max()))
        if held:
            yield (
                f"The sensor is clipped: {name} stays at the end of its range in {held:,} samples "
                f"({held / len(column):.1%}). Lower the drive or the sensor's gain."
            )


def _is_few_tones(u: np.ndarray) -> bool:
    """Tell whether a few lines carry nearly all of an input's power."""
    is_hit = np.mean(u == np.median(u)) > 0.9 or np.abs(u - u.mean()).max() > 8 * u.std()
    if is_hit:  # It is broad, but may lie where the window is zero.
        return False
    power = np.sort(np.abs(np.fft.rfft((u - u.mean()) * np.hanning(len(u)))) ** 2)
    return bool(power[-min(_FEWEST_LINES, len(u) // 40) :].sum() > 0.99 * power.sum())


def band_doubts(hertz: np.ndarray, is_excited: np.ndarray, band: np.ndarray) -> Iterator[str]:
    for tone in hertz[~is_excited]:
        yield (
            f"The tone at {tone:.4g} Hz is outside the excited band ({band[0]:.3g} to "
            f"{band[1]:.4g} Hz), so the model is a guess there. Excite the rig around it."
        )


def coherence_warnings(hertz: np.ndarray, coherence: np.ndarray) -> Iterator[str]:
    for tone, share in zip(hertz, coherence, strict=True):
        if share < _COHERENT:
            yield (
                f"The coherence at the {tone:.4g} Hz tone is only {share:.2f}: the input is weak "
                "there, or the actuator hardly moves the sensor. Drive it harder, or move it."
            )


def hold_warning(data: Measurement, outcome: Outcome, places: list[Place]) -> tuple[str, bool]:
    """Warn of a response that may lack the controller's hold, and tell whether that is serious."""
    top = max(places, key=lambda place: place.angle, default=None)
    degrees = np.degrees(top.angle if top else outcome.spectra.angles[-1]) / 2
    if data.frequency is None or data.is_continuous is not None or degrees < _NOTABLE_HOLD:
        return "", False
    taken = "continuous, so the hold was added" if outcome.is_continuous else "it stands"
    warning = (
        "The response may or may not include the hold of the controller's output, which lags by "
        f"{degrees:.0f}° at {top.name if top else 'the last line'}. It fits best as {taken}. Give "
        "--continuous if an analyser measured it, or --sampled if the controller's converters did."
    )
    return warning, bool(degrees > _SERIOUS_HOLD)
