"""A grid's tuning figures say which cell is which."""

import numpy as np
import pytest
import xarray as xr

from jbeam.plots.tuning import tuning_figures


def figures(before):
    history = {"runs": [[1, 9], [1, np.nan]], "loss": [[-5, -40], [-7, np.nan]]}
    history["stage"] = [["screen", "promote"], ["screen", ""]]
    dataset = xr.Dataset(
        {f"history_{name}": (("search", "step"), rows) for name, rows in history.items()}
        | {"status": ("plant.actuator_node", ["settled"] * 2)},
        {"plant.actuator_node": [10, 16]},
        {"plain_loss": 1, "sustained_duration": 40.0},
    )
    run = {"before_db": before, "sustained_db": 40.0, "validated_db": 39.0, "limit_db": None}
    return tuning_figures(dataset, [run | {"values": {"plant.actuator_node": n}} for n in (10, 16)])


def test_each_line_ends_in_its_cells_name():
    texts = figures(0.0)["convergence"].axes[0].texts
    assert [(text.get_text(), text.xy) for text in texts] == [("10", (9, 40)), ("16", (1, 7))]


@pytest.mark.parametrize(("before", "cut"), [(0.0, False), (-60.0, True)])
def test_cells_mention_only_what_they_show(before, cut):
    figure = figures(before)["cells"]
    assert ("cut at" in figure.axes[0].get_ylabel()) == cut
    assert {text.get_text() for text in figure.legends[0].texts} == {"Given", "Tuned", "Validated"}
