"""Frequency responses in UFF keep the units, the signs and the channels that their file states."""

from pathlib import Path

import numpy as np
import pytest

from jbeam.errors import InputError, JbeamWarning
from jbeam.readers.layout import Layout
from jbeam.studies.identification.measurement import read_response

HERTZ = np.arange(1.0, 21)
RESPONSE = 1e-4 / (1 - (HERTZ / 9) ** 2 + 0.01j * HERTZ)
FACTORS = f"{1 / 0.0254:25.17e}{1 / 4.448222:25.17e}{1:25.17e}\n{0:25.17e}"
INCHES = f"   164\n{7:10}{'Inch':20}{1:10}\n{FACTORS}"


def function(values, at=(2, 3), of=(1, 3), axis=(18, 1.0), units=("NONE", "NONE"), wide=False):
    """Dataset 58 with complex doubles. `axis` is the type of the abscissa and its step."""
    head = ["    58", "H", *["NONE"] * 4]
    head.append(
        f"{4:5}{0:10}{0:5}{0:10} {'NONE':10}{at[0]:10}{at[1]:4} {'NONE':10}{of[0]:10}{of[1]:4}"
    )
    head.append(f"{6:10}{len(values):10}{int(not wide):10}{axis[1]:13.5e}{axis[1]:13.5e}{0:13.5e}")
    for kind, unit in zip((axis[0], 8, 13, 0), ("NONE", *units, "NONE"), strict=True):
        head.append(f"{kind:10}{0:5}{0:5}{0:5} {'NONE':20} {unit:20}")
    table = np.c_[HERTZ, values.real, values.imag] if wide else values.view(float).reshape(-1, 4)
    return "\n".join([*head, *("".join(f"{x:20.12e}" for x in row) for row in table)])


def read(*datasets):
    Path("h.uff").write_text("".join(f"    -1\n{one}\n    -1\n" for one in datasets))
    return read_response("h.uff", None, None, None, Layout())


def assert_holds(data, gains):
    np.testing.assert_allclose(data.frequency, HERTZ)
    np.testing.assert_allclose(data.y, RESPONSE[:, None, None] * gains, rtol=1e-6, strict=True)


def test_a_dataset_of_units_is_applied():
    data = read(INCHES, function(RESPONSE * 4.448222 / 0.0254))
    assert_holds(data, [[1]])
    assert (*data.inputs.values(), *data.outputs.values()) == ("N", "m")


def test_a_functions_own_units_come_first_and_are_made_alike():
    in_metres = function(RESPONSE, units=("m", "N"))
    data = read(INCHES, in_metres, function(2000 * RESPONSE, at=(5, 3), units=("mm", "N")))
    assert_holds(data, [[1], [2]])


def test_an_axis_in_rpm_becomes_hertz():
    assert_holds(read(function(RESPONSE, axis=(19, 60.0))), [[1]])


def test_an_uneven_axis_may_be_as_wide_as_the_values():
    assert_holds(read(function(RESPONSE, wide=True)), [[1]])


def test_one_negative_direction_changes_the_sign_and_two_do_not():
    with pytest.warns(JbeamWarning, match="negative direction"):
        assert_holds(read(function(-RESPONSE, at=(2, -3))), [[1]])
    assert_holds(read(function(RESPONSE, at=(2, -3), of=(1, -3))), [[1]])


def test_two_references_are_two_actuators_and_repeats_are_averaged():
    first, second = function(RESPONSE), function(2.9 * RESPONSE, of=(4, 3))
    assert_holds(read(first, second), [[1, 2.9]])
    with pytest.warns(JbeamWarning, match="averaged"):
        assert_holds(read(first, second, function(3.1 * RESPONSE, of=(4, 3))), [[1, 3]])
    with pytest.raises(InputError, match="just one function"):
        read(first, second, function(-RESPONSE, of=(4, 3)))
