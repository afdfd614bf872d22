import sys

import numpy as np
import pytest

import jbeam
from jbeam.studies.sensitivity.sobol import Experiment
from tests.studies.sensitivity.calm_beam import CALM
from tests.studies.sensitivity.round_trip import saved_and_reopened

WIDTHS = {"plant.stiffness_scale": 1e-6, "disturbance.frequency": 0.1}


def indices(function, inputs, samples, seed):
    experiment = Experiment(inputs, samples, seed)
    return experiment.indices(function(experiment.points))


def ishigami(points):
    x, y, z = (np.pi * (2 * points - 1)).T
    return np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)


def test_the_indices_of_the_ishigami_function():
    alone = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 7**2 / 8, 0])
    together = 0.1**2 * np.pi**8 * 8 / 225
    variance = alone.sum() + together
    exact = {"first_order": alone, "total": alone + together * np.array([1, 0, 1])}
    found = indices(ishigami, 3, 4096, seed=0)
    for name, parts in exact.items():
        np.testing.assert_allclose(found[name], parts / variance, atol=0.01)
        assert (np.abs(found[name] - parts / variance) < found[f"{name}_interval"]).all()
        assert (found[f"{name}_interval"] < 0.1).all()


def test_a_seed_of_zero_repeats():
    np.testing.assert_equal(indices(ishigami, 3, 16, seed=0), indices(ishigami, 3, 16, seed=0))


@pytest.mark.slow
def test_runs_that_all_overflow_leave_no_variance():
    overflowing = CALM.set({"filter.gain": 1e300})
    result = jbeam.sensitivity(overflowing, "sobol", tolerances=WIDTHS, samples=8)
    assert result.to_xarray()["total"].isnull().all()
    assert "32 overflowed" in repr(result)


def test_a_key_that_hardly_moves_gets_no_share():
    result = jbeam.sensitivity(CALM, "sobol", tolerances=WIDTHS, samples=32)
    found = saved_and_reopened(result, "sobol")
    assert len(found["runs"]) == 32 * 4
    assert list(found["indices"]) == ["disturbance.frequency", "plant.stiffness_scale"]
    totals = [row["total"] for row in found["indices"].values()]
    assert totals == [pytest.approx(1, abs=0.3), pytest.approx(0, abs=1e-4)]


def test_a_missing_salib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "SALib.sample.sobol", None)
    with pytest.raises(jbeam.InputError, match=r'SALib.*pip install "\.\[sobol\]"'):
        jbeam.sensitivity(CALM, "sobol")
