"""The rig's hardware, against a NumPy loop that shares no code with the simulator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, signal

import jbeam
from jbeam.blocks.actuators import Actuator
from jbeam.linear.poles import frozen_poles
from jbeam.loop.hardware import pulse_response
from jbeam.loop.loop import sampled_plant
from jbeam.studies.traces import judge
from tests.small_beam import (
    BEAM,
    CALM_VALUES,
    DT,
    SMALL,
    START,
    STEPS,
    assert_close,
    beam_rate,
    integrate,
    trace,
)

GAIN, LIMIT, LAG = 20.0, 0.05, 1.5e-3
PROPORTIONAL = {
    "controller": {"kind": "linear", "start": START * DT, "d": [[1.0]]},
    "filter.gain": GAIN,
    "actuator.limit": LIMIT,
}
HARDWARE = {
    "sensor.resolution": 2e-4,
    "sensor.drift": 1e-3,
    "actuator.resolution": 7e-3,
    "actuator.delay": 2,
    "actuator.slew_rate": 2.0,
    "actuator.hysteresis": 0.15,
    "actuator.lag": LAG,
}


def held_step(lag):
    """One sample of the state (beam, amplifier, sine, cosine, held input)."""
    size, omega = len(BEAM.a), 2 * np.pi * 20
    joint = linalg.block_diag(BEAM.a, 0, [[0, omega], [-omega, 0]], 0)
    joint[:size, size + 1] = BEAM.e
    joint[:size, size if lag else -1] = BEAM.b
    if lag:
        joint[size, [size, -1]] = -1 / lag, 1 / lag
    return linalg.expm(joint * DT)


def numpy_loop(keys):
    """The measurements and the commands of `PROPORTIONAL` control, with some hardware."""

    def rounded(value, key):
        return keys[key] * round(value / keys[key]) if key in keys else value

    step = held_step(keys.get("actuator.lag"))
    x = np.zeros(len(step))
    x[-2] = 1
    waiting = [0.0] * keys.get("actuator.delay", 0)
    slewed, most = 0.0, keys.get("actuator.slew_rate", np.inf) * DT
    plays, radii = [0.0] * 16, LIMIT * np.arange(1, 32, 2) / 32
    width = keys.get("actuator.hysteresis", 0)
    rows = []
    for k in range(STEPS):
        y = BEAM.c @ x[: len(BEAM.c)] + keys.get("sensor.drift", 0) * k * DT
        y = rounded(y, "sensor.resolution")
        u = max(-LIMIT, min(LIMIT, -GAIN * y)) if k >= START else 0.0
        waiting.append(rounded(u, "actuator.resolution"))
        slewed += max(-most, min(most, waiting.pop(0) - slewed))
        plays = [max(slewed - r, min(slewed + r, p)) for p, r in zip(plays, radii, strict=True)]
        x[-1] = (1 - 2 * width) * slewed + width * sum(plays) / 4
        x = step @ x
        rows.append((y, u))
    return np.transpose(rows)


@pytest.mark.parametrize(
    "keys",
    [
        *(pytest.param({key: HARDWARE[key]}, id=key, marks=pytest.mark.slow) for key in HARDWARE),
        pytest.param(HARDWARE, id="all"),
    ],
)
def test_the_hardware_matches_a_numpy_loop(keys):
    run, (measurement, command) = trace(PROPORTIONAL | keys), numpy_loop(keys)
    assert_close(run.measurement[:, 0], measurement)
    assert_close(run.input[:, 0], command)
    for key in keys:
        without, _ = numpy_loop({other: keys[other] for other in keys if other != key})
        assert np.abs(without - measurement).max() > 1e-4 * np.abs(measurement).max()


@pytest.mark.parametrize("limit", [2.0, [-0.5, 3.5]])
def test_the_hysteresis_loop_has_the_stated_width_and_reaches_the_whole_range(limit):
    actuator = Actuator(np.array(limit), hysteresis=np.array([0.15]))
    low, high = actuator.bounds()
    rising = np.linspace(low, high, 65)
    commands = np.concatenate([rising, rising[::-1], rising])[:, None]
    _, delivered = jax.lax.scan(lambda *now: actuator.step(*now, DT), actuator.init(1), commands)
    _, down, up = np.split(delivered[:, 0], 3)
    assert up[-1] - up[0] == pytest.approx(4.0)
    assert (down[::-1] - up).max() == pytest.approx(0.15 * 4.0)


class SameBeam(jbeam.AbstractPlant):
    def init(self):
        return jnp.zeros(len(BEAM.a))

    def vector_field(self, x, u, d):
        return beam_rate(x, u[0], d)

    def output(self, x, u, d):
        return BEAM.c[None] @ x


@pytest.mark.slow
@pytest.mark.parametrize(
    "plant",
    [
        {},
        {"plant": SameBeam()},
        {"solver.method": "interval"},
        {"plant.cubic_stiffness": 1e-9, "plant.cubic_node": 2},
    ],
    ids=["matrices", "own", "solver", "spring"],
)
def test_a_lag_acts_between_the_samples_on_every_kind_of_plant(plant):
    values = {"actuator.lag": LAG, "sensor.measures": "acceleration", "filter.gain": 1e-4}
    run = trace(PROPORTIONAL | values | plant | {"duration": 0.25})

    def rate(x, u, d):
        return np.append(beam_rate(x[:-1], x[-1], d), (u - x[-1]) / LAG)

    states = integrate(rate, len(BEAM.a) + 1, run.input[:, 0])
    assert_close(run.displacement[..., 0], states[..., :-1] @ BEAM.c, 1e-6)
    at_samples = zip(states[:, 0], run.disturbance, strict=True)
    rates = np.array([rate(x, 0, d)[:-1] for x, d in at_samples])
    assert_close(run.measurement[:, 0], rates @ (BEAM.c @ BEAM.a), 1e-5)


def path(scenario, samples=40):
    loop = scenario.build()
    return np.asarray(pulse_response(loop, sampled_plant(loop), samples))[:, 0, 0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the plant passes its input straight")
def test_a_discrete_plant_feels_the_mean_of_the_lag_over_each_sample():
    plant = {"kind": "transfer-function", "numerator": [0.3, 1.0], "denominator": [1.0, -0.5]}
    scenario = SMALL.set({"plant": plant | {"sample_time": DT}})
    times = DT * (np.arange(40)[:, None] + (np.arange(1000) + 0.5) / 1000)
    means = np.diff((1 - np.exp(-times / LAG)).mean(axis=1), prepend=0)
    at_samples = np.diff(1 - np.exp(-DT * np.arange(40) / LAG), prepend=0)
    # The plant is 0.3 + 1.15 / (q − 0.5), and its feedthrough acts at the instant of the sample.
    expected = 0.3 * at_samples + signal.lfilter([0, 1.15], [1, -0.5], means)
    assert_close(path(scenario.set({"actuator.lag": LAG})), expected, 1e-6)


def test_a_path_model_holds_the_delay_and_the_lag_and_nothing_else():
    step, size = held_step(LAG), len(BEAM.a)
    x, expected = np.zeros(len(step)), []
    for k in range(40):
        expected.append(BEAM.c @ x[:size])
        x[-1] = k == HARDWARE["actuator.delay"]
        x = step @ x
    assert_close(path(SMALL.set(PROPORTIONAL | HARDWARE)), expected)


@pytest.mark.slow
def test_the_frozen_poles_hold_the_delay_and_the_lag():
    step, size = held_step(LAG), len(BEAM.a)
    closed = np.zeros((size + 3, size + 3))
    closed[: size + 1, : size + 1] = step[: size + 1, : size + 1]
    closed[: size + 1, -1] = step[: size + 1, -1]
    closed[-1, -2], closed[-2, :size] = 1, -GAIN * BEAM.c
    poles, _ = frozen_poles(SMALL.set(PROPORTIONAL | HARDWARE).build())
    expected = np.sort(np.abs(np.linalg.eigvals(closed)))[::-1]
    np.testing.assert_allclose(np.abs(poles[:6]), expected[:6], rtol=1e-7)


@pytest.mark.slow
def test_a_virtual_sensor_and_the_limit_cannot_tell_where_a_delay_lies():
    values = {"sensor.measures": "acceleration", "virtual_sensor.coefficients": "auto"}
    noise = {"disturbance": {"kind": "noise"}, "controller.frequency": 20.0}
    sensed, driven = (
        (
            SMALL.set(values | {key: 2}).build().leaf("virtual_sensor.coefficients"),
            jbeam.inspect(SMALL.set(noise | {key: 2})).limit_db,
        )
        for key in ("sensor.delay", "actuator.delay")
    )
    assert_close(driven[0], sensed[0], 1e-7)
    assert driven[1] == pytest.approx(sensed[1])
    assert driven[1] < jbeam.inspect(SMALL.set(noise)).limit_db - 0.1


def loss_and_gradient(loop, values):
    def loss(values, loop):
        return jbeam.evaluate(loop.set(values)).loss

    with_arrays = {key: jnp.asarray(value) for key, value in values.items()}
    return loss, jax.device_get(jbeam.jit(jax.grad(loss))(with_arrays, loop))


@pytest.mark.slow
def test_gradients_pass_through_the_hardware():
    smooth = {key: HARDWARE[key] for key in HARDWARE if "resolution" not in key}
    values = smooth | {"sensor.drift": 1e-5, "actuator.slew_rate": 5.0, "filter.gain": 500.0}
    scenario = SMALL.set(CALM_VALUES | values | {"actuator.delay": 0, "actuator.limit": 0.3})
    del values["actuator.delay"]
    loop = scenario.build()
    loss, gradient = loss_and_gradient(loop, values)
    for key, value in values.items():
        up, down = (float(loss({key: value * (1 + side * 1e-4)}, loop)) for side in (1, -1))
        assert gradient[key] != 0
        assert gradient[key] == pytest.approx((up - down) / (2e-4 * value), rel=1e-3), key

    # Rounding has no slope of its own. With fine steps, the gradient is the one without them.
    rounding = scenario.set({"sensor.resolution": 1e-10, "actuator.resolution": 1e-7}).build()
    _, through_rounding = loss_and_gradient(rounding, {"filter.gain": 500.0})
    assert through_rounding["filter.gain"] == pytest.approx(gradient["filter.gain"], rel=1e-2)


@pytest.mark.slow
def test_a_sweep_of_the_hardware_gives_the_single_runs():
    scenario = SMALL.set(PROPORTIONAL | HARDWARE)
    vary = {"actuator.lag": [1e-3, 3e-3], "actuator.delay": [0, 3], "sensor.drift": [0.0, 1e-3]}
    runs = jbeam.sweep(scenario, vary).runs
    for run in runs:
        loop = scenario.set(run["values"]).build()
        alone = judge(loop, sampled_plant(loop)).attenuation_db
        assert run["attenuation_db"] == pytest.approx(float(alone))
    assert len({run["attenuation_db"] for run in runs}) == 8


@pytest.mark.slow
def test_a_simulation_keeps_what_was_delivered_and_the_faults():
    values = {"actuator.delay": 2, "schedule.bad_readings": [100 * DT, 110 * DT]}
    data = jbeam.simulate(SMALL.set(PROPORTIONAL | values)).to_xarray()
    np.testing.assert_array_equal(data["delivered_input"][2:], data["input"][:-2])
    assert np.flatnonzero(data["faults"]).tolist() == list(range(100, 110))
    assert (np.flatnonzero(data["input"][START:, 0] == 0) + START).tolist() == list(range(104, 110))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *((key, -1) for key in HARDWARE if key != "sensor.drift"),
        *((key, value) for key in HARDWARE for value in (np.nan, np.inf, "fast", [], [1e-3] * 2)),
        ("sensor.resolution", 0),
        ("actuator.resolution", 12),
        ("actuator.delay", 0.5),
        ("actuator.delay", STEPS),
        ("actuator.slew_rate", 0),
        ("actuator.hysteresis", 15),
        ("actuator.lag", 500),
        ("actuator.lag", 1e-30),
        ("guard.bridged", -1),
        ("guard.longest_pause", 3),
        ("schedule.off", [0.5, 0.4]),
        ("schedule.frozen", [[0.1, 0.2], [0.3]]),
        ("schedule.bad_readings", [0.5, 0.5001]),
        ("schedule.resets", -1),
    ],
)
def test_a_value_that_makes_no_sense_is_named(key, value):
    with pytest.raises(jbeam.InputError, match=key):
        SMALL.set({key: value}).build()


def test_hysteresis_needs_a_range():
    with pytest.raises(jbeam.InputError, match=r"actuator.hysteresis .* Set actuator.limit"):
        SMALL.set({"actuator": {"hysteresis": 0.1, "limit": None}})


@pytest.mark.parametrize(
    ("key", "value", "doubt"),
    [("sensor.resolution", 12, "bits"), ("schedule.resets", 200, "not in samples")],
)
def test_a_value_in_the_wrong_unit_is_doubted(key, value, doubt):
    with pytest.warns(jbeam.JbeamWarning, match=f"{key} .*{doubt}"):
        SMALL.set({key: value})
