"""The laboratory beam, against frequency equations, closed forms and scikit-fem."""

import jax
import numpy as np
import pytest

import jbeam
from experiments.beam import (
    D31,
    DEPTH,
    EI,
    EQUATIONS,
    HELD,
    LINE_MASS,
    PAIR_EI,
    PAIR_MOMENT,
    PATCH,
    PERMITTIVITY,
    PZT_DEPTH,
    PZT_E,
    SENSOR,
    WIDTH,
    E,
    L,
    mode_errors,
    response,
    response_error,
    scenario,
)
from tests.small_beam import assert_close


@pytest.mark.parametrize("case", EQUATIONS)
def test_the_modes_solve_the_frequency_equation(case):
    errors = mode_errors(case)
    assert errors[:4].max() < 1e-5 and errors.max() < 5e-4


@pytest.mark.filterwarnings("ignore:.*Nyquist")
def test_one_mode_and_the_static_correction_give_the_closed_forms():
    plant = PATCH | {"patch_faces": 2, "sensor_position": L, "modes": 1}
    curvature = PAIR_MOMENT / PAIR_EI
    assert response(plant, [0])[1][0, 0, 0] == pytest.approx(curvature * 0.046 * (L - 0.05))

    # One patch: Timoshenko's bimetal strip, with the strain d31 / thickness for the heating.
    m, n, whole = PZT_DEPTH / DEPTH, PZT_E / E, DEPTH + PZT_DEPTH
    shape = 3 * (1 + m) ** 2 + (1 + m * n) * (m**2 + 1 / (m * n))
    curvature = 6 * D31 / PZT_DEPTH * (1 + m) ** 2 / (whole * shape)
    tip = response(plant | {"patch_faces": 1}, [0])[1][0, 0, 0]
    assert tip == pytest.approx(curvature * 0.046 * (L - 0.05))

    # A beam that is shaken slowly sags as under its own weight.
    plant = {"supports": "clamped-clamped", "disturbance_position": "base", "modes": 1}
    middle = response(plant | {"sensor_position": L / 2}, [0])[1][0, 0, 1]
    assert middle == pytest.approx(-LINE_MASS * L**4 / (384 * EI), rel=1e-6)


def test_a_sensor_opposite_an_actuator_feels_its_bending_and_its_stretching():
    plant = PATCH | SENSOR | {"sensor_position": 0.05, "sensor_patch_length": 0.046}
    pull, arm = PZT_E * WIDTH * D31, (DEPTH + PZT_DEPTH) / 2
    strain = pull * (arm**2 / PAIR_EI - 1 / (WIDTH * (E * DEPTH + 2 * PZT_E * PZT_DEPTH)))
    volts = PZT_E * D31 * strain * PZT_DEPTH / (PERMITTIVITY * 8.8541878e-12)
    assert response(plant, [0])[0][0, 0, 0] == pytest.approx(volts)


@pytest.mark.parametrize("supports", HELD)
def test_the_responses_match_an_independent_finite_element_model(supports):
    assert response_error(supports) < 0.01


@pytest.mark.slow
def test_derivatives_match_finite_differences():
    # Masses that coincide, and one at the clamp, give the eigenproblem repeated roots.
    masses = {"tip_mass": 0.01, "point_mass": 0.004, "point_mass_position": [0.0, 0.0, 0.17]}
    loaded = scenario(PATCH | SENSOR | masses | {"sensor_position": 0.07, "patch_width": 0.02})
    loop = loaded.build()
    keys = [key for key in loaded.settings() if key.startswith("plant.")]
    start = {key: loop.leaf(key) for key in keys if loop.leaf(key) is not None}
    assert {"plant.length", "plant.actuator_position", "plant.point_mass_position"} < set(start)

    def gain(logarithms):
        values = {
            key: start[key] * jax.numpy.exp(x) for key, x in zip(start, logarithms, strict=True)
        }
        plant = loop.set(values).plant.realise()
        omega, damping, s = plant.a[0, 1], -plant.a[1, 1], 2j * np.pi * 22
        modal = plant.sensed.c[0, 0] * omega / (s**2 + damping * s + omega**2)
        return jax.numpy.log(abs(plant.b[:, 1] @ modal)).sum()

    both, steps = jax.jit(jax.value_and_grad(gain)), 1e-5 * np.eye(len(start))
    differences = [(both(step)[0] - both(-step)[0]) / 2e-5 for step in steps]
    assert np.abs(differences).min() > 1e-4
    np.testing.assert_allclose(both(0 * steps[0])[1], differences, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Nyquist")
def test_an_accelerometer_feels_the_base_and_the_dropped_modes():
    plant = {"disturbance_position": "base", "modes": 1, "damping_ratio": 0.2}
    values = {"sensor.measures": "acceleration", "duration": 1.0, "controller.start": 0.5}
    run = jbeam.rollout(scenario(plant, values).build(), False)
    time, omega = 2e-3 * np.arange(400, 500), 2 * np.pi * 20
    expected = np.sin(omega * time) - omega**2 * run.displacement[400:, 0, 0]
    assert_close(run.measurement[400:, 0], expected, 1e-6)
    assert_close(run.acceleration[400:, 0, 0], expected, 1e-6)
    sensed = response(plant, [20], values)[0][0, 0, 1]
    assert_close((sensed * np.exp(1j * omega * time)).imag, expected, 1e-6)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (PATCH | {"actuator_position": 0.01}, "patch from -0.013 to 0.033 m, off the beam"),
        (PATCH | {"actuator_patch_length": 46}, "actuator_patch_length is more than"),
        (PATCH | {"actuator_position": [0.05, 0.08]}, "overlap"),
        (PATCH | SENSOR | {"sensor_position": 0.06, "patch_faces": 2}, "overlap"),
        (PATCH | {"actuator_patch_length": [0.01, 0.02]}, "one for each"),
        (PATCH | {"patch_width": 0.03}, "patch_width is more than"),
        (PATCH | {"sensor_patch_length": 0.02}, "patch_permittivity is missing"),
        ({"patch_d31": D31}, "has no patch"),
        ({"thickness": -0.002}, "thickness must be greater than 0"),
        ({"sensor_position": 0.31}, "sensor_position = 0.31 m is off the beam"),
        ({"disturbance_position": 0.0}, 'on a support.*"base"'),
        ({"disturbance_position": "clamp"}, "disturbance_position must be 'base'"),
        ({"supports": "pinned-pinned", "sensor_position": L}, "on a support"),
        ({"supports": "pinned-pinned", "sensor_position": None}, "no free tip"),
        ({"supports": "pinned-pinned", "tip_mass": 0.01}, "tip_mass would sit on a support"),
        ({"point_mass": 0.01}, "needs plant.point_mass_position"),
        ({"modes": 1, "length": 0.6}, "too few for the 20 Hz tone.*Set it to 2 or more"),
        ({"elements": 10}, "Use 24 or more"),
    ],
    ids=lambda item: item if isinstance(item, str) else "",
)
def test_a_beam_that_cannot_be_is_refused_by_name(plant, message):
    with pytest.raises(jbeam.InputError, match=message):
        scenario(plant)


def test_the_units_follow_the_transducers():
    assert scenario({}).build().units == ("N", "N", "m", "m")
    shaken = PATCH | SENSOR | {"disturbance_position": "base"}
    assert scenario(shaken).build().units == ("V", "m/s^2", "V", "m")


@pytest.mark.slow
def test_the_built_in_beam_attenuates_as_given():
    (run,) = jbeam.simulate("piezo-beam").runs
    assert run["status"] == "settled"
    assert run["attenuation_db"] > 20
