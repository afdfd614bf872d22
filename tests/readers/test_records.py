"""Instruments' files give the samples, the sample time and the units that were written to them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

from jbeam.errors import InputError
from jbeam.readers.layout import Layout
from jbeam.studies.identification.measurement import read_record
from tests.command import python

STEP, COUNT = 0.004, 120
TIME = STEP * np.arange(COUNT)
U, Y = np.random.default_rng(0).standard_normal((2, COUNT)).round(4)


def rows(form, times=TIME):
    lines = zip(range(COUNT), times, U, Y, strict=True)
    return "".join(form.format(k=k, t=t, u=u, y=y) + "\n" for k, t, u, y in lines)


def read(file, inputs="u", outputs="y", step=None, **layout):
    return read_record(file, inputs, outputs, step, Layout(**layout))


def read_text(text, *choices, **options):
    Path("record.txt").write_text(text)
    return read("record.txt", *choices, **options)


def assert_is_the_record(data, units=("", "")):
    np.testing.assert_allclose([data.u[:, 0], data.y[:, 0]], [U, Y])
    assert data.sample_time == pytest.approx(STEP)
    assert (*data.inputs.values(), *data.outputs.values()) == units


def lvm(units, steps, names, form):
    head = "LabVIEW Measurement\t\nWriter_Version\t2\n***End_of_Header***\t\n\t\nChannels\t2\t\t\n"
    notes = f"Y_Unit_Label\t{units}\t\nDelta_X\t{steps}\t\n***End_of_Header***\t\t\t\n"
    return f"{head}{notes}{names}\tComment\n{rows(form)}"


TEXTS = {
    "LabVIEW": (lvm("V\tmm", "0.004\t0.004", "X_Value\tu\ty", "{t:f}\t{u}\t{y}"), ("V", "mm")),
    "LabVIEW, no times": (lvm("V\tmm", "0.004\t0.004", "X_Value\tu\ty", "\t{u}\t{y}"), ("V", "mm")),
    "LabVIEW, times for each": (
        lvm("V\t\tmm", "0.004\t\t0.004", "X_Value\tu\tX_Value\ty", "{t:f}\t{u}\t{t:f}\t{y}"),
        ("V", "mm"),
    ),
    "LabVIEW, decimal commas": (
        lvm("V\tmm", "0.004000\t0.004000", "X_Value\tu\ty", "\t{u}\t{y}").replace(".", ","),
        ("V", "mm"),
    ),
    "times in a row of units": (
        "X,u,y,\nSecond,Volt,Volt,\n" + rows("{t:e},{u},{y},", TIME - 0.2),
        ("Volt", "Volt"),
    ),
    "times without readings": (
        "x-axis,u,y\nsecond,Volt,Volt\n-8E-03,,\n-4E-03,,\n" + rows("{t:E},{u},{y}") + "0.48,,\n",
        ("Volt", "Volt"),
    ),
    "a step beside the table": (
        "X,u,y,Start,Increment,\nSequence,Volt,Volt,-2e-1,4.0e-03\n" + rows("{k},{u},{y},"),
        ("Volt", "Volt"),
    ),
    "two clocks": ("time,seconds_elapsed,u,y\n" + rows("17{k:09}000000,{t:f},{u},{y}"), ("", "")),
}


@pytest.mark.parametrize("name", TEXTS)
def test_a_text_file_gives_its_own_times_and_units(name):
    text, units = TEXTS[name]
    assert_is_the_record(read_text(text), units)
    with pytest.raises(InputError, match=r"0\.004 s, but --sample-time gives 0\.002"):
        read_text(text, step=0.002)


@pytest.mark.parametrize("choices", [("1", "2"), ("2", "3"), ("channel 1", "channel 2")])
def test_channels_that_are_titled_with_numbers_are_found(choices):
    text = "x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t:+E},{u:+E},{y:+E}")
    assert_is_the_record(read_text(text, *choices), ("Volt", "Volt"))


def test_numbers_that_may_be_titles_or_places_are_refused():
    text = "x-axis,1,2,3\nsecond,Volt,Volt,Volt\n" + rows("{t:f},{y},{u},{y}")
    with pytest.raises(InputError, match='as in "channel 2"'):
        read_text(text, "2", "3")


@pytest.mark.parametrize(
    ("first", "form", "choices"),
    [
        ("", "09:15:02.120 -> {u},{y}", (1, 2)),
        ("Ready\n57,y:0.5\n", "u:{u},y:{y}", ("u", "y")),
        ("", "09:15:02.120 -> u: {u}\ty: {y}", ("u", "y")),
    ],
)
def test_a_serial_log_is_read(first, form, choices):
    assert_is_the_record(read_text(first + rows(form), *choices, step=STEP))


def test_a_cut_line_of_a_log_is_named():
    log = rows("u:{u},y:{y}")
    with pytest.raises(InputError, match="line 121: the line lacks one of the labels u, y"):
        read_text(f"{log}u:0.3\n{log}", step=STEP)


def test_a_refusal_offers_the_options_that_read_the_file():
    text = "Gains\n1,2,3,4\n5,6,7,8\nclock,u,y\n" + rows("{t:f},{u},{y}")
    with pytest.raises(InputError, match="--header-row 4, which finds clock, u, y"):
        read_text(text)
    with pytest.raises(InputError, match="give --time clock"):
        read_text(text, header_row=4)
    assert_is_the_record(read_text(text, header_row=4, time="clock"))


@pytest.mark.parametrize("late", [7, -7])
def test_files_that_start_at_different_times_are_aligned(late):
    first, second = slice(max(-late, 0), None), slice(max(late, 0), None)
    pd.DataFrame({"time (s)": TIME[first], "u": U[first]}).to_csv("u.csv", index=False)
    pd.DataFrame({"time (ms)": 1000 * TIME[second], "y": Y[second]}).to_csv("y.csv", index=False)
    data = read(["u.csv", "y.csv"])
    np.testing.assert_allclose([data.u[:, 0], data.y[:, 0]], [U[7:], Y[7:]])
    assert not data.doubt


def test_files_on_different_clocks_are_doubted():
    pd.DataFrame({"time": TIME, "u": U}).to_csv("u.csv", index=False)
    pd.DataFrame({"time": TIME + 500, "y": Y}).to_csv("y.csv", index=False)
    data = read(["u.csv", "y.csv"])
    assert_is_the_record(data)
    assert "their clocks differ" in data.doubt


def test_the_name_of_a_file_is_no_unit():
    np.save("mm2.npy", [TIME, U, Y])
    assert_is_the_record(read("mm2.npy", 2, 3))


def test_dates_in_days_are_not_taken_for_seconds():
    pd.DataFrame({"time": 46_000 + TIME / 86_400, "u": U, "y": Y}).to_excel("r.xlsx", index=False)
    with pytest.raises(InputError, match=r"date in days.* 0\.004 s"):
        read("r.xlsx")
    assert_is_the_record(read("r.xlsx", step=STEP))


def test_formulas_without_values_are_named_only_if_they_are_needed():
    pd.DataFrame({"time": TIME, "u": U, "y": Y, "z": "=1+1"}).to_excel("r.xlsx", index=False)
    assert_is_the_record(read("r.xlsx"))
    with pytest.raises(InputError, match="line 2, z: the cell holds a formula with no stored"):
        read("r.xlsx", "u", "z")


def structs(fields, *elements):
    return np.array(list(elements), [(field, object) for field in fields.split()])


def test_struct_arrays_give_their_named_signals():
    rasters = structs("Name Data Unit", ("", TIME, "s"), ("", 5 * TIME, "s"))
    signals = structs("Name Data Unit XIndex", ("y", Y, "mm", 1), ("z", Y, "", 2), ("u", U, "V", 1))
    scipy.io.savemat("dspace.mat", {"run": {"X": rasters, "Y": signals}})
    assert_is_the_record(read("dspace.mat"), ("V", "mm"))
    scope = {"time": TIME, "signals": structs("values label", (U, "u"), (Y, "y"))}
    scipy.io.savemat("simulink.mat", {"scope": scope})
    assert_is_the_record(read("simulink.mat"))


def test_hdf5_gives_its_datasets_with_their_attributes():
    with pytest.importorskip("h5py").File("record.h5", "w") as file:
        file.attrs["sample_rate"] = 1 / STEP
        file["run/u"], file["run/y"] = U, Y
        file["run/y"].attrs["units"] = "mm"
    assert_is_the_record(read("record.h5"), ("", "mm"))


def test_tdms_gives_its_waveforms():
    tdms = pytest.importorskip("nptdms")
    with tdms.TdmsWriter("record.tdms") as file:
        for name, values, unit in (("u", U, "V"), ("y", Y, "g")):
            properties = {"wf_increment": STEP, "wf_start_offset": 0.0, "unit_string": unit}
            file.write_segment([tdms.ChannelObject("Run 1", name, values, properties)])
    assert_is_the_record(read("record.tdms"), ("V", "g"))


def test_parquet_gives_its_columns_and_dates():
    pytest.importorskip("pyarrow")
    dates = pd.Timestamp("2024-05-01") + pd.to_timedelta(4 * np.arange(COUNT), "ms")
    pd.DataFrame({"when": dates, "note": "ok", "u": U, "y": Y}).to_parquet("record.parquet")
    assert_is_the_record(read("record.parquet"))


@pytest.mark.parametrize(("start", "extra"), [(b"PAR1", "parquet"), (b"TDSm", "tdms")])
def test_a_missing_library_is_named_by_its_extra(start, extra, monkeypatch):
    def refuse(name):
        raise ImportError(name)

    Path("record.bin").write_bytes(start + bytes(60))
    monkeypatch.setattr("jbeam.errors.importlib.import_module", refuse)
    with pytest.raises(InputError, match=rf"record\.bin: This needs .*\[{extra}\]"):
        read("record.bin")


@pytest.mark.slow
def test_no_library_of_a_format_is_loaded_for_a_text_file():
    script = """
import sys, jbeam
jbeam.identify("simulated-rig", "drive", "sensor")
print(sorted({"pyuff", "openpyxl", "nptdms", "h5py", "pyarrow.parquet"} & set(sys.modules)))
"""
    assert python(script).out.strip() == "[]"


@pytest.mark.parametrize("timing", ["time", "fs"])
def test_each_group_keeps_its_own_sample_time(timing):
    def group(step, **signals):
        return signals | {timing: step * np.arange(COUNT) if timing == "time" else 1 / step}

    groups = {"slow": group(2 * STEP, z=Y), "fast": group(STEP, u=U, y=Y)}
    scipy.io.savemat("groups.mat", groups)
    assert_is_the_record(read("groups.mat"))


def test_a_group_with_a_rate_ignores_the_times_of_another():
    groups = {"log": {"time": TIME[:50], "z": Y[:50]}, "run": {"u": U, "y": Y, "dt": STEP}}
    scipy.io.savemat("groups.mat", groups)
    assert_is_the_record(read("groups.mat"))


def test_any_part_of_a_name_will_do_if_it_means_one_channel():
    scopes = {name: {"time": TIME, "signals": {"values": x}} for name, x in (("u", U), ("y", Y))}
    scipy.io.savemat("scopes.mat", scopes)
    assert_is_the_record(read("scopes.mat", "u", "/y/signals/values"))
    with pytest.raises(InputError, match=r"may mean any of u\.signals\.values, y\.signals\.values"):
        read("scopes.mat", "values")


def test_the_number_of_a_struct_is_no_unit():
    scope = {"time": TIME, "signals": structs("values label", (U, ""), (Y, ""))}
    scipy.io.savemat("simulink.mat", {"scope": scope})
    assert_is_the_record(read("simulink.mat", 1, 2))


@pytest.mark.parametrize("origin", [pd.Timestamp("2024-05-01"), pd.Timedelta(0)])
def test_parquet_files_are_aligned_by_their_dates_or_durations(origin):
    pytest.importorskip("pyarrow")
    times = origin + pd.to_timedelta(4 * np.arange(COUNT), "ms")
    pd.DataFrame({"when": times, "u": U}).to_parquet("u.parquet")
    pd.DataFrame({"when": times[7:], "y": Y[7:]}).to_parquet("y.parquet")
    data = read(["u.parquet", "y.parquet"])
    np.testing.assert_allclose([data.u[:, 0], data.y[:, 0]], [U[7:], Y[7:]])


def test_tdms_waveforms_are_aligned_by_their_dates():
    tdms = pytest.importorskip("nptdms")
    with tdms.TdmsWriter("record.tdms") as file:
        for name, values, late in (("u", U[:-7], 0), ("y", Y[7:], 28)):
            date = np.datetime64("2024-05-01T12:00:00") + np.timedelta64(late, "ms")
            properties = {"wf_increment": STEP, "wf_start_time": date}
            file.write_segment([tdms.ChannelObject("run", name, values, properties)])
    data = read("record.tdms")
    np.testing.assert_allclose([data.u[:, 0], data.y[:, 0]], [U[7:-7], Y[7:-7]])


def test_parquet_columns_have_the_numbers_of_a_text_table():
    pytest.importorskip("pyarrow")
    pd.DataFrame({"time": TIME, "u": U, "y": Y, "z": -Y}).to_parquet("record.parquet")
    assert_is_the_record(read("record.parquet", 2, 3))


def test_a_note_is_not_offered_as_the_header():
    part = "Delta_X\t0.004\t0.004\n***End_of_Header***\ntime\tu\ty\n" + rows("{t:f}\t{u}\t{y}")
    with pytest.raises(InputError, match="--header-row 126, which finds time, u, y in 120 rows"):
        read_text(part + part)


@pytest.mark.parametrize("date", [np.datetime64("2024-05-01"), np.array([], "datetime64[s]")])
def test_a_date_beside_the_arrays_is_not_taken_for_their_times(date):
    assert_is_the_record(read({"date": date, "time": TIME, "u": U, "y": Y}))


@pytest.mark.parametrize("holder", [dict, pd.DataFrame])
def test_signals_with_dates_of_their_own_are_aligned_by_them(holder):
    dates = np.datetime64("2024-05-01T12:00:00") + np.arange(COUNT) * np.timedelta64(4, "ms")
    data = read(holder({"sent": dates[:-7], "u": U[:-7], "seen": dates[7:], "y": Y[7:]}))
    np.testing.assert_allclose([data.u[:, 0], data.y[:, 0]], [U[7:-7], Y[7:-7]])
