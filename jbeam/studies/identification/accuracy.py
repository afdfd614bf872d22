"""How well a model is known where it matters: at the tones and at its modes."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jbeam.errors import listing
from jbeam.models.fitting.choice import Outcome
from jbeam.models.fitting.local import local_response
from jbeam.studies.identification.ringing import RINGING

# An error of this share of the response changes its gain by up to 3 dB, and its phase by 17°.
_NARROW = 1 - 10 ** (-3 / 20)
# A path that is weaker than this share of the strongest is judged as if it were that strong.
_WEAK_PATH = 0.1
# A mode with less than this share of the response at its own frequency hardly shows.
WEAK_MODE = 0.05
# A mode with at least this share of the response at its own frequency is strong.
_STRONG_MODE = 0.5
# Two uncertain modes whose frequencies have less than this ratio may be one.
_TWIN = 1.05
# A tolerance must stay below 1, or a rig could lose all of its stiffness, damping or gain.
_LARGEST_TOLERANCE = 0.9


class Place(NamedTuple):
    """A tone or a mode. Both errors are shares of the response, on the path where it is worst."""

    name: str
    is_tone: bool
    angle: float
    """The frequency in radians a sample."""
    band: float
    """The radius that holds the true response with 95% confidence."""
    disagreement: float
    """The distance from an independent estimate, beyond that estimate's own uncertainty."""
    is_between_lines: bool
    """Whether it is a mode whose peak is narrower than the spacing of the measured lines."""


def places(outcome: Outcome, tones: np.ndarray, band: np.ndarray, step: float) -> list[Place]:
    """Judge the model at the tones and the modes within a band. All frequencies are in hertz."""
    angles, damping = outcome.model.modes()
    shows = (damping < RINGING) & (outcome.model.shares() > WEAK_MODE)
    modes = sorted(zip(angles[shows] / (2 * np.pi * step), damping[shows], strict=True))
    return [
        _place(outcome, hertz, ratio, step)
        for hertz, ratio in [*((hertz, None) for hertz in tones), *modes]
        if band[0] <= hertz <= band[1]
    ]


def _place(outcome: Outcome, hertz: float, damping: float | None, step: float) -> Place:
    """Judge the model at one frequency. A tone has no `damping`."""
    kind = "tone" if damping is None else "mode"
    name = f"the {hertz:.4g} Hz {kind}"
    angle = 2 * np.pi * hertz * step
    lines = outcome.lines
    model = outcome.model._replace(delay=0)
    # The lines of a hit lie off the unit circle, so the estimates are compared there.
    z = np.exp(1j * angle) * np.array([1, np.abs(lines.z[0])])
    response = model.response(z)
    # Paths may be in different units, so each is compared with its usual gain.
    usual = np.outer(np.linalg.norm(lines.y, axis=1), 1 / np.linalg.norm(lines.u, axis=1))
    strongest = (np.abs(response) / usual).max(axis=(1, 2), keepdims=True)
    sizes = np.maximum(np.abs(response), _WEAK_PATH * strongest * usual) + np.finfo(float).tiny
    band = outcome.spread.of_response(z[:1]) / sizes[0]
    local = local_response(lines, angle)
    # An estimate that says little must not excuse everything.
    excused = np.minimum(local.deviation / sizes[1], _NARROW)
    gaps = np.abs(local.response - response[1]) / sizes[1] - excused
    disagreement = gaps.min(axis=0).max() if len(gaps) else 0.0
    is_narrow = damping is not None and bool(2 * damping * angle < lines.resolution)
    return Place(name, damping is None, angle, float(band.max()), float(disagreement), is_narrow)


def doubts(judged: list[Place]) -> Iterator[str]:
    """Name the places at which the model is not known well enough to be trusted."""
    wide = [one for one in judged if not one.band <= _NARROW]
    if noisy := [one for one in wide if not one.is_between_lines]:
        yield (
            f"The response is uncertain by {_bands(noisy)}. Noise or ambient motion is strong "
            "there. Measure for longer, or drive the rig harder."
        )
    if narrow := [one for one in wide if one.is_between_lines]:
        yield (
            f"The response is uncertain by {_bands(narrow)}. Such a peak is narrower than the "
            "spacing of the measured lines, which hides its height. Measure for longer at a time, "
            "so that the lines lie closer."
        )
    pairs = pairwise(one for one in wide if not one.is_tone)
    if twins := [low.name for low, high in pairs if high.angle < _TWIN * low.angle]:
        yield (
            f"Another uncertain mode lies just above {listing(twins)}. The two may be one mode "
            "that moved during the measurement, as when a rig warms up or a sensor is moved."
        )
    if apart := [one.name for one in judged if one.band <= _NARROW < one.disagreement]:
        yield (
            f"An independent estimate does not confirm the model at {listing(apart)}"
            ". The rig may not be linear, the model may lack a mode, or too few lines may be "
            "excited there. Check response.png, and measure for longer with a signal that does "
            "not repeat."
        )


def _bands(judged: list[Place]) -> str:
    """A band that is wider than the response itself comes from a linearisation that has failed."""
    sizes = (f"±{one.band:.0%}" if one.band < 1 else "100% or more" for one in judged)
    return listing([f"{size} at {one.name}" for size, one in zip(sizes, judged, strict=True)])


def sound_tones_note(judged: list[Place]) -> Iterator[str]:
    """Say what a model is still good for, if it is doubtful only at some modes."""
    doubtful = [one for one in judged if not (one.band <= _NARROW and one.disagreement <= _NARROW)]
    if not doubtful or any(one.is_tone for one in doubtful):
        return
    bands = [one.band for one in judged if one.is_tone]
    at_tones = (
        f"At the tones the response is known to ±{max(bands):.1%}."
        if bands
        else "Give --disturbance to have it judged at your tones too."
    )
    yield (
        f"The model is doubtful only at {listing([one.name for one in doubtful])}. {at_tones} A "
        "controller may excite such a mode more than a simulation shows, so start it with a low "
        "actuator.limit."
    )


def tolerances(outcome: Outcome, judged: list[Place]) -> dict[str, float]:
    """Turn the model's uncertainty at these places into the scenario's `[uncertainty]`."""
    # A tolerance moves every mode, so one that may not even exist must not set it.
    judged = [place for place in judged if place.is_tone or place.band < 1] or judged
    angles, damping = outcome.spread.model.modes()
    angle_widths, damping_widths = outcome.spread.of_modes()
    modes = [place for place in judged if not place.is_tone]
    tones = [place for place in judged if place.is_tone]
    shown = [np.abs(angles - place.angle).argmin() for place in modes]
    # A faint mode may be vague and still leave the response well known. So no mode sets more than
    # the error that a strong one could have within the same band.
    most = [place.band / _STRONG_MODE for place in modes]
    shares = {
        # A frequency goes with the root of the stiffness.
        "stiffness": np.minimum(2 * (angle_widths / angles)[shown], most),
        "damping": np.minimum((damping_widths / damping)[shown], most),
        "gain": [place.band for place in tones or judged],
    }
    largest = {name: np.max(values) for name, values in shares.items() if len(values)}
    return {name: float(f"{min(x, _LARGEST_TOLERANCE):.2g}") for name, x in largest.items()}
