"""Where the rigs lie within the tolerances, and what each error does to a loop."""

import itertools

import control
import numpy as np
import pytest

import jbeam
from jbeam.compiler.precision import float64
from jbeam.execution import uncertainty
from jbeam.execution.rigs import Rig, corner_rigs, with_usual
from jbeam.linear.dynamics import linear_plant, modes
from tests.small_beam import SMALL


def modes_on(rig, scenario):
    loop = rig.apply(scenario, scenario.build(), amplitude=1.0)
    return modes(loop, linear_plant(loop))


@pytest.mark.parametrize(("errors", "rows"), [(1, 2), (2, 4), (3, 4), (4, 5), (5, 6), (11, 7)])
def test_every_two_errors_meet_in_all_four_ways(errors, rows):
    offsets = uncertainty.corners(errors)
    assert offsets.shape == (rows, errors)
    assert offsets[0, 0] == -offsets[1, 0]
    for pair in itertools.combinations(offsets.T, 2):
        assert set(zip(*pair, strict=True)) == set(itertools.product([-1, 1], repeat=2))


@pytest.mark.parametrize("count", [1, 2, 3])
def test_with_their_opposites_the_corners_of_a_few_keys_are_all_there_are(count):
    rigs = itertools.chain(*corner_rigs(dict.fromkeys("abc"[:count], 0.5)))
    sizes = sorted(tuple(size for _, size in rig.errors) for rig in rigs)
    assert sizes == list(itertools.product([-0.5, 0.5], repeat=count))


@float64()
def test_a_tolerance_on_the_mass_does_not_hide_that_on_the_stiffness():
    rigs, _ = corner_rigs(with_usual({"plant.mass": 0.05}))
    first_modes = np.array([modes_on(rig, SMALL).frequency[0] for rig in rigs])
    shifts = first_modes / modes_on(Rig(), SMALL).frequency[0]
    widest = np.sqrt(1.05 / 0.95)
    np.testing.assert_allclose([shifts.min(), shifts.max()], [1 / widest, widest], rtol=1e-6)


@float64()
def test_a_key_with_its_own_tolerance_is_not_moved_by_a_name_too():
    key = "plant.youngs_modulus"
    rigs, _ = corner_rigs(with_usual({key: 0.02}))
    moduli = [rig.apply(SMALL, SMALL.build(), 1.0).leaf(key) / SMALL[key] for rig in rigs]
    np.testing.assert_allclose(np.abs(np.subtract(moduli, 1)), 0.02)


@float64()
def test_an_error_of_a_controller_that_was_replaced_is_left_out():
    at_rest = SMALL.set(SMALL.tables.controller.at_rest())
    rig = Rig((("controller.control_weight", 0.05), ("plant.mass", 0.1)))
    mass = rig.apply(at_rest, at_rest.build(), 1.0).leaf("plant.mass")
    assert mass == pytest.approx(1.1 * SMALL["plant.mass"])


@float64()
@pytest.mark.parametrize("step", [0, 2.5e-3])
def test_a_rig_moves_each_mode_of_a_model_without_a_stiffness(step):
    paths = [control.tf(1, [1, 0.02 * omega, omega**2]) for omega in (100.0, 400.0)]
    system = control.ss(paths[0]) + control.ss(paths[1])
    system = control.c2d(system, step) * control.tf(1, [1, 0, 0], step) if step else system
    rigs, _ = corner_rigs(with_usual({}))
    # The second corner is 5% stiffer, with 20% less damping.
    moved = modes_on(rigs[1], jbeam.load("displacement", {"plant": system}))
    np.testing.assert_allclose(
        moved.frequency[:2] * 2 * np.pi, np.sqrt(1.05) * np.array([100, 400]), rtol=1e-4
    )
    np.testing.assert_allclose(moved.damping_ratio[:2], 0.008, rtol=1e-3)


@float64()
def test_a_sensitivity_and_a_rig_mean_the_same_by_an_error():
    errors = {"stiffness": 0.05, "damping": 0.2, "gain": 0.1, "tone": 0.01}
    scenario = uncertainty.nominal(SMALL, errors)
    table = uncertainty.displace(scenario, errors, np.ones((1, len(errors))))
    rig = Rig((*errors.items(), ("noise", 0.0))).apply(scenario, scenario.build(), 1.0)
    assert len(table) == 5  # The beam has two kinds of damping.
    for key, (value,) in table.items():
        assert value != scenario[key]
        np.testing.assert_allclose(rig.leaf(key), value, rtol=1e-15)


@pytest.mark.parametrize(
    ("error", "message"), [("noise", "no key that is set holds"), ("stifness", "Did you mean")]
)
def test_a_sensitivity_refuses_an_error_that_no_key_holds(error, message):
    with pytest.raises(jbeam.InputError, match=message):
        jbeam.sensitivity(SMALL, "tolerance", tolerances={error: 0.1})
