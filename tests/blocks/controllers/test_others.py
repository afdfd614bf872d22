import re
import warnings

import control
import numpy as np
import pytest
from scipy import signal

import jbeam
from jbeam.blocks.controllers.linear import LinearController, LinearState, windup_gain
from jbeam.blocks.stages.base import Signals
from jbeam.scenario.path_model import check_path_model
from tests.small_beam import BEAM, DT, SMALL, START, STEPS, assert_close, held_response, trace

GAIN = SMALL["filter.gain"]


@pytest.mark.parametrize("leakage", [0.0, 0.3])
def test_fxlms_follows_the_textbook_recursion(leakage):
    order, taps, step_size = 6, 64, 0.02
    fxlms = {"order": order, "model_taps": taps, "step_size": step_size, "leakage": leakage}
    run = trace({"controller": {"kind": "fxlms", "start": START * DT, **fxlms}})
    path = -GAIN * held_response(BEAM.b, np.eye(taps)[0])
    filtered = signal.lfilter(path, 1, run.disturbance)
    weights, inputs = np.zeros(order), np.zeros(STEPS)
    for k in range(START, STEPS):
        x = filtered[k : k - order : -1]
        inputs[k] = weights @ run.disturbance[k : k - order : -1]
        weights = weights - step_size * (x * run.error[k] / (x @ x) + leakage * weights)
    assert_close(run.input[:, 0], inputs)


@pytest.mark.parametrize(("gain", "sign", "delay"), [(1.0, 1, 0), (0.1, -1, 3)])
def test_a_linear_controller_gives_python_controls_closed_loop(gain, sign, delay):
    numerator, denominator = [0.1, -0.08], [1.0, -0.3]
    linear = {"numerator": numerator, "denominator": denominator, "start": 0.0}
    linear |= {"kind": "linear", "gain": gain, "sign": sign, "delay": delay}
    run = trace({"controller": linear, "actuator.limit": None})

    plant = control.c2d(control.ss(BEAM.a, BEAM.b, BEAM.c, 0), DT)
    law = control.tf(numerator, denominator + [0] * delay, DT) * (GAIN * gain * sign)
    free = trace(controlled=False).measurement[:, 0]
    expected = control.forced_response(control.feedback(1, plant * law), U=free).outputs
    assert_close(run.measurement[:, 0], expected)
    assert np.abs(expected - free).max() > 0.01 * np.abs(free).max()


def test_a_model_that_cuts_the_path_short_is_caught_and_the_remedy_holds():
    fxlms = SMALL.set({"controller": {"kind": "fxlms", "start": 0.0, "model_taps": 64}})

    def phase_error(taps):
        # Against the beam's sampled frequency response at the tone.
        a, b, c, *_ = signal.cont2discrete((BEAM.a, BEAM.b[:, None], BEAM.c[None], 0), DT)
        q = np.exp(2j * np.pi * 20 * DT)
        model = np.polyval(held_response(BEAM.b, np.eye(1, taps)[0])[::-1], 1 / q)
        return abs(np.angle(model / (c @ np.linalg.solve(q * np.eye(6) - a, b)).item(), deg=True))

    taps = max(range(40, 80), key=phase_error)
    with pytest.warns(jbeam.JbeamWarning, match=f"wrong by {phase_error(taps):.0f}°") as caught:
        check_path_model(fxlms.set({"controller.model_taps": taps}).build())
    enough = int(re.search(r"model_taps = (\d+)", str(caught[-1].message))[1])
    assert phase_error(enough) < 15
    with warnings.catch_warnings(action="error"):
        check_path_model(fxlms.set({"controller.model_taps": enough}).build())


def test_the_windup_gain_mirrors_the_unstable_poles_and_keeps_the_others():
    poles = np.array([1.2, 0.9 + 0.6j, 0.9 - 0.6j, 1.0, 0.5])
    a, _, c, _ = signal.zpk2ss([0.1], poles, 1.0)
    expected = np.where(np.abs(poles) > 1, 1 / poles.conj(), poles)
    assert_close(np.poly(a - windup_gain(a, c) @ c), np.poly(expected))
    assert windup_gain(*signal.zpk2ss([], [1.0, 1.0, 0.5], 1.0)[::2]) is None


def test_an_unstable_controller_recovers_from_a_clipped_command():
    a, c = np.array([[1.5]]), np.array([[2.0]])
    one = np.ones(())
    fields = 0 * one, a, np.ones((1, 1)), c, np.zeros((1, 1)), one, np.array(1), np.array(0), 0

    def last_command(windup):
        block, command = LinearController(*fields, windup), 0
        state = LinearState(np.ones(1), np.zeros((1, 1)))
        for _ in range(40):
            applied = np.clip(command, -0.1, 0.1) * np.ones(1)
            state, command = block.step(state, Signals.at_rest(1, 1)._replace(applied=applied))
        return float(command[0])

    # Held at the limit, x ← x / 1.5 + G · 0.1, with 2 G = 1.5 − 1 / 1.5.
    assert last_command(windup_gain(a, c)) == pytest.approx(
        0.1 * (1.5 - 1 / 1.5) / (1 - 1 / 1.5), 1e-4
    )
    assert last_command(None) > 1e6
