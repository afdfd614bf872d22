"""Words that the sensitivity figures share."""

import xarray as xr


def measure_label(dataset: xr.Dataset) -> str:
    return f"{'RMS' if dataset.attrs['measure'].startswith('rms') else 'Peak'} attenuation (dB)"
