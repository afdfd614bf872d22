"""One short scenario, whose compiled programs the tests share, and SciPy's answers for it."""

import jax
import numpy as np
from scipy import signal
from scipy.integrate import solve_ivp

import jbeam
from experiments.speed.beam import POINTS_A_SAMPLE, beam_model
from jbeam.loop import rollouts
from jbeam.loop.loop import sampled_plant
from jbeam.studies.traces import judge

DT, STEPS, START = 2.5e-3, 400, 40
TIMES = DT * np.arange(STEPS)
SMALL = jbeam.load(
    "displacement",
    {
        "duration": STEPS * DT,
        "metrics.window": 0.25,
        "plant": {"elements": 3, "actuator_node": 2, "disturbance_node": 1, "sensor_node": 3},
        "controller": {"start": START * DT, "order": 4, "delay": 2},
    },
)
# At its own settings the small beam is chaotic. At these it attenuates smoothly.
CALM_VALUES = {
    "plant.actuator_node": 3,
    "disturbance.frequency": 10.0,
    "controller.initial_covariance": 0.1,
    "controller.delay": 1,
    "controller.control_weight": 20.0,
}
BEAM = beam_model(SMALL.to_dict()["plant"])


def trace(values=None, controlled=True):
    # The plant is sampled apart, so that its program is not compiled again for each controller.
    loop = SMALL.set(values or {}).build()
    return rollouts.trace(loop, sampled_plant(loop), controlled).signals


def evaluate(loop):
    return jax.device_get(judge(loop, sampled_plant(loop)))


def summary(values=None):
    return evaluate(SMALL.set(values or {}).build())


def tone(time):
    return np.sin(2 * np.pi * 20 * time)


def beam_rate(x, u, d):
    return BEAM.a @ x + BEAM.b * u + BEAM.e * d


def integrate(rate, size, inputs, disturbance=tone):
    """x' = rate(x, u, d) from rest, with `inputs` held: the states at each interval's points."""
    x, states = np.zeros(size), []
    for k, u in enumerate(inputs):
        times = DT * (k + np.arange(POINTS_A_SAMPLE + 1) / POINTS_A_SAMPLE)
        *between, x = solve_ivp(
            lambda t, x, u=u: rate(x, u, disturbance(t)),
            times[[0, -1]],
            x,
            "DOP853",
            times,
            rtol=1e-11,
            atol=1e-15,
        ).y.T
        states.append(between)
    return np.array(states)


def held_response(force, inputs):
    """The sampled tip displacement under held inputs, which enter the beam through `force`."""
    system = (BEAM.a, force[:, None], BEAM.c[None], np.zeros((1, 1)))
    return signal.dlsim(signal.cont2discrete(system, DT), inputs)[1][:, 0]


def assert_close(actual, expected, tolerance=1e-9):
    """Equal to within a share of the expected signal's peak, which must not be zero."""
    peak = np.abs(expected).max()
    assert 0 < peak < np.inf
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * peak)
