"""Warns of a controller's model of the path that ends before the response does."""

import warnings

import numpy as np

from jbeam import limits
from jbeam.errors import JbeamWarning
from jbeam.loop.hardware import pulse_response
from jbeam.loop.loop import Loop, sampled_plant

# The model is compared with a response that is so many times longer.
_LONGER = 16
# For that purpose, a short model counts as having so many taps.
_FEWEST_TAPS = 512
# A phase error of so many degrees earns a warning. Past 90, adaptation runs the wrong way.
_WRONG = 45.0
# The warning suggests a length whose error is at most so many degrees.
_GOOD = 15.0
# A decay that has shrunk the last tap to this share leaves nothing to cut off.
_FADED = 0.02


def check_path_model(loop: Loop) -> None:
    """Compare the model's phase at the tones, or its energy, with that of a far longer one."""
    taps = _model_taps(loop)
    if taps is None:
        return
    model = loop.controller.design_model()
    if model is not None:
        taps = min(taps, len(model))
    target_decay = loop.leaf("target.decay")
    decay = 1.0 if target_decay is None else float(target_decay)
    if decay**taps < _FADED:
        return
    lags = np.arange(_LONGER * max(taps, _FEWEST_TAPS))
    pulse = np.asarray(pulse_response(loop, sampled_plant(loop), len(lags))).reshape(len(lags), -1)
    if not np.isfinite(pulse).all():
        return
    # Without a taper, the longer model would have the same fault.
    taper = np.sin(np.pi * np.minimum(1 - lags / len(lags), 0.5)) ** 2
    errors = _phase_errors(loop, pulse * (decay**lags * taper)[:, None])
    if errors[taps - 1] > _WRONG:
        enough = min(int(np.flatnonzero(errors > _GOOD)[-1]) + 2, limits.MAX_DELAY)
        remedy = f"Set controller.model_taps = {enough}"
        if errors[enough - 1] > _WRONG:
            remedy = f"It needs more than the limit of {enough:,} samples, so lengthen sample_time"
        also = "" if model is None else ", and remove any controller.model that is shorter"
        warnings.warn(
            f"The controller's model of the path ends after {taps} samples, while the plant still "
            f"rings, so its phase is wrong by {errors[taps - 1]:.0f}°. {remedy}{also}.",
            JbeamWarning,
            stacklevel=2,
        )


def _model_taps(loop: Loop) -> int | None:
    """The length of a matched target or of a feedforward law's model. Other loops have none."""
    if loop.learning is not None and not loop.learning.starts_with_model:
        return None
    if loop.leaf("target.decay") is not None:
        return loop.controller.target.samples  # type: ignore[attr-defined]
    return getattr(loop.controller, "model_taps", None) if loop.controller.is_feedforward else None


def _phase_errors(loop: Loop, pulse: np.ndarray) -> np.ndarray:
    """The angle in degrees between the whole response and the model that ends with each lag."""
    tones = loop.disturbance.tones()
    cosines = []
    with np.errstate(all="ignore"):
        if tones is None or loop.disturbance.character != "tonal":
            energy = (pulse**2).sum(axis=1).cumsum()
            cosines.append(np.sqrt(energy / energy[-1]))
        else:
            for tone in np.asarray(tones):
                wave = np.exp(-2j * np.pi * tone * loop.sample_time * np.arange(len(pulse)))
                gain = (wave[:, None] * pulse).cumsum(axis=0)
                unit = gain / np.linalg.norm(gain, axis=1, keepdims=True)
                cosines.append((unit @ unit[-1].conj()).real)
    # A model that ends before the response begins points nowhere.
    cosine = np.nan_to_num(np.min(cosines, axis=0), nan=0.0 if pulse.any() else 1.0)
    return np.degrees(np.arccos(np.clip(cosine, -1, 1)))
