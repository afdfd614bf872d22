"""Events against SciPy and closed forms."""

import numpy as np
import pytest
from scipy import integrate as quadrature
from scipy import signal

import jbeam
from jbeam.exporting.shipped import shipped_chain
from jbeam.loop.loop import sampled_plant
from jbeam.loop.rollouts import trace as whole_run
from tests.resonance import ONE_MODE
from tests.small_beam import BEAM, DT, SMALL, TIMES, assert_close, beam_rate, integrate, trace

SAMPLES = 100
TONES = {"frequency": [20.0, 47.0], "amplitude": [1.0, 0.4], "phase": [0.3, -1.0]}
RESONANCE = {
    "sample_time": 2e-3,
    "duration": 1.0,
    "plant": ONE_MODE,
    "disturbance.frequency": 25.0,
    "controller": {"kind": "linear", "d": [[0.0]], "start": 0.0},
}


def test_a_machine_changes_its_speed_and_load_gains_a_tone_and_is_knocked():
    events = {
        "speed": [[0.02, 1.0], [0.1, 1.5], [0.15, 1.5], [0.15, 0.8]],
        "load": [[0.05, 1.0], [0.1, 0.0], [0.12, 0.0], [0.12, 2.0]],
        "tones": [0.15, 0.2, 71.0, 0.5],
        "knocks": [0.175, 0.01],
    }

    def speed(t):
        return np.interp(t, [0.02, 0.1], [1.0, 1.5]) if t < 0.15 else 0.8

    grid = np.linspace(0, 0.3, 30_001)
    middles = (grid[1:] + grid[:-1]) / 2
    machine_time = np.r_[0, np.cumsum([speed(t) * 1e-5 for t in middles])]

    def force(t, k):
        turned = 2 * np.pi * np.interp(t, grid, machine_time) * np.array(TONES["frequency"])
        own = np.sin(turned + TONES["phase"]) @ TONES["amplitude"]
        new = np.interp(k * DT, [0.15, 0.2], [0, 0.5]) * np.sin(2 * np.pi * 71 * t)
        return (own + new) * (np.interp(k * DT, [0.05, 0.1], [1, 0]) if k < 48 else 2.0)

    x, expected = np.zeros(6), []
    for k in range(SAMPLES):
        expected.append(x @ BEAM.c)
        knock = 0.01 / DT * (k == 70)
        x = quadrature.solve_ivp(
            lambda t, x, k=k, knock=knock: beam_rate(x, knock, force(t, k)),
            (k * DT, (k + 1) * DT),
            x,
            rtol=1e-8,
            atol=1e-13,
        ).y[:, -1]
    run = trace({"disturbance": TONES, "events": events}, controlled=False)
    assert_close(run.disturbance[:SAMPLES], [force(k * DT, k) for k in range(SAMPLES)], 1e-6)
    assert_close(run.measurement[:SAMPLES, 0], expected, 1e-5)


@pytest.mark.slow
def test_moved_modes_of_a_beam_are_the_same_beam_in_slower_time():
    def rate(clocked, u, d):
        *x, time = clocked
        return np.append(beam_rate(np.array(x), u, d) * (0.8 if time > 40 * DT else 1), 1)

    run = trace({"events.modes": [40 * DT, 0.8]}, controlled=False)
    states = integrate(rate, 7, np.zeros(SAMPLES))
    assert_close(run.displacement[:SAMPLES, :, 0], states[..., :6] @ BEAM.c, 1e-6)


def test_moved_modes_of_a_discrete_plant_keep_their_damping_ratio():
    loop = jbeam.load(RESONANCE, {"events.modes": [0.5, 0.85]}).build()
    moved = loop.events.moved(loop.plant.realise())
    poles = np.concatenate([np.linalg.eigvals(block) for block in np.moveaxis(moved.a, 2, 0)])
    expected = np.roots([1.0, -1.2, 0.72]) ** 0.85
    np.testing.assert_allclose(np.sort_complex(poles[poles.imag != 0]), np.sort_complex(expected))


@pytest.mark.slow
def test_faulty_sensors_mislead_the_controller_but_not_the_judge():
    spans = {"reversed": [0.1, 0.2], "unplugged": [0.3, 0.4], "stuck": [0.5, 0.6]}
    values = {
        "plant.sensor_node": [2, 3],
        "sensor.bias": 1e-4,
        "filter.gain": 1.0,
        "events": spans | {"sensors": 2},
    }
    run = trace(values, controlled=False)
    sound, read = run.measurement, -run.error
    within = {name: (a - DT / 2 < TIMES) & (b - DT / 2 > TIMES) for name, (a, b) in spans.items()}
    expected = sound.copy()
    expected[within["reversed"], 1] = 2e-4 - sound[within["reversed"], 1]
    expected[within["unplugged"], 1] = 1e-4
    expected[within["stuck"], 1] = sound[199, 1]
    assert_close(read, expected)
    assert_close(sound, trace(values | {"events": None}, controlled=False).measurement)


@pytest.mark.slow
def test_the_dc_blocker_is_a_plain_mean_at_first_and_then_a_high_pass():
    values = {"dc_blocker.window": 50.0, "sensor.bias": 1e3, "filter.gain": 1.0}
    run = trace(values, controlled=False)

    def section(error):
        means = np.cumsum(error[:50]) / np.arange(1, 51)
        later, _ = signal.lfilter([0.02], [1, -0.98], error[50:], zi=[0.98 * means[-1]])
        return error - np.r_[means, later]

    assert_close(run.error[:, 0], section(section(-run.measurement[:, 0])), 1e-7)


@pytest.mark.slow
def test_a_matched_target_holds_the_dc_blocker_as_it_is_in_the_long_run():
    def taps(values):
        loop = SMALL.set({"target.kind": "matched", "target.decay": 0.9} | values).build()
        chain = shipped_chain(loop, sampled_plant(loop), False)
        return chain.stages[chain.names.index("law")].controller.target.taps[0, 0]

    plain, blocked = taps({}), taps({"dc_blocker.window": 10.0})
    # The decay shrinks the zero at 1 and the pole at 0.9 as it does the plant's.
    assert_close(blocked, signal.sosfilt([[0.9, -0.81, 0, 1, -0.81, 0]] * 2, plain))


@pytest.mark.slow
def test_filtered_x_lms_survives_a_pause_of_the_machine():
    values = {
        "duration": 11.0,
        "actuator.limit": 10.0,
        "controller": {"kind": "fxlms", "start": 0.5, "model_taps": 64},
        "events.load": [[4.0, 1.0], [4.0, 0.0], [6.0, 0.0], [6.0, 1.0]],
    }
    loop = jbeam.load(RESONANCE, values).build()
    signals = whole_run(loop, sampled_plant(loop)).signals
    before = np.abs(signals.input[1500:2000]).max()
    assert np.abs(signals.input[3000:]).max() < 2 * before
    assert jbeam.evaluate(loop).attenuation_db > 40


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"events.load": [[1, 1], [0.5, 0]]}, "times of events.load must not fall"),
        ({"events.load": [1, 2, 3]}, r"needs 2 numbers there: \[time, factor\]"),
        ({"events.speed": [1, -1]}, "may be negative"),
        ({"events.tones": [2, 1, 30, 1]}, "from ≤ to"),
        ({"events.modes": [1, 0]}, "frequency of zero"),
        ({"events.modes": []}, "needs 2 numbers"),
        ({"events.stuck": [2, 1]}, "a span is"),
        (
            {"events.speed": [1, 1], "disturbance": {"kind": "chirp", "frequency": [1, 2]}},
            "events.speed needs disturbance.kind",
        ),
        (
            {"disturbance": {"kind": "chirp", "frequency": [[10, 20], [30]]}},
            "one value for each tone",
        ),
        ({"dc_blocker.window": 100, "reference.offset": 1e-3}, "would hide reference.offset"),
    ],
)
def test_a_bad_event_is_refused_by_its_key(values, message):
    with pytest.raises(jbeam.InputError, match=message):
        SMALL.set(values)


def test_an_event_after_the_end_gets_a_warning():
    with pytest.warns(jbeam.JbeamWarning, match="events.knocks has the time 400 s"):
        SMALL.set({"events.knocks": [400, 1]})
