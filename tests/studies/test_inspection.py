import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import signal

import jbeam
from tests.command import command
from tests.small_beam import SMALL
from tests.three_masses import (
    DELAY,
    DT,
    MATRICES,
    OMEGA,
    STATE_SPACE,
    ZETA,
    paths,
    receptance,
    scenario,
)

CHIRP = {"disturbance": {"kind": "chirp", "frequency": [10, 30]}}  # It has no limit to compile.
SAMPLED = {"denominator": np.poly(np.exp(DT * np.array([-3 + 40j, -3 - 40j, -90])))}
REAL_POLES = signal.lti([], [-7, -90, -30], 1)


def columns(modes):
    return np.array([[mode["frequency"], mode["damping_ratio"]] for mode in modes]).T


def test_the_command_gives_the_published_beams_modes_and_limit():
    values = ("--set", "plant.actuator_node=10", "--out", "out", "--json")
    printed = command("inspect", "displacement", *values).json()
    frequency, ratio = columns(printed["modes"])
    assert frequency[[0, 1, 2, 19]] == pytest.approx([5.3, 33.2, 93.1, 4328.5], abs=0.05)
    omega = 2 * np.pi * frequency
    assert ratio == pytest.approx(1.5 / (2 * omega) + 2.5e-4 * omega / 2)
    assert printed["limit_db"] == pytest.approx(69.96, abs=0.01)

    stored = jbeam.open_result("out")
    assert (stored.modes, stored.limit_db) == (printed["modes"], printed["limit_db"])
    assert "Physical limit: 69.96 dB" in repr(stored)
    table = pandas.read_csv("out/frequency_response.csv", index_col="frequency (Hz)")
    assert table["disturbance to point 1 gain (m/N)"][20.0] == pytest.approx(1.2318e-3, rel=1e-4)
    assert pandas.read_csv("out/modes.csv")["frequency (Hz)"].values == pytest.approx(frequency)


@pytest.mark.parametrize(
    ("plant", "omega", "ratio"),
    [
        (MATRICES, OMEGA, ZETA),
        (STATE_SPACE, OMEGA, ZETA),
        (REAL_POLES, [7, 30, 90], [1, 1, 1]),
        (DELAY | SAMPLED, [np.hypot(3, 40), 90], [3 / np.hypot(3, 40), 1]),
    ],
    ids=["matrices", "state space", "real poles", "discrete"],
)
def test_modes(plant, omega, ratio):
    modes = jbeam.inspect(scenario(plant, CHIRP)).modes
    np.testing.assert_allclose(columns(modes), [np.divide(omega, 2 * np.pi), ratio])


def test_a_plant_with_no_modes_and_no_limit_prints_and_saves():
    result = jbeam.inspect(scenario(DELAY))
    assert (result.modes, result.limit_db) == ([], None)
    assert '"limit_db": null' in result.to_json()
    result.save("out")
    assert "Physical limit: none. The input can cancel" in repr(jbeam.open_result("out"))


def test_the_sensors_response_has_its_derivative_and_its_filter():
    sensor = {"measures": "acceleration", "anti_alias_cutoff": 150.0}
    result = jbeam.inspect(scenario(MATRICES, {"sensor": sensor, **CHIRP}))
    data = result.to_xarray()
    frequency = data["frequency"].values
    exact = paths(receptance(frequencies=frequency))
    chain = signal.freqs(*signal.butter(4, 150, analog=True), frequency)[1]
    chain *= -((2 * np.pi * frequency) ** 2)
    for output, expected in {"point": exact, "sensor": exact * chain[:, None, None]}.items():
        actual = data[f"{output}_gain"] * np.exp(1j * np.radians(data[f"{output}_phase"]))
        np.testing.assert_allclose(actual, expected, rtol=1e-7)
    finely = paths(receptance(frequencies=np.linspace(5, 15, 5000)))
    assert data["point_gain"].max() == pytest.approx(np.abs(finely).max(), rel=0.01)
    labels = [axes.get_ylabel() for axes in result.plot().axes]
    assert labels[:2] == ["Gain (m/N)", "Gain (m/s²/N)"]


class Hardening(jbeam.AbstractPlant):
    power: float = 3.0

    def init(self):
        return jnp.zeros(2)

    def vector_field(self, x, u, d):
        return jnp.array([x[1], -400 * x[0] - x[0] ** self.power - 2 * x[1] + u[0] + 3 * d])

    def output(self, x, u, d):
        return x[0]


def test_a_nonlinear_plant_is_linearised_at_rest():
    result = jbeam.inspect(scenario(Hardening()))
    np.testing.assert_allclose(columns(result.modes), [[20 / (2 * np.pi)], [0.05]])
    s = 2j * np.pi * 20
    gains = result.to_xarray()["point_gain"].sel(frequency=20.0, point=1)
    np.testing.assert_allclose(gains, np.array([1, 3]) / abs(s**2 + 2 * s + 400))
    assert result.limit_db is None

    spring = jbeam.inspect(SMALL.set({"plant.cubic_stiffness": 1e8}))
    assert spring.modes == jbeam.inspect(SMALL.set(CHIRP)).modes
    with pytest.raises(jbeam.InputError, match="no finite linearisation"):
        jbeam.inspect(scenario(Hardening(power=0.5)))


@pytest.mark.slow
def test_a_beam_is_drawn_and_its_gains_have_their_own_units():
    printed = command("inspect", "piezo-beam", "--set", "plant.tip_mass=0", "--out", "out")
    stored = jbeam.open_result("out")
    text = " ".join(repr(stored).split())
    assert "actuator 1 (m/V) disturbance (m/(m/s^2))" in text
    assert "20 tip" in text
    assert "noiseless sensor" in text
    assert "jbeam simulate piezo-beam --set plant.tip_mass=0" in printed.err
    assert "actuator 1 to point 1 gain (m/V)" in pandas.read_csv("out/frequency_response.csv")
    legend = stored.figures()["beam"].legends[0].get_texts()
    assert {"Actuator patch", "Sensor", "Base acceleration"} < {item.get_text() for item in legend}


def test_the_drawn_shapes_are_those_of_a_pinned_beam():
    sizes = {"length": 0.3, "width": 0.025, "thickness": 0.002, "youngs_modulus": 69e9}
    places = {"actuator_position": 0.05, "disturbance_position": 0.12, "sensor_position": 0.22}
    plant = {"kind": "beam", "supports": "pinned-pinned", "density": 2700.0, **sizes, **places}
    data = jbeam.inspect(scenario(plant, CHIRP)).to_xarray()
    waves = np.outer(data["position"] / 0.3, np.pi * np.arange(1, 5))
    mass = 2700 * 0.3 * 0.025 * 0.002
    np.testing.assert_allclose(data["mode_shape"], np.sqrt(2 / mass) * np.sin(waves), atol=1e-3)
    assert data["point_name"].values.tolist() == ["0.22 m"]


def test_a_units_control_characters_are_spelt_out_in_the_csv_file():
    plant = {"kind": "transfer-function", "numerator": [0, 1], "denominator": [1, -0.3]}
    tables = {"sample_time": DT, "plant": plant | {"output_unit": "m\x1b[2J"}}
    files = jbeam.inspect(tables | CHIRP).save("out")
    (header,) = (f.read_text().partition("\n")[0] for f in files if f.name.endswith("response.csv"))
    assert "m\\x1b[2J" in header and "\x1b" not in header
