"""`excitation`: the signal to drive a rig with while it is recorded."""

import io
import os
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.io
import scipy.signal

from jbeam import limits, writing
from jbeam.errors import InputError, suggestion
from jbeam.studies.identification.measurement import FEWEST_LINES, FEWEST_ROWS
from jbeam.studies.identification.options import band_angles, positive
from jbeam.studies.options import MAX_SEED, whole_number

_KINDS = ("multisine", "noise")
_SUFFIXES = (".csv", ".wav", ".mat", ".npy")
_USUAL_SAMPLES = 16_384
# A multisine's peaks are clipped and its phases found anew this many times.
_FLATTENINGS = 30
# They are clipped at this multiple of the RMS.
_CLIP_LEVEL = 1.3
# The signal fades in and out over this share of its length, half at each end.
_FADE = 0.01


def excitation(
    sample_time: float,
    limit: float,
    *,
    band: tuple[float, float] | None = None,
    duration: float | None = None,
    kind: str = "multisine",
    inputs: int = 1,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> np.ndarray:
    """A signal that excites a band evenly, stays within a limit, and fades in and out.

    Args:
        sample_time: In seconds. Use the rate that the controller will run at.
        limit: The largest magnitude, in the actuator's unit.
        band: (low, high) in hertz. By default from 0 to the Nyquist frequency.
        duration: In seconds. By default 16,384 samples.
        kind: "multisine" has a sine on every line, with phases that keep its peak low, and so
            gives about twice the RMS of "noise", which is Gaussian.
        inputs: The number of actuators. Each gets its own signal.
        seed: Of the phases or the noise.
        out: A CSV, WAV, MAT or NPY file to write. In a WAV file, full scale stands for `limit`.
        overwrite: Whether to replace that file.

    Returns:
        The signal, as (samples, inputs).

    Example:
        >>> import jbeam
        >>> drive = jbeam.excitation(0.002, 50.0, band=(2, 200), duration=8)
        >>> drive.shape, float(abs(drive).max())
        ((4000, 1), 50.0)
    """
    sample_time = positive("--sample-time", sample_time or 0)
    limit = positive("--limit", limit or 0)
    inputs = whole_number("--inputs", inputs, 1, limits.MAX_CHANNELS)
    random = np.random.default_rng(whole_number("--seed", seed, 0, MAX_SEED))
    if kind not in _KINDS:
        raise InputError(f"--kind {kind!r} is not known. {suggestion(str(kind), _KINDS)}")
    count = _USUAL_SAMPLES
    if duration is not None:
        count = round(positive("--duration", duration) / sample_time)
    most = min(limits.MAX_RECORD_ROWS, limits.MAX_RECORD_VALUES // (inputs + 1))
    if not FEWEST_ROWS <= count <= most:
        raise InputError(f"--duration gives {count:,} samples. Choose {FEWEST_ROWS} to {most:,}.")
    path = None if out is None else _checked(Path(out).expanduser(), overwrite)
    size = scipy.fft.next_fast_len(count, True)
    angles = 2 * np.pi * scipy.fft.rfftfreq(size)
    low, high = band_angles(band, sample_time)
    inside = (angles > 0) & (angles < np.pi) & (angles >= low) & (angles <= high)
    if inside.sum() < FEWEST_LINES:
        raise InputError("The band holds too few lines. Widen --band or lengthen --duration.")
    lines = scipy.fft.rfft(random.standard_normal((inputs, size))) * inside
    if kind == "multisine":
        lines = _flattened(lines, inside, size)
    signal = scipy.fft.irfft(lines, size)[:, :count] * scipy.signal.windows.tukey(count, _FADE)
    signal = signal.T / np.abs(signal).max(axis=1) * limit
    if path is not None:
        writing.write_files(path.parent, {path.name: [_content(path, signal, sample_time, limit)]})
    return signal


def _flattened(lines: np.ndarray, inside: np.ndarray, size: int) -> np.ndarray:
    """Make the lines `inside` the band equally strong, with phases that keep the peak low."""
    for _ in range(_FLATTENINGS):
        signal = scipy.fft.irfft(lines, size)
        clipped = scipy.fft.rfft(np.clip(signal / signal.std(), -_CLIP_LEVEL, _CLIP_LEVEL))
        lines = inside * clipped / np.maximum(np.abs(clipped), 1e-300)
    return lines


def _checked(path: Path, overwrite: bool) -> Path:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: --out must name a file that ends in {', '.join(_SUFFIXES)}.")
    writing.check_folder(path.parent, overwrite=True)
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or replace it with --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _content(path: Path, signal: np.ndarray, sample_time: float, limit: float) -> bytes:
    file = io.BytesIO()
    suffix = path.suffix.lower()
    inputs = signal.shape[1]
    if suffix == ".npy":
        np.save(file, signal)
    elif suffix == ".mat":
        scipy.io.savemat(file, {"drive": signal, "Ts": sample_time})
    elif suffix == ".wav":
        from scipy.io import wavfile

        rate = round(1 / sample_time)
        if not (np.isclose(rate * sample_time, 1) and rate * inputs < 2**30):
            raise InputError(f"{path}: a WAV file needs a whole number of hertz. Write a CSV file.")
        wavfile.write(file, rate, (signal / limit).astype(np.float32))
    else:
        names = ["drive"] if inputs == 1 else [f"drive{n + 1}" for n in range(inputs)]
        rows = np.column_stack([sample_time * np.arange(len(signal)), signal])
        np.savetxt(file, rows, "%.12g", ",", header=",".join(["time", *names]), comments="")
    return file.getvalue()
