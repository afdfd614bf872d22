"""UFF is read by the names of whichever pyuff is installed."""

import numpy as np
import pytest
import pyuff

from jbeam.readers.uff import read_uff

TIME = np.arange(8) / 100
NAMES = {
    "before 2.8": ("get_set_types", "read_sets"),
    "from 3.0": ("get_dataset_types", "read_datasets"),
}


def write_uff(path, time, channels):
    """A time response for each of `channels`, by its name."""
    common = {"type": 58, "binary": 0, "func_type": 1, "x": time, "abscissa_spacing": 1}
    common |= {"rsp_dir": 1, "ref_dir": 1, "ref_node": 1, "abscissa_spec_data_type": 17}
    common |= {"ordinate_spec_data_type": 0, "orddenom_spec_data_type": 0}
    datasets = [
        common | {"id1": name, "data": values, "rsp_node": node}
        for node, (name, values) in enumerate(channels.items(), 1)
    ]
    file = pyuff.UFF(str(path))
    (getattr(file, "write_datasets", None) or file.write_sets)(datasets, "add")


@pytest.mark.parametrize("version", NAMES)
def test_either_set_of_names_gives_the_channels(version, tmp_path, monkeypatch):
    write_uff(tmp_path / "two.uff", TIME, {"u": TIME**2, "y": -TIME})
    installed = pyuff.UFF
    own = NAMES["from 3.0" if hasattr(installed, "read_datasets") else "before 2.8"]

    class WithOnlyThoseNames:
        def __init__(self, path):
            for offered, name in zip(NAMES[version], own, strict=True):
                setattr(self, offered, getattr(installed(path), name))

    monkeypatch.setattr(pyuff, "UFF", WithOnlyThoseNames)
    u, y = read_uff(tmp_path / "two.uff")
    assert (u.name, y.name) == ("u", "y")
    np.testing.assert_allclose([u.axis, u.values, y.values], [TIME, TIME**2, -TIME], 1e-5)
