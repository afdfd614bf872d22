"""A rig whose response SciPy knows, and records of it."""

import warnings

import numpy as np
from scipy import signal

import jbeam

RATE = 500.0
COUNT = 3000
TIME = np.arange(COUNT) / RATE
HERTZ = np.array([24.0, 83.0])
DAMPING = np.array([0.012, 0.009])
CHECKED = np.array([10.0, *HERTZ, 50.0, 150.0])
DRIVE, FORCE, HISS = np.random.default_rng(26).standard_normal((3, COUNT))


def continuous(rigid=0.0):
    """The numerator and denominator in s: two modes, and a free body of mass 1 / `rigid`."""
    top, bottom = ([rigid], [1, 0, 0]) if rigid else ([0.0], [1.0])
    for omega, damping, gain in zip(2 * np.pi * HERTZ, DAMPING, (1, 0.4), strict=True):
        mode = [1, 2 * damping * omega, omega**2]
        top = np.polyadd(np.polymul(top, mode), np.polymul(bottom, [gain * omega**2]))
        bottom = np.polymul(bottom, mode)
    return np.trim_zeros(top, "f"), bottom


def held(rigid=0.0):
    top, bottom, _ = signal.cont2discrete(continuous(rigid), 1 / RATE)
    return top[0], bottom


def moved(drive, rigid=0.0):
    return signal.lfilter(*held(rigid), drive)


def record(**changes):
    return {"time": TIME, "u": DRIVE, "y": moved(DRIVE) + 0.01 * HISS} | changes


def under_feedback(drive, force, gain, lag):
    """A record in which the input opposes the reading's change of `lag` samples ago."""
    top, bottom = held()
    law = gain * np.append(np.zeros(lag), [1, -1])
    closed = np.polynomial.polynomial.polyadd(bottom, np.convolve(top, law))
    assert np.abs(np.roots(closed)).max() < 1
    y = signal.lfilter(top, closed, drive + force) + signal.lfilter(bottom, closed, 0.01 * HISS)
    return record(u=drive - signal.lfilter(law, 1, y), y=y)


def identify(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jbeam.JbeamWarning):
        return jbeam.identify(*arguments, **options)


def response(found, hertz):
    a, b, c, d = found.matrices
    z = np.exp(2j * np.pi * hertz * found.runs[0]["sample_time"])[:, None, None]
    return c @ np.linalg.solve(z * np.eye(len(a)) - a, b) + d


def assert_is_the_rig(found, within=0.02, rigid=0.0):
    """It has the two modes and no other, and its response is right to that share."""
    modes = [m["frequency"] for m in found.modes if m["damping_ratio"] < 0.2 and m["frequency"] > 1]
    np.testing.assert_allclose(modes, HERTZ, rtol=5e-3)
    true = signal.freqz(*held(rigid), CHECKED, fs=RATE)[1]
    np.testing.assert_allclose(response(found, CHECKED)[:, 0, 0], true, rtol=within)
