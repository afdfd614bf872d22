"""RCAC against the batch minimiser of its cost, which is rebuilt from the recorded signals."""

import functools

import numpy as np
import pytest
from scipy import signal

import jbeam
from experiments.speed.beam import beam_model
from jbeam.loop import rollouts
from jbeam.loop.loop import sampled_plant
from jbeam.loop.stages import digital_chain, law_of
from jbeam.loop.stepper import Stepper
from tests.small_beam import DT, SMALL, START, STEPS, assert_close, evaluate, trace

TWO_BY_TWO = {
    "plant": {"actuator_node": [2, 3], "sensor_node": [3, 1]},
    "controller.coupling": [[1.0, 0.4], [-0.3, 0.8]],
    "disturbance.frequency": [20.0, 47.0],
}
RANDOM = np.random.default_rng(0)
MATCHED = {"target": {"kind": "matched", "decay": 0.9, "gain": 2.0}, "controller.model_taps": 30}
CASES = {
    "one channel": {},
    "no control weight": {"controller.control_weight": 0.0},
    "no delay": {"controller": {"delay": 0, "sign": 1, "initial_covariance": 0.02}},
    "longest delay, from t = 0": {"controller": {"delay": 32, "start": 0.0}},
    "saturated": {"actuator.limit": 0.05, "controller.control_weight": 0.01},
    "saturated, with anti-windup": {
        "actuator.limit": 0.05,
        "controller": {"control_weight": 0.0, "anti_windup": 0.5},
    },
    "behind a DC blocker": {"dc_blocker.window": 30.0},
    "two by two, two tones": TWO_BY_TWO,
    "two by two, no control weight": TWO_BY_TWO | {"controller.control_weight": 0.0},
    "two actuators, mistuned": {"plant.actuator_node": [2, 3], "controller.frequency": 23.0},
    "forgetting": {"controller.forgetting": 0.98},
    "forgetting nothing": {"controller.forgetting": 1.0},
    "matched": MATCHED,
    "matched, two by three, weighted, from a given theta": {
        **MATCHED,
        "plant": {"actuator_node": [2, 3], "sensor_node": [3, 1, 2]},
        "controller.error_weight": [1.0, 5.0, 0.3],
        "controller.control_weight": [0.5, 2.0],
        "controller.initial_coefficients": RANDOM.normal(0, 0.02, 40).tolist(),
    },
    "feedforward": {"controller.feedforward": 0.3},
    "feedforward, matched, two by two, forgetting, from a given theta": {
        **MATCHED,
        "plant": TWO_BY_TWO["plant"],
        "controller.feedforward": 2.0,
        "controller.forgetting": 0.99,
        "controller.initial_coefficients": RANDOM.normal(0, 0.02, 40).tolist(),
    },
    "given, two by two, variable forgetting, leakage": {
        "plant": TWO_BY_TWO["plant"],
        "target": {
            "kind": "coefficients",
            "numerator": [np.zeros((2, 2)).tolist(), *RANDOM.normal(size=(3, 2, 2)).tolist()],
            "denominator": [2.0, -1.2, 0.5],
        },
        "controller": {"forgetting": 0.995, "variable_forgetting": 0.03, "leakage": 0.3},
        "controller.initial_coefficients": RANDOM.normal(0, 0.02, 32).tolist(),
    },
}


def regressors(run, rcac):
    """φ_k = [u_(k−1) ... u_(k−l), z_(k−1) ... z_(k−l), any g d_(k−1) ...] ⊗ I for every k."""
    fed = [rcac.feedforward * run.disturbance[:, None]] if rcac.feedforward else []
    past = [
        np.pad(values, ((lag, 0), (0, 0)))[:STEPS]
        for values in (run.input, run.error, *fed)
        for lag in range(1, rcac.order + 1)
    ]
    return np.array([np.kron(row, np.eye(run.input.shape[1])) for row in np.hstack(past)])


def pulse_response(scenario, samples):
    """From u to z, by SciPy's own discretisation of the beam."""
    plant = scenario.to_dict()["plant"]

    def between(sensor, actuator):
        beam = beam_model(plant | {"sensor_node": sensor, "actuator_node": actuator})
        system = signal.cont2discrete((beam.a, beam.b[:, None], beam.c[None], [[0.0]]), DT)
        return -scenario["filter.gain"] * signal.dlsim(system, np.eye(samples)[0])[1][:, 0]

    sensors, actuators = (np.atleast_1d(plant[f"{x}_node"]) for x in ("sensor", "actuator"))
    return np.moveaxis([[between(i, j) for j in actuators] for i in sensors], 2, 0)


def through_target_model(scenario, values, first):
    """G_f of `values`, which have a row for each input, from sample `first` on."""
    rcac, target = scenario.tables.controller, scenario.tables.target
    if target is None:
        coupling = np.array(rcac.coupling or np.ones((1, values.shape[1])))
        taps = rcac.sign * np.multiply.outer(np.eye(rcac.delay + 3)[-1], coupling)
        angles = 2 * np.pi * DT * np.atleast_1d(rcac.frequency or scenario["disturbance.frequency"])
        poles = rcac.pole_radius * np.exp(1j * np.outer(angles, [1, -1]))
        denominators = [np.poly(pair).real for pair in poles]
        values, first = values[first:], 0  # Only the paper's target starts from rest at `start`.
    elif target.kind == "matched":
        window = target.gain * target.decay ** np.arange(rcac.model_taps)
        taps, denominators = window[:, None, None] * pulse_response(scenario, len(window)), [[1, 0]]
    else:
        taps, denominators = np.array(target.numerator), [target.denominator]
    filtered = [
        sum(
            signal.lfilter(numerator, denominator, values[:, i], axis=0)
            for i, numerator in enumerate(row)
            for denominator in denominators
        )
        for row in np.moveaxis(taps, 0, 2)
    ]
    return np.stack(filtered, axis=1)[first:]


def forgetting_factors(rcac, run):
    """λ_k, by the rule in docs/method.md."""
    power, steady = (run.error**2).sum(axis=1), rcac.forgetting or 1.0
    recent, usual = (running_mean(power, n) for n in (16, 256))
    surprise = np.maximum(recent / (usual + 1e-300) - 2, 0)
    least = min(steady, 0.01 ** (1 / run.coefficients.shape[1]))
    return np.maximum(steady - (rcac.variable_forgetting or 0) * surprise, least)


def turns(size, order, inputs, outputs):
    """The coefficients by actuator, then by lag, then by signal."""
    parts = np.split(np.arange(size), order * inputs * np.cumsum([inputs, outputs]))
    by_lag = np.hstack([part.reshape(order, -1, inputs) for part in parts if part.size])
    return by_lag.transpose(2, 0, 1).ravel()


def running_mean(values, samples):
    return signal.lfilter([1 / samples], [1, 1 / samples - 1], values, axis=0)


def minimiser(scenario, run, count):
    """θ for the cost over the first `count` controlled samples."""
    rcac = scenario.tables.controller
    first, phi = round(rcac.start / DT), regressors(run, rcac)
    phi_f, u_f = (through_target_model(scenario, x, first)[:count] for x in (phi, run.input))
    phi, z, theta, factors = (
        x[first:][:count] for x in (phi, run.error, run.coefficients, forgetting_factors(rcac, run))
    )
    size = phi.shape[-1]
    initial = np.array(rcac.initial_coefficients or np.zeros(size))
    weights = np.cumprod(np.append(1, factors[::-1]))[::-1]  # of the prior, then of each sample

    # Each coefficient in turn gets back the share of its prior that it lost in `size` samples.
    turn = turns(size, rcac.order, phi.shape[1], z.shape[1])[np.arange(count) % size]
    recent = np.append(np.full(size - 1, rcac.forgetting or 1.0), factors)
    lost = 1 - np.lib.stride_tricks.sliding_window_view(recent, size).prod(axis=1)
    present, leakage = theta[np.arange(count), turn], 1 if rcac.leakage is None else rcac.leakage
    centres = present + leakage * (initial[turn] - present)

    uncontrolled, control_weight = z - u_f, np.asarray(rcac.control_weight)
    if window := scenario["dc_blocker"] and scenario["dc_blocker.window"]:
        uncontrolled += functools.reduce(running_mean, [window / 6] * 4, u_f)
    if rcac.anti_windup:
        limit = scenario["actuator.limit"]
        was_at_limit = np.abs(run.input[first - 1 :][:count]) == limit
        assert 0 < was_at_limit.mean() < 1
        power = (uncontrolled**2).sum(axis=1, keepdims=True)
        due = rcac.anti_windup * was_at_limit * power / limit**2
        control_weight = control_weight + running_mean(due, 100)

    squares = [  # weight · (row·θ − value)²
        (weights[1:, None] * (rcac.error_weight or 1), phi_f, -uncontrolled),
        (weights[1:, None] * control_weight, phi, np.zeros(phi.shape[:2])),
        (weights[0] / rcac.initial_covariance, np.eye(size), initial),
        (weights[1:] * lost / rcac.initial_covariance, np.eye(size)[turn], centres),
    ]
    rows = np.vstack([(np.sqrt(w)[..., None] * x).reshape(-1, size) for w, x, _ in squares])
    return np.linalg.lstsq(rows, np.hstack([(np.sqrt(w) * x).ravel() for w, _, x in squares]))[0]


@pytest.mark.parametrize("values", CASES.values(), ids=CASES)
def test_theta_minimises_the_retrospective_cost(values):
    scenario, run = SMALL.set(values), trace(values)
    first = round(scenario["controller.start"] / DT)
    for count in (45, 130, STEPS - first - 1):
        assert_close(run.coefficients[first + count], minimiser(scenario, run, count), 1e-7)


@pytest.mark.parametrize("values", CASES.values(), ids=CASES)
def test_the_input_is_the_saturated_control_law(values):
    scenario, run = SMALL.set(values), trace(values)
    rcac, limit = scenario.tables.controller, scenario["actuator.limit"]
    commands = np.einsum("kic,kc->ki", regressors(run, rcac), run.coefficients)
    active = np.arange(STEPS)[:, None] >= round(rcac.start / DT)
    assert_close(run.input, active * np.clip(commands, -limit, limit))


def test_the_command_keeps_to_its_share_of_the_limit():
    run = trace({"actuator": {"limit": 0.1, "authority": 0.5}, "controller.control_weight": 0.01})
    assert_close(run.input, trace(CASES["saturated"]).input)


def test_nothing_adapts_before_the_start():
    run = trace()
    assert not run.coefficients[: START + 1].any()
    assert not run.input[: START + 1].any()


@jbeam.jit
def final_estimate(loop, plant):
    last = rollouts.state_after(Stepper(loop, plant), loop.steps)
    _, state = law_of(digital_chain(loop, plant), last.chain)
    return state.estimate


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "bound"),
    [
        ({}, 1.0),
        ({"forgetting": 0.995, "variable_forgetting": 0.0}, 0.995**-40),
        ({"forgetting": 0.995, "variable_forgetting": 0.3}, 100.0),
    ],
)
def test_the_covariance_stays_positive_definite_and_bounded_for_1000_s(values, bound):
    # The step comes just before the end, so that forgetting is then fast.
    steps = {"kind": "steps", "frequency": [20.0, 60.0], "times": [999.8]}
    values = {"duration": 1000.0, "disturbance": steps, "controller": values}
    loop = jbeam.load("displacement", values).build()
    covariance = np.asarray(final_estimate(loop, sampled_plant(loop)).matrix)
    assert_close(covariance, covariance.T, 1e-8)
    eigenvalues = np.linalg.eigvalsh(covariance)
    assert eigenvalues[0] > 0
    assert eigenvalues[-1] <= (1 + 1e-9) * bound


@pytest.mark.slow
def test_forgetting_follows_a_moving_tone():
    chirp = {"kind": "chirp", "frequency": [20.0, 26.0], "times": [10.0, 20.0]}
    loop = jbeam.load("displacement", {"disturbance": chirp, "controller.forgetting": 1.0}).build()
    remembering, forgetting = (
        evaluate(loop.set({"controller.forgetting": value})).rms_attenuation_db
        for value in (1.0, 0.995)
    )
    assert forgetting > max(remembering + 10, 20)
