import numpy as np
import pytest
from scipy import stats

import jbeam
from tests.studies.sensitivity.calm_beam import CALM, summary
from tests.studies.sensitivity.round_trip import saved_and_reopened

WIDE = {"plant.stiffness_scale": 0.8, "disturbance.frequency": 0.7}


def test_the_figures_are_those_of_the_draws():
    result = jbeam.sensitivity(CALM, tolerances=WIDE, samples=40)
    found = saved_and_reopened(result, "tolerance")
    # The controller stays tuned to the nominal tone.
    aimed = {"controller.frequency": 10.0}
    first = found["runs"][0]
    assert first["attenuation_db"] == pytest.approx(summary(first["values"] | aimed).attenuation_db)
    assert found["nominal_db"] == pytest.approx(summary().attenuation_db)

    ranked = np.sort([run["attenuation_db"] for run in found["runs"]])
    assert [found["percentiles_db"][share] for share in ("0", "5", "50")] == [*ranked[[0, 1, 19]]]
    lost = (ranked < -0.01).sum()
    assert 0 < found["amplification_chance"] == lost / 40
    low, high = found["amplification_interval"]
    tails = stats.binom.sf(lost - 1, 40, low), stats.binom.cdf(lost, 40, high)
    assert tails == pytest.approx((0.025, 0.025))


def test_runs_that_overflow_count_as_amplified():
    overflowing = CALM.set({"filter.gain": 1e300})
    result = jbeam.sensitivity(overflowing, "tolerance", samples=4)
    found = saved_and_reopened(result, "tolerance")
    assert (found["failed_runs"], found["amplification_chance"]) == (4, 1)
    assert set(found["percentiles_db"].values()) == {None}
