"""The harmonic law around a plant of two modes and two channels, which SciPy describes."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, signal

import jbeam
from jbeam.blocks.controllers.harmonic.path import modelled
from jbeam.blocks.controllers.harmonic.sharing import Sharing
from jbeam.blocks.stages.base import Setup, Signals
from jbeam.scenario import tunable
from jbeam.scenario.fields import Context
from jbeam.scenario.harmonic_table import HarmonicTable
from tests.small_beam import BEAM, DT, SMALL, assert_close

RATE, STEPS, WINDOW = 1000, 12_000, 256
K = np.arange(STEPS)
LATE = slice(-2000, None)
TONES = (60.0, 110.0)
PATTERNS = np.array([[1.0, -0.6j], [0.3j, 0.4]])


def plant(modes=(45.0, 150.0)):
    """A, B and C of a sampled plant with velocity sensors."""
    omega = 2 * np.pi * np.array(modes)
    a = linalg.block_diag(*([[0, w], [-w, -0.04 * w]] for w in omega))
    b = np.kron([[300.0, 100.0], [-200.0, 500.0]], [[0], [1]])
    c = np.kron([[1.0, 0.5], [-0.4, 1.0]], [0, 1])
    return signal.cont2discrete((a, b, c, np.zeros((2, 2))), 1 / RATE)[:3]


def response(system, hertz):
    a, b, c = system
    return c @ np.linalg.solve(np.exp(2j * np.pi * hertz / RATE) * np.eye(4) - a, b)


MODEL = plant()
PULSE = np.stack(signal.dimpulse((*MODEL, np.zeros((2, 2)), 1), n=2048)[1], axis=-1)


def tone(hertz, pattern):
    turns = np.cumsum(np.broadcast_to(hertz, STEPS)) / RATE
    return (pattern * np.exp(2j * np.pi * turns)[:, None]).real


BOTH = tone(TONES[0], PATTERNS[0]) + tone(TONES[1], PATTERNS[1])


def block(**keys):
    usual = {"frequency": list(TONES), "window": WINDOW, "step_size": 0.01}
    return HarmonicTable(kind="harmonic", **usual | keys).build(Context(None))


class Run(NamedTuple):
    motion: np.ndarray
    commands: np.ndarray
    hertz: np.ndarray
    path: np.ndarray
    """That from the command to z at each tone, as the controller believes it at the end."""


@jbeam.jit
def _run(controller, system, shaking, noise, limit, tachometer):
    setup = Setup(1 / RATE, 2, 2, None, lambda taps: PULSE[:taps], bounds=(-limit, limit))
    law, (a, b, c) = controller.prepared(setup), system

    def step(carry, now):
        (state, x), (shaken, hiss, measured) = carry, now
        motion = c @ x + shaken
        signals = Signals.at_rest(2, 2)._replace(error=motion + hiss, disturbance=measured)
        state, command = law.step(state, signals)
        return (state, a @ x + b @ command), (motion, command, law.coefficients(state))

    first = law.init(setup), jnp.zeros(4)
    (last, _), traces = jax.lax.scan(step, first, (shaking, noise, tachometer))
    lags = np.arange(len(law.equaliser.taps))
    filters = jnp.exp(-1j * last.tracker.pitch[:, None] * lags) @ law.equaliser.taps
    return Run(*traces, last.path.gain / filters[:, None])


def run(controller, shaking=BOTH, system=MODEL, noise=0.0, limit=100.0, tachometer=0 * BOTH[:, 0]):
    hiss = noise * np.random.default_rng(0).standard_normal(shaking.shape)
    return _run(controller, system, shaking, hiss, limit * np.ones(2), tachometer)


def rms(samples):
    return np.sqrt((samples**2).sum(axis=1).mean())


def phasors(samples, hertz):
    """The phasor of a tone in each column, over whole periods at the end."""
    wave = np.exp(-2j * np.pi * hertz * (K[LATE] + 1) / RATE)
    return 2 * wave @ np.asarray(samples)[LATE] / len(wave)


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def test_the_command_is_the_one_that_cancels_each_tone():
    found = run(block())
    for hertz, pattern in zip(TONES, PATTERNS, strict=True):
        expected = -np.linalg.solve(response(MODEL, hertz), pattern)
        assert_close(phasors(found.commands, hertz), expected, 1e-4)
    assert rms(found.motion[LATE]) < 1e-4 * rms(BOTH)


@pytest.mark.parametrize(
    "tones",
    [
        pytest.param([83.0, 197.0], id="others than it expects"),
        pytest.param([np.where(K < 4000, 60.0, 75.0), 110.0], id="a jump"),
        pytest.param([np.interp(K, [3000, 6000], [60.0, 90.0]), 110.0], id="a sweep"),
        pytest.param([60.0, 110.0, np.where(K < 4000, 0, 82.0)], id="a new one"),
    ],
)
def test_it_finds_and_follows_the_tones(tones):
    patterns = [*PATTERNS, [0.2j, -0.1j]]
    shaking = sum(tone(*pair) for pair in zip(tones, np.array(patterns), strict=False))
    found = run(block(), shaking)
    followed = np.sort(found.hertz[-1][found.hertz[-1] > 0])
    np.testing.assert_allclose(followed, sorted(np.ravel(each)[-1] for each in tones), atol=1e-3)
    assert rms(found.motion[LATE]) < 1e-3 * rms(shaking[LATE])


def test_it_drops_a_tone_that_has_gone_and_takes_no_noise_for_one():
    found = run(block(), BOTH * (K < 4000)[:, None], noise=0.01)
    assert found.hertz[3999].any()
    assert not found.hertz[LATE].any()
    assert not found.commands[LATE].any()


@pytest.mark.parametrize(
    "rig",
    [
        pytest.param((*MODEL[:2], np.diag([-1, 1]) @ MODEL[2]), id="a reversed sensor"),
        pytest.param(plant((80.0, 150.0)), id="a mode beyond the tone"),
    ],
)
def test_a_probe_measures_the_true_path_where_the_model_would_fail(rig):
    found = run(block(step_size=0.003), system=rig)
    for believed, hertz in zip(found.path, TONES, strict=False):
        assert_close(believed, response(rig, hertz), 0.15)
    assert rms(found.motion[LATE]) < 1e-3 * rms(BOTH)
    assert rms(run(block(step_size=0.003, probe=0.0), system=rig).motion[LATE]) > rms(BOTH)


def test_the_tones_share_the_limit_so_as_to_leave_the_least_motion():
    needed = [np.linalg.solve(response(MODEL, f), p) for f, p in zip(TONES, PATTERNS, strict=True)]
    loads, sizes = np.abs(needed)[:, 0], (np.abs(PATTERNS) ** 2).sum(axis=1)
    limit = 0.6 * loads.sum()
    within = optimize.LinearConstraint(loads, ub=limit)
    best = optimize.minimize(lambda x: sizes @ (1 - x) ** 2, [0, 0], constraints=within, tol=1e-12)
    assert np.ptp(best.x) > 0.1
    found = run(block(probe=0.0), limit=(limit, 100.0))
    assert np.abs(found.commands[LATE, 0]).max() < 1.001 * limit
    left = sum(map(tone, TONES, (1 - best.x)[:, None] * PATTERNS))
    assert_close(found.motion[LATE], left[LATE], 0.01)


def test_no_limit_is_passed_when_several_bind_or_a_tone_is_given_up():
    random = np.random.default_rng(0)
    amplitudes, sizes = (
        10 ** random.uniform(-2, 1, (200, 3, 2)),
        10 ** random.uniform(-3, 0, (200, 3)),
    )
    shares = jax.jit(jax.vmap(Sharing(np.array([1.0, 0.5])).shares))(amplitudes, sizes)
    assert shares.min() == 0
    assert shares.max() == 1
    assert ((shares[..., None] * amplitudes).sum(axis=1) < np.array([1, 2]) + 1e-12).all()


@pytest.mark.parametrize("calming", [1.0, 0.2])
def test_the_noise_that_gets_through_is_that_of_its_step_size(calming):
    # A first-order loop at plus and at minus each tone passes half a step size of white noise.
    noise, step_size = 1e-3, 0.01
    found = run(block(calming=calming, tracking=0.2), noise=noise)
    expected = noise * np.sqrt(2 * len(TONES) * calming * step_size)
    assert rms(found.motion[-5000:]) == pytest.approx(expected, rel=0.25)


@pytest.mark.slow
def test_a_tachometer_finds_a_tone_that_noise_hides():
    hertz = np.interp(K, [3000, 6000], [83.0, 86.0])
    shaking, keys = tone(hertz, PATTERNS[0]), {"step_size": 0.002, "probe": 0.0}
    given = {"shaking": shaking, "noise": 4.0, "tachometer": tone(hertz, 1j)[:, 0]}
    assert rms(run(block(**keys), **given).motion[LATE]) > 0.9 * rms(shaking)
    found = run(block(**keys, tachometer=True), **given)
    assert found.hertz[-1].max() == pytest.approx(86.0, abs=1e-3)
    assert rms(found.motion[LATE]) < 0.5 * rms(shaking)


@pytest.mark.slow
def test_the_gradient_matches_central_differences():
    keys = ("step_size", "tracking", "control_weight", "equaliser_floor", "probe")
    # The frequency at which the scout takes a tone up has no derivative, so no place is left free.
    given = block(control_weight=1e-3, step_size=0.011, most_tones=2)
    rig, samples = plant((47.0, 145.0)), 2000

    @jbeam.jit
    @jax.value_and_grad
    def figure(logs):
        factors = dict(zip(keys, jnp.exp(logs), strict=True))
        moved = {key: getattr(given, key) * factor for key, factor in factors.items()}
        controller = dataclasses.replace(given, **moved)
        found = run(controller, BOTH[:samples], rig, tachometer=np.zeros(samples))
        return jnp.log((found.motion[900:] ** 2).sum())

    expected = [(figure(step)[0] - figure(-step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(keys))]
    np.testing.assert_allclose(figure(np.zeros(len(keys)))[1], expected, 1e-3)


def test_the_table_holds_the_model_through_the_filter_of_linear_prediction():
    # With one sensor for two actuators, the inverse is taken the other way round.
    pitch, floor, weight, taps = 2 * np.pi * np.array(TONES) / RATE, 0.7, 1e-3, 12

    @jax.jit
    def designed():
        band = jnp.array([0.2, 2.0])
        path, equaliser = modelled(PULSE[:, :1], band, pitch, taps, floor, weight)
        return path.at(pitch, 0.0), equaliser.taps

    at_tones, filters = designed()
    gains = np.array([response(MODEL, hertz)[:1] for hertz in TONES])
    usual = np.sqrt((np.abs(gains) ** 2).sum(axis=1).prod(axis=0))
    for index, found in enumerate(filters.T):
        pulse = PULSE[:, 0, index]
        correlation = np.array([np.vdot(pulse[lag:], pulse[: 2048 - lag]) for lag in range(taps)])
        correlation[0] += floor**2 * usual[index]
        predictor = linalg.solve_toeplitz(correlation[:-1], correlation[1:])
        assert_close(found / found[0], np.r_[1, -predictor], 1e-3)

    boosts = np.transpose([signal.freqz(found, 1, pitch)[1] for found in filters.T])
    assert_close(at_tones.gain, gains * boosts[:, None], 1e-3)
    assert_close(at_tones.boost, np.abs(boosts), 1e-3)
    for gain, inverse in zip(at_tones.gain, at_tones.inverse, strict=True):
        ridge = weight * np.linalg.norm(gain) ** 2 * np.eye(2)
        assert_close(inverse, np.linalg.solve(gain.conj().T @ gain + ridge, gain.conj().T))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"controller.band": [50.0, 10.0]}, "controller.band must rise"),
        ({"controller.band": [50.0, 200.0]}, "Nyquist frequency of 200 Hz"),
        ({"controller": {"band": [30.0, 90.0], "frequency": 20.0}}, "Widen the band"),
        ({"controller": {"frequency": [20.0, 40.0], "most_tones": 1}}, "most_tones is 1"),
        ({"actuator.limit": [0.0, 1.0]}, "room on both sides"),
    ],
)
def test_keys_that_contradict_each_other_are_named(keys, message):
    with pytest.raises(jbeam.InputError, match=message):
        SMALL.set({"controller.kind": "harmonic"}).set(keys)


def test_a_part_that_is_switched_off_is_not_tuned():
    scenario = SMALL.set({"controller.kind": "harmonic"})
    off = scenario.set({"controller": {"probe": 0.0, "equaliser_taps": 1}})
    spared = set(tunable.by_default(scenario)) - set(tunable.by_default(off))
    assert spared == {"controller.probe", "controller.equaliser_floor"}
    assert "controller.frequency" not in tunable.by_default(scenario)


@pytest.mark.slow
def test_a_design_for_rigs_holds_its_model_and_offers_a_probe_that_outlasts_a_near_mode():
    poles = np.linalg.eigvals(BEAM.a)
    second = sorted(poles[poles.imag > 0], key=abs)[1]
    scenario = SMALL.set({"controller.kind": "harmonic", "duration": 40.0, "sample_time": DT / 2})
    near = scenario.set({"disturbance.frequency": 1.02 * abs(second) / (2 * np.pi)})
    design = tunable.redesign(near, (), None)
    usual, longer = design.sizes["controller.window"]
    assert longer == pytest.approx(6 / (-second.real * DT / 2), abs=1)
    assert usual < longer
    assert len(design.values["controller.model"]) == 2048
    assert design.values["controller.frequency"] == [near["disturbance.frequency"]]
    assert not tunable.redesign(near, ("controller.window",), None).sizes
