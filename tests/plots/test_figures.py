"""What the figures draw, and that awkward results still draw."""

import io

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
from scipy import signal

from jbeam.plots.signals import amplitude_spectrum, envelope
from jbeam.plots.sweep import sweep_figure
from jbeam.plots.traces import trace_figures


def test_an_envelope_loses_no_peak():
    values = np.zeros(100_003)
    values[[17, 50_000, -1]] = 3, -2, 1
    middles, low, high = envelope(np.arange(len(values)), values)
    assert (low.min(), sorted(high)[-2:]) == (-2, [1, 3])
    assert middles[low.argmin()] == pytest.approx(50_000, abs=len(values) / len(middles))


def test_the_spectrum_is_the_root_of_scipys_periodogram():
    values = 0.3 * np.sin(2 * np.pi * 20 * np.arange(4001) / 400)
    values += np.random.default_rng(0).normal(size=4001) * 0.01
    window = signal.windows.hann(4003)[1:-1]
    frequency, power = signal.periodogram(values, 400, window, detrend=False, scaling="spectrum")
    ours = amplitude_spectrum(values, 1 / 400)
    np.testing.assert_allclose(np.array(ours)[:, 1:], [frequency[1:], np.sqrt(2 * power[1:])])
    assert ours[1].max() == pytest.approx(0.3, rel=0.01)


@pytest.mark.parametrize(("unit", "shown"), [("m", "mm"), ("$g", r"10⁻³ \$g")])
def test_the_response_marks_the_start_and_has_an_envelope_on_a_log_axis(unit, shown):
    time = np.arange(2000) / 400
    free = 2e-3 * np.cos(2 * np.pi * 20 * time)
    both = np.stack([free, np.where(time < 1, free, free / 100)])[..., None]
    named = {"long_name": "Motion", "units": unit}
    variables = {
        "displacement": (("loop", "fine_time", "point"), both, named),
        "input": (("time", "actuator"), 0 * both[0], named),
    }
    traces = xr.Dataset(variables, {"loop": ["open", "closed"], "time": time, "fine_time": time})
    figures = trace_figures(traces, start=1.0)
    motion, peaks = figures["response"].axes
    assert (motion.get_ylabel(), peaks.get_yscale()) == (f"Motion ({shown})", "log")
    without, controlled, start = peaks.lines
    assert [line.get_ydata()[-1] for line in (without, controlled)] == pytest.approx([2, 0.02])
    assert start.get_xdata()[0] == 1
    assert figures["spectra"].axes[0].texts[0].get_text() == "40.0 dB lower at 20 Hz"


def drawn(values, **axes):
    data = xr.DataArray(np.asarray(values, float), coords=axes, dims=list(axes))
    settings = dict(mpl.rcParams)
    figure = sweep_figure(xr.Dataset({"attenuation_db": data}, attrs={"measure": "attenuation_db"}))
    figure.savefig(io.BytesIO(), dpi=30)
    assert dict(mpl.rcParams) == settings
    return figure


def test_a_curve_is_sorted_on_a_fitting_scale():
    (axes,) = drawn([3, 1, -2, np.nan], weight=[100.0, 1.0, 10.0, 1000.0]).axes
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), [1, -2, 3, np.nan])
    assert (axes.get_xscale(), axes.get_ylabel()) == ("log", "Peak attenuation (dB)")


def test_a_map_has_its_first_key_across():
    axes = drawn([[1, 2], [3, 4], [5, 6]], node=[1, 2, 3], file=["$\\x$.csv", "b"]).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("node", "file")
    np.testing.assert_array_equal(axes.collections[0].get_array(), [[1, 3, 5], [2, 4, 6]])


def test_each_pair_of_three_keys_shows_the_best_over_the_third():
    values = np.random.default_rng(0).normal(size=(2, 3, 2))
    figure = drawn(values, a=[1, 2], b=[1, 2, 3], c=[1, 2])
    for axes, other in zip(figure.axes, (2, 1, 0), strict=False):
        np.testing.assert_array_equal(axes.collections[0].get_array(), values.max(other).T)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [np.nan, 0.0, -300.0])
@pytest.mark.parametrize("shape", [(), (2,), (2, 2)], ids=str)
def test_a_sweep_with_no_good_run_still_draws(value, shape):
    axes = {f"key{number}": range(size) for number, size in enumerate(shape)}
    assert drawn(np.full(shape, value), **axes).axes[0].get_xlabel()
