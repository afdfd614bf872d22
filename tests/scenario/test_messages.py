import re

import pytest

import jbeam


def refusal(values):
    with pytest.raises(jbeam.InputError) as caught:
        jbeam.load("displacement", values).build()
    assert str(caught.value).startswith("displacement: ")
    return str(caught.value)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("plant.actuator_node", 0, "greater than or equal to 1"),
        ("plant.actuator_node", [3, 21], "Use 1 to 20"),
        ("plant.actuator_node", [], "at least 1"),
        ("plant.elements", 10**6, "less than or equal to 1000"),
        ("plant.length", "long", "must be a number"),
        ("plant.length", True, "must be a number"),
        ("plant.cubic_node", 3, "plant.cubic_stiffness"),
        ("plant.kind", "cantilver", "Did you mean cantilever"),
        ("controller.delay", 2.5, "whole number"),
        ("controller.sign", 0, "1 or -1"),
        ("controller.control_weight", float("nan"), "finite"),
        ("controller.pole_radius", 1.1, "less than or equal to 1"),
        ("controller.coupling", [[1.0, 2.0]], "1 row"),
        ("disturbance.frequency", float("inf"), "finite"),
        ("disturbance.amplitude", [1.0, 2.0], "one for each"),
        ("disturbance.amplitude", 0, "nothing to attenuate"),
        ("sensor.measures", "strain", "acceleration"),
        ("sensor.bias", [0.1, 0.2], "one for each"),
        ("actuator.limit", [2.0, -2.0], "low < high"),
        ("actuator.limit", [[-1.0, 1.0]] * 2, "one pair for each"),
        ("duration", 2.0, "before controller.start"),
        ("duration", 1e12, "past the limit"),
        ("sample_time", 5e-324, "past the limit"),
    ],
)
def test_a_wrong_value_names_its_key_and_the_cause(key, value, cause):
    assert re.search(f"{key}.*{cause}", refusal({key: value}))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("R_u", "controller.control_weight"),
        ("controller.Ru", "controller.control_weight"),
        ("controller.d_f", "controller.delay"),
        ("controller.α_f", "controller.pole_radius"),
        ("filter.nu_hp", 'filter.window, with filter.kind = "estimator"'),
        ("plant.lenght", "plant.length"),
        ("controler.delay", "controller.delay"),
        ("actuator_node", "plant.actuator_node"),
        ("durration", "duration"),
    ],
)
def test_an_unknown_key_gets_a_suggestion(typed, meant):
    assert f"{typed} is not a key. Did you mean {meant}?" in refusal({typed: 1})


def test_a_name_that_several_tables_have_suggests_each():
    message = refusal({"delay": 2})
    assert all(f"{table}.delay" in message for table in ("controller", "sensor"))


def test_every_wrong_key_is_reported_at_once():
    assert len(refusal({"plant.length": -1, "controller.order": 0, "sed": 1}).splitlines()) == 3


def test_noise_needs_a_frequency_for_the_target_model():
    assert "controller.frequency is missing" in refusal({"disturbance.kind": "noise"})


def test_too_many_coefficients_are_refused():
    values = {"controller.order": 1000, "plant.actuator_node": [5, 10]}
    assert "controller.order = 1000 gives 6,000 coefficients" in refusal(values)


@pytest.mark.parametrize(("frequency", "doubt"), [(250.0, "Nyquist"), (0.5, "metrics.window")])
def test_a_doubtful_tone_gets_a_warning(frequency, doubt):
    with pytest.warns(jbeam.JbeamWarning, match=doubt):
        jbeam.load("displacement", {"disturbance.frequency": frequency})


def own_plant(**plant):
    with pytest.raises(jbeam.InputError) as caught:
        jbeam.load({"sample_time": 0.01, "disturbance": {"frequency": 5}, "plant": plant})
    return str(caught.value).splitlines()


def test_a_forgotten_kind_is_the_only_complaint():
    (line,) = own_plant(file="frame.mat", actuator_dof=2, disturbance_dof=1, sensor_dof=3)
    assert line.endswith('Set plant.kind = "matrices".')
    (line,) = own_plant(file="frame.mat")
    assert all(f'"{kind}"' in line for kind in ("matrices", "state-space"))


def test_a_misspelt_key_is_not_also_called_missing():
    rest = {"width": 0.02, "thickness": 1e-3, "actuator_node": 8, "disturbance_node": 4}
    length, modulus, mass = own_plant(L=0.3, E=2e11, **rest)
    assert "plant.length?" in length and "plant.youngs_modulus?" in modulus
    assert "plant.mass is missing" in mass


def test_a_number_with_a_unit_is_told_the_right_one():
    assert "Write it in m, with no unit" in refusal({"plant.length": "300 mm"})
    assert "Write it in Hz, with no unit" in refusal({"disturbance.frequency": "20Hz"})


@pytest.mark.parametrize(
    ("key", "value", "unit"),
    [
        ("plant.thickness", 1, "metres"),
        ("plant.length", 500, "metres"),
        ("plant.mass", 70, "kilograms"),
        ("plant.youngs_modulus", 69, "pascals"),
        ("plant.youngs_modulus", 69e3, "pascals"),
    ],
)
def test_a_beam_in_workshop_units_gets_a_warning(key, value, unit):
    with pytest.warns(jbeam.JbeamWarning, match=unit):
        jbeam.load("displacement", {key: value})


@pytest.mark.parametrize("moving", [{"kind": "chirp"}, {"kind": "steps", "times": [5.0]}])
def test_a_beam_needs_modes_for_the_highest_of_several_moving_tones(moving):
    disturbance = {**moving, "frequency": [[20.0, 40.0], [25.0, 200.0]]}
    scenario = jbeam.load("piezo-beam", {"disturbance": disturbance})
    with pytest.raises(jbeam.InputError, match="too few for the 200 Hz tone"):
        scenario.set({"plant.modes": 1})


@pytest.mark.parametrize("start", ["soon", float("nan")])
def test_the_start_of_a_users_controller_must_be_a_number(start):
    message = refusal({"controller": {"kind": "python", "start": start}})
    assert "controller.start must be a finite number" in message
