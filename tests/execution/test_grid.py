"""What a grid refuses as an axis."""

import numpy as np
import pytest

import jbeam
from jbeam.execution.grid import Grid


@pytest.mark.parametrize("values", [3, "abc", [], np.array(2.0), range(10**30)], ids=repr)
def test_python_values_that_are_no_axis_are_refused(values):
    with pytest.raises(jbeam.InputError, match="seed"):
        Grid({"seed": values})
