"""The analyses on a user's plant, against the closed forms of an oscillator."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jbeam
from jbeam.linear.poles import frozen_poles

DT, TURN, GAIN = 0.01, np.exp(2j * np.pi * 2.0 * 0.01), 300.0


class Oscillator(jbeam.AbstractPlant):
    stiffness: float = 400.0
    damping: float = jbeam.setting(1.0, 100.0, default=30.0)

    def init(self):
        return jnp.zeros(2)

    def vector_field(self, x, u, d):
        return jnp.array([x[1], u[0] + d - self.stiffness * x[0] - self.damping * x[1]])

    def output(self, x, u, d):
        return x[:1]


SCENARIO = {
    "sample_time": DT,
    "duration": 3.0,
    "plant": Oscillator(),
    "disturbance": {"frequency": 2.0},
    "controller": {"kind": "linear", "d": [[GAIN]], "start": 0.0},
    "metrics": {"signal": "measurement", "measure": "rms"},
}


def return_difference(stiffness=400.0, damping=30.0, gain=1.0):
    """The numerator and the denominator of 1 + gain × plant."""
    (numerator,), denominator, _ = signal.cont2discrete(([1], [1, damping, stiffness]), DT)
    return denominator + gain * GAIN * numerator, denominator


def attenuation(**values):
    closed, free = return_difference(**values)
    return 20 * np.log10(abs(np.polyval(closed, TURN) / np.polyval(free, TURN)))


@pytest.mark.slow
def test_declared_and_plain_fields_both_get_derivatives():
    run = jbeam.sensitivity(jbeam.load(SCENARIO)).runs[0]
    for name, value in (("stiffness", 400.0), ("damping", 30.0)):
        change = attenuation(**{name: value + 0.01}) - attenuation(**{name: value - 0.01})
        assert run["rms_gradient"][f"plant.{name}"] == pytest.approx(change / 0.02, rel=1e-4)
        assert run["db_per_percent"][f"plant.{name}"] == pytest.approx(change * value / 2, rel=1e-4)


@pytest.mark.slow
def test_curvature():
    run = jbeam.sensitivity(jbeam.load(SCENARIO), keys="controller.gain", curvature=True).runs[0]
    expected = np.diff([attenuation(gain=gain) for gain in (0.999, 1, 1.001)], 2).item() / 1e-6
    assert run["curvature"] == {"controller.gain": pytest.approx(expected, rel=1e-3)}


def test_the_poles_under_a_fixed_controller():
    poles, remark = frozen_poles(jbeam.load(SCENARIO).build())
    expected = np.roots(return_difference()[0])
    np.testing.assert_allclose(np.sort_complex(poles[:2]), np.sort_complex(expected), atol=1e-8)
    assert "linearised" in remark


def test_runaway_runs_do_not_swamp_the_sobol_indices():
    def indices(unstable_gain):
        vary = {"controller.gain": [1.0, unstable_gain], "filter.gain": [1.0, 1.1]}
        data = jbeam.sensitivity(jbeam.load(SCENARIO), "sobol", vary=vary, samples=16).to_xarray()
        return data["total"].values

    assert indices(100.0)[0] > 0.5
    np.testing.assert_array_equal(indices(100.0), indices(1e6))


def test_placement_asks_for_the_positions():
    with pytest.raises(jbeam.InputError, match="List the positions"):
        jbeam.sensitivity(jbeam.load(SCENARIO), "placement")
