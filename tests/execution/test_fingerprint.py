"""Whatever changes the numbers of a user's block changes a sweep's fingerprint."""

import runpy
from pathlib import Path

import pytest

from jbeam.execution.fingerprint import _digest_as_json

SOURCE = """
import jbeam
from typing import ClassVar

class Base(jbeam.AbstractController):
    bias: ClassVar[float] = 0.25

    @property
    def scale(self):
        return 0.5

class Mine(Base):
    gain: float = 2.0
    start: float = 1.0

    def init(self, setup):
        return ()

    def __call__(self, error):
        return 3.0 * error

    def step(self, state, signals):
        return state, 4.0 * self.gain * self.scale * self(signals.error) + self.bias
"""


def digest(name, source):
    Path(name).write_text(source)
    return _digest_as_json(runpy.run_path(name, run_name="mine")["Mine"]())


@pytest.mark.parametrize("number", ["0.25", "0.5", "2.0", "3.0", "4.0"])
def test_a_constant_a_property_a_field_and_a_method_all_count(number):
    usual = digest(f"usual-{number}.py", SOURCE)
    assert digest(f"same-{number}.py", SOURCE) == usual
    assert digest(f"changed-{number}.py", SOURCE.replace(number, "7.0")) != usual
