"""The learner's parts against independent answers, and a learning loop under JAX's transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jbeam
from jbeam.blocks.learning import listener
from jbeam.blocks.learning.fit import Fit
from jbeam.blocks.stages.base import Phase
from jbeam.blocks.stages.listing import Destination
from jbeam.cli import main
from jbeam.exporting.listings import all_parts, list_stages
from jbeam.exporting.shipped import shipped_chain
from jbeam.loop.loop import sampled_plant
from jbeam.scenario import tunable
from jbeam.scenario.model_free import Wiring, to_export
from tests.resonance import ONE_MODE

RIG = {
    "sample_time": 2e-3,
    "duration": 8.0,
    "plant": ONE_MODE,
    "disturbance.frequency": 25.0,
    "sensor.noise": 1e-3,
    "actuator.limit": 10.0,
    "controller": {"start": 0.5, "order": 6, "model_taps": 64},
}
LEARNED = {"target.kind": "learned", "learning": {"samples": 1500, "lags": 8}}


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def test_the_fit_is_batch_least_squares_of_the_rows_that_it_takes():
    lags, stride, count = 3, 2, 200
    random = np.random.default_rng(0)
    applied, errors = random.normal(size=(count, 2)), random.normal(size=(count, 3))
    fit, left = Fit(lags, inputs=2, outputs=3, stride=stride), np.arange(count, 0, -1)
    state, _ = jax.lax.scan(
        lambda state, row: (fit.step(state, *row), None), fit.init(float), (applied, errors, left)
    )
    taken = [k for k in range(lags, count) if left[k] % stride == 0]
    rows = [np.hstack([[*applied[k - i], *errors[k - i - 1]] for i in range(lags)]) for k in taken]
    expected, misfits, *_ = np.linalg.lstsq(np.array(rows), errors[taken])
    np.testing.assert_allclose(state.estimate.theta, expected.T, atol=1e-7)
    assert state.estimate.misfit == pytest.approx(misfits.sum(), rel=1e-5)
    assert not fit.shows_the_command(state)


@pytest.mark.parametrize(("size", "stands_out"), [(1.0, True), (0.0, False)])
def test_the_listener_finds_the_loudest_tone_and_none_in_noise(size, stands_out):
    k, ear = np.arange(listener.SAMPLES), listener.Listener()
    tones = np.c_[np.sin(0.9 * k), 0.6 * np.sin(0.3 * k)]
    errors = size * tones + 0.3 * np.random.default_rng(0).normal(size=tones.shape)
    state, _ = jax.lax.scan(lambda s, z: (ear.step(s, z), None), ear.init(errors[0]), errors)
    heard = ear.heard(state)
    assert heard.level == pytest.approx((errors**2).sum(axis=1).mean())
    assert heard.stands_out == stands_out
    if stands_out:
        assert np.arccos(heard.turn / 2) == pytest.approx(0.9, abs=1 / listener.SAMPLES)


@pytest.mark.slow
def test_a_simulation_shows_the_phases_and_the_learnt_response(tmp_path):
    result = jbeam.simulate(jbeam.load(RIG, LEARNED))
    run, data = result.runs[0], result.to_xarray()
    assert (run["alarms"], run["phase"]) == (0, "watching") and run["sustained_db"] > 45

    pulse = signal.lfilter(ONE_MODE["numerator"], ONE_MODE["denominator"], np.eye(1, 64)[0])
    np.testing.assert_allclose(data["true_pulse"][0, 0], -pulse[1:], atol=0.01)
    np.testing.assert_allclose(data["learnt_pulse"], data["true_pulse"], atol=0.01)
    result.save(tmp_path / "run")
    figures = jbeam.open_result(tmp_path / "run").figures()
    assert {"Probing", "Designing"} <= {*figures["response"].axes[0].get_legend_handles_labels()[1]}
    assert figures["learnt"].axes[0].get_legend_handles_labels()[1] == ["True", "Learnt"]


@pytest.mark.slow
def test_gradients_of_a_batch_match_finite_differences():
    loop = jbeam.load(RIG, LEARNED).build()
    baseline, keys = jbeam.baseline(loop), ["target.gain", "target.covariance", "target.caution"]

    def decibels(factors):
        values = {key: loop.leaf(key) * factor for key, factor in zip(keys, factors, strict=True)}
        return jbeam.evaluate(loop.set(values), baseline).rms_attenuation_db

    step = 1e-4
    points = 1 + step * jnp.vstack([jnp.zeros(3), jnp.eye(3), -jnp.eye(3)])
    values, gradients = jbeam.jit(jax.vmap(jax.value_and_grad(decibels)))(points)
    assert values[0] > 40 and np.abs(gradients[0]).min() > 0
    np.testing.assert_allclose(gradients[0], (values[1:4] - values[4:]) / (2 * step), rtol=1e-3)


@pytest.mark.parametrize("order", [8, 24])
def test_no_phase_declares_half_as_much_work_again_as_control(order):
    loop = to_export({"controller.order": order}, True, Wiring(1e-3, 1.0, 1, 1)).build()
    chain = shipped_chain(loop, sampled_plant(loop), coarse_rounding=True)
    parts = all_parts(list_stages(chain, Destination("float32", 1, 1, "1", "1", "1")))
    work = {
        phase: sum(part.work.multiply_adds for part in parts if part.only_while in (None, phase))
        for phase in Phase
    }
    assert work[Phase.LISTENING] < work[Phase.PROBING] < 1.5 * work[Phase.WATCHING]


@pytest.mark.parametrize(
    ("fixed", "probe"), [((), 0.2), (["learning"], None), (["supervisor"], None)]
)
def test_a_robust_design_learns_again_unless_the_user_forbids_it(fixed, probe):
    design = tunable.redesign(jbeam.load(RIG, {"actuator.limit": 0.4}), fixed, fade_within=None)
    assert design.values.get("learning.probe") == probe


def designed_probe(*scenario):
    return tunable.redesign(jbeam.load(*scenario), (), fade_within=None).values["learning.probe"]


def test_a_designed_probe_shakes_the_model_no_more_than_its_disturbance_does():
    path = ONE_MODE["numerator"], ONE_MODE["denominator"]
    _, (at_the_tone,) = signal.freqz(*path, worN=[25.0], fs=1 / RIG["sample_time"])
    pulse = signal.lfilter(*path, signal.unit_impulse(500))
    expected = abs(at_the_tone) / np.sqrt(2) / np.linalg.norm(pulse)
    assert designed_probe(RIG) == pytest.approx(expected, rel=0.02)


def test_a_designed_probe_goes_by_the_judged_motion_and_not_by_an_accelerometer():
    by_the_sensor = designed_probe("displacement", {"metrics.signal": "measurement"})
    assert designed_probe("acceleration-lowpass") == pytest.approx(by_the_sensor, rel=0.05)


def test_a_robust_design_leaves_a_learnt_target_without_a_model():
    design = tunable.redesign(jbeam.load(RIG, LEARNED), (), fade_within=None)
    assert not {"target.kind", "controller.model"} & set(design.values)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"learning": {}}, r"\[learning\] serves only RCAC with"),
        (LEARNED | {"actuator.limit": None}, "actuator.limit, which is missing"),
        ({"target.kind": "matched", "learning": {}, "actuator.limit": None}, "Set learning.probe"),
        ({"target.kind": "learned", "learning.samples": 100}, "too few for 64 lags"),
    ],
)
def test_a_learner_that_cannot_work_is_refused(values, message):
    with pytest.raises(jbeam.InputError, match=message):
        jbeam.load(RIG, values).build()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "Name a scenario to export, or ask for --model-free"),
        ("--model-free --limit 1", "needs --sample-time"),
        ("--model-free --sample-time 0.001", "needs --limit"),
        ("--model-free --sample-time nan --limit 1", "--sample-time must be"),
        ("--model-free --sample-time 0.001 --limit 1 --sensors 0", "from 1 to 8"),
        ("--model-free --sample-time 0.001 --limit 1 --set plant.mass=1", "needs a rig's model"),
        ("--model-free --sample-time 1 --limit 1 --set target.kind=matched", "needs a rig's model"),
        ("--model-free --sample-time 0.001 --limit 1 --frozen", "no rig to be frozen on"),
        ("displacement --model-free", "takes no scenario"),
        ("displacement --limit 1", "--limit goes with --model-free"),
    ],
)
def test_the_model_free_options_are_checked(options, message, capsys):
    assert main(["export", *options.split()]) == 2
    assert message in " ".join(capsys.readouterr().err.split())
