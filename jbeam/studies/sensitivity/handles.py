"""The keys of a scenario that an analysis can move, and the scale on which each of them moves."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np

from jbeam.errors import InputError, JbeamWarning
from jbeam.execution.runs import design
from jbeam.execution.uncertainty import expose_stiffness, following_key, pin_frequency
from jbeam.loop.loop import Loop
from jbeam.results.labelled import unit_of
from jbeam.scenario import checks
from jbeam.scenario.scenario import Scenario, build
from jbeam.settings import Setting

# A whole number that declares no bounds may move this far each way.
_WHOLE_REACH = 24


@dataclasses.dataclass(frozen=True)
class Handle:
    """One key, with its value in the shape that the scenario gives it."""

    key: str
    value: np.ndarray
    setting: Setting
    unit: str

    @property
    def size(self) -> np.ndarray:
        """What a change is a share of: the value, or value − 1 on a complement scale."""
        return self.value - 1 if self.setting.scale == "complement" else self.value

    @property
    def spans_decades(self) -> bool:
        """Whether useful values lie orders of magnitude apart, as a weight's do."""
        return self.setting.tuned and not self.is_frequency

    @property
    def is_frequency(self) -> bool:
        """Whether this is a frequency of the filter or the controller."""
        return self.setting.natural in ("sample_rate", "tone")

    def scaled(self, factor: float) -> np.ndarray:
        """Give the value whose `size` is `factor` times as large."""
        return self.value + (factor - 1) * self.size

    def whole_range(self) -> tuple[int, int]:
        """Give the ends of a whole number's range.

        They are its declared bounds if those hold its value, and otherwise lie around the value.
        """
        value = int(self.value.max())
        low, high = self.setting.low, self.setting.high
        if low is None or high is None:
            return value - _WHOLE_REACH, value + _WHOLE_REACH
        if low <= value <= high:
            return int(low), int(high)
        half = int(high - low) // 2
        return value - half, value + half


class Handles:
    """The handles of some keys, and the scenario and the loop in which they move.

    Without `keys`, there is one for every setting that is an array of the loop, but for lists of
    coefficients.

    Attributes:
        all: The handles.
        design: What the controller takes from the plant, which stays as it is while keys move.
        scenario: The scenario with that design, and with its implicit values spelt out.
        loop: The scenario's loop.
        follower: The key of the controller's frequency, if that followed the tone before it was
            spelt out, and so must be moved with the tone.
    """

    def __init__(self, scenario: Scenario, keys: Sequence[str] | None = None) -> None:
        self.design = design(scenario)
        self.scenario = spelt_out(scenario.set(self.design))
        self.loop = build(self.scenario)
        self.follower = None if self.loop.disturbance.tones() is None else following_key(scenario)
        self._declared = self.scenario.settings()
        chosen = keys or self._usual_keys(scenario)
        self.all = [self._handle(key) for key in dict.fromkeys(chosen)]
        if not all(self.is_array(handle.key) for handle in self.all):
            # A size or a sample time may call for another design, so the runs choose their own.
            self.design = {}
            self.scenario = spelt_out(scenario)

    def is_array(self, key: str) -> bool:
        """Tell whether a key is an array of the loop, so that it moves without a new program."""
        return self.loop.leaf(key) is not None

    def accepts(self, handle: Handle, value: np.ndarray) -> bool:
        """Tell whether a value is valid and raises no new doubt, as a tone past Nyquist does."""
        nyquist = 0.5 / self.loop.sample_time
        if handle.is_frequency and np.any(value > np.maximum(nyquist, handle.value)):
            return False
        with warnings.catch_warnings(action="ignore", category=JbeamWarning):
            try:
                changed = self.scenario.set({handle.key: value})
            except InputError:
                return False
        return _count_doubts(changed) <= _count_doubts(self.scenario)

    def _usual_keys(self, scenario: Scenario) -> list[str]:
        numbers = [key for key, setting in self._declared.items() if setting.scale != "array"]
        return [
            key
            for key in [*numbers, *_own_numbers(scenario)]
            if self.is_array(key) and self.scenario[key] is not None
        ]

    def _handle(self, key: str) -> Handle:
        given = self.scenario[key]
        value = np.asarray(given)
        if value.dtype.kind not in "if":
            found = "unset" if given is None else "not a number"
            raise InputError(
                f"{self.scenario.source}: {key} is {found}, so it has no value to move from. "
                "Set it to a number, or map it over values of your own with --vary KEY=a,b,c."
            )
        if self.is_array(key):
            value = value.astype(self.loop.leaf(key).dtype)
        undeclared = Setting("log" if value.dtype.kind == "f" else "integer")
        unit = unit_of(self.scenario, key, self.loop.units)
        return Handle(key, value, self._declared.get(key, undeclared), unit)


def spelt_out(scenario: Scenario) -> Scenario:
    """Write the plant's stiffness and the controller's frequency out, if they are implicit."""
    return pin_frequency(expose_stiffness(scenario))


def tuned_handles(scenario: Scenario) -> list[Handle]:
    """List the settings that the tuner changes, but for signs, which have no range to study."""
    return [
        handle
        for handle in Handles(scenario).all
        if handle.setting.tuned and handle.setting.scale != "sign"
    ]


def follow_tone(loop: Loop, nominal: Loop, follower: str) -> Loop:
    """Move the controller's frequency as far as the disturbance's tones are from `nominal`'s."""
    tones = loop.disturbance.tones()
    nominal_tones = nominal.disturbance.tones()
    assert tones is not None and nominal_tones is not None, "Only a tone can be followed."
    return loop.set({follower: loop.leaf(follower) + (tones - nominal_tones)})


def _own_numbers(scenario: Scenario) -> list[str]:
    """List the numeric fields of the user's own blocks.

    A controller's start is left out, because it is rounded to a whole sample.
    """
    return [
        f"{name}.{key}"
        for name, table in scenario.tables
        for key in getattr(table, "numbers", ())
        if (name, key) != ("controller", "start")
    ]


def _count_doubts(scenario: Scenario) -> int:
    return sum(1 for _ in checks.doubts(scenario.tables))
