"""Random draws within tolerances, and the keys that cannot have one."""

import numpy as np
import pytest
from scipy import stats

from jbeam import InputError
from jbeam.execution.uncertainty import default_uncertainty, draw
from tests.small_beam import SMALL

STIFFNESS = "plant.stiffness_scale"
TONE = "disturbance.frequency"


def test_draws_are_uniform_independent_and_seeded():
    widths = default_uncertainty(SMALL)
    scenario, table = draw(SMALL, widths, 2000, seed=0)
    assert stats.kstest(table[STIFFNESS], stats.uniform(2.85, 0.3).cdf).pvalue > 0.01
    assert stats.kstest(table[TONE], stats.uniform(19.6, 0.8).cdf).pvalue > 0.01
    assert abs(np.corrcoef(*table.values())[0, 1]) < 0.1
    assert scenario["controller.frequency"] == 20
    np.testing.assert_equal(draw(SMALL, widths, 2000, seed=0).table, table)
    assert (draw(SMALL, widths, 2000, seed=1).table[TONE] != table[TONE]).all()


def test_harmonics_move_together():
    _, table = draw(SMALL.set({TONE: [20.0, 60.0]}), {TONE: 0.1}, 5, seed=0)
    np.testing.assert_allclose(table[TONE][:, 1], 3 * table[TONE][:, 0])


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("controller.delay", "continuous value"),
        ("sensor.noise", "unset"),
        ("controller.pole_radius", "Narrow"),
        ("duration", "number of samples"),
        ("plant.stifness_scale", "stiffness_scale"),
    ],
)
def test_a_key_that_cannot_be_drawn_is_refused(key, message):
    with pytest.raises(InputError, match=message):
        draw(SMALL, {key: 0.1}, 5, seed=0)
