import jax.numpy as jnp
import numpy as np
import pytest

import jbeam
from jbeam import Status
from jbeam.loop.status import Cause
from tests.small_beam import CALM_VALUES, SMALL, START, evaluate, summary, trace


def decibels(before, after, size):
    return 20 * np.log10(size(before) / size(after))


def peak(values):
    return np.abs(values).max()


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_the_figures_are_those_of_the_traces():
    # 403 samples do not divide into the segments that a run is scanned in.
    values = {"duration": 1.0075, "actuator.limit": 0.1}
    run, figures = trace(values), summary(values)
    free, quiet = trace(values, controlled=False).displacement, run.displacement
    half = len(quiet) // 2
    assert figures.attenuation_db == pytest.approx(decibels(free[-100:], quiet[-100:], peak))
    assert figures.rms_attenuation_db == pytest.approx(decibels(free[-100:], quiet[-100:], rms))
    assert figures.second_half_db == pytest.approx(decibels(free[half:], quiet[half:], peak))
    assert figures.loss == pytest.approx(-figures.second_half_db, abs=1)
    assert figures.input_rms == pytest.approx(rms(run.input[half:]))
    assert 0 < figures.saturated_share == pytest.approx(np.mean(np.abs(run.input[START:]) == 0.1))


@pytest.mark.slow
def test_the_noisy_measurement_can_be_judged_by_its_rms():
    values = CALM_VALUES | {"sensor": {"noise": 1e-4, "bias": 0.0, "delay": 0}}
    free, quiet = (trace(values, on).measurement[200:] for on in (False, True))
    figures = summary(values | {"metrics.signal": "measurement"})
    assert figures.second_half_db == pytest.approx(decibels(free, quiet, rms))


class Canceller(jbeam.AbstractController):
    """Leaves the share `floor + exp(−rate · time since start)` of the disturbance."""

    floor: float = 0.1
    rate: float = 2.0
    start: float = 1.0

    def init(self, setup):
        return jnp.zeros(())

    def step(self, time, signals):
        left = self.floor + jnp.exp(-self.rate * time)
        return time + 0.0025 * signals.active, (left - 1) * signals.disturbance


class Lever(jbeam.AbstractPlant):
    """Follows its input at once. Its output is the sum of the held input and disturbance."""

    def init(self):
        return jnp.zeros(1)

    def vector_field(self, x, u, d):
        return -x

    def output(self, x, u, d):
        return u + d


def cancelled(**values):
    """A run whose disturbance is a constant, near enough, so that its envelope is known."""
    with pytest.warns(jbeam.JbeamWarning, match="metrics.window"):
        scenario = SMALL.set(
            {
                "duration": 9.0,
                "plant": Lever(),
                "controller": Canceller(**values),
                "disturbance": {"frequency": 1e-12, "phase": np.pi / 2},
                "actuator.limit": None,
            }
        )
    return evaluate(scenario.build())


@pytest.mark.parametrize("rate", [2.0, 10.0])
def test_settling_time_is_when_the_envelope_comes_within_3_db(rate):
    figures = cancelled(rate=rate)
    assert figures.attenuation_db == pytest.approx(20, abs=1e-3)
    exact = -np.log(0.1 * (10 ** (3 / 20) - 1)) / rate
    assert figures.settling_time == pytest.approx(exact, abs=0.051)  # A fifth of the window.


@pytest.mark.parametrize(
    ("values", "status"),
    [
        ({}, Status.SETTLED),
        ({"floor": 0.0, "rate": 0.5}, Status.UNSETTLED),
        ({"floor": 1.1}, Status.AMPLIFIED),
        ({"floor": 1e-14, "rate": 50.0}, Status.IMPRECISE),
        ({"rate": -200.0}, Status.FAILED),
    ],
)
def test_status(values, status):
    figures = cancelled(**values)
    assert figures.status == status
    assert np.isnan(figures.attenuation_db) == (status == Status.FAILED)


def test_a_failed_run_says_why():
    loop = SMALL.build()
    assert evaluate(loop).cause == Cause.NONE
    assert evaluate(loop.set({"plant.actuator_node": 9})).cause == Cause.OPEN_LOOP
    assert evaluate(loop.set({"controller.delay": -1})).cause == Cause.CONTROLLER
    linear = {"kind": "linear", "numerator": [1e4], "denominator": [1.0, -0.3], "start": 0.0}
    assert summary({"controller": linear, "actuator.limit": None}).cause == Cause.DIVERGED
    assert all(str(cause) and cause.advice for cause in Cause if cause)


def test_overshoot_compares_the_peaks_after_the_start():
    free, run = (trace(controlled=on).displacement[START:] for on in (False, True))
    assert summary().overshoot == pytest.approx(peak(run) / peak(free))
    assert abs(summary().overshoot - 1) > 0.01


class Relapsing(jbeam.AbstractController):
    """Leaves a hundredth of the disturbance, but `burst` of it for the end of every period."""

    period: float = 1.0
    lasting: float = 0.1
    burst: float = 1.0
    start: float = 0.0

    def init(self, setup):
        return jnp.zeros(())

    def step(self, time, signals):
        left = jnp.where(time % self.period > self.period - self.lasting, self.burst, 0.01)
        return time + 0.0025, (left - 1) * signals.disturbance


@pytest.mark.slow
@pytest.mark.parametrize(
    ("controller", "status"),
    [
        (Relapsing(period=1.7), "unsettled"),
        (Relapsing(period=6.0), "unsettled"),
        (Relapsing(period=50.0), "settled"),
        (Relapsing(period=50.0, lasting=20.0, burst=30.0), "amplified"),
    ],
    ids=["often", "seldom", "never", "after the end"],
)
def test_a_run_that_bursts_is_not_settled(controller, status):
    values = {
        "sample_time": 0.0025,
        "duration": 10.0,
        "plant": {"kind": "transfer-function", "numerator": [0.0, 1.0], "denominator": [1.0]},
        "disturbance.frequency": 20.0,
        "sensor.noise": 1e-6,
        "controller": controller,
    }
    (run,) = jbeam.simulate(jbeam.load(values)).runs
    assert run["status"] == status
