"""Finds the matrices or polynomials of a linear system, and whether it is discrete."""

import contextlib
import math

import numpy as np

from jbeam import limits
from jbeam.errors import InputError, warn
from jbeam.models.realisation import System
from jbeam.models.systems import check_digits
from jbeam.readers.timing import named_step
from jbeam.scenario.arrays.sources import Source, blaming, field_of

# A sample time that was typed with six digits is within this share of the true one.
_SAMPLE_TIME_TOLERANCE = 1e-5
# A plant's two paths may each take half of the states.
_MOST_COEFFICIENTS = limits.MAX_STATES // 2
# Variables with such names may hold D. "DT" and "Dt" are sample times.
_FEEDTHROUGH_NAMES = r"D(?![Tt]$)_?\w{0,2}|\w+D|J|(?i:feed_?through)"

DELAY_NAMES = r"(?i:(input|output|io)?_?delay)|nk"
"""Variables with such names may hold a delay that is no part of the model's other arrays."""


class SystemSource(Source):
    """The arrays of a table that gives a plant or a controller by its inputs and outputs."""

    def state_space(self) -> System:
        """The matrices at the keys a, b, c and d. D is by default the file's, or zero."""
        a = self.square("a", limits.MAX_STATES)
        b = self.along("b", len(a), axis=0)
        c = self.along("c", len(a), axis=1)
        usual = [name for key in "cba" for name in self.siblings(key, key.upper(), "D")]
        d = self.optional("d", (len(c), b.shape[1]), [*usual, "D"], _FEEDTHROUGH_NAMES)
        return System(a, b, c, d)

    def along(self, key: str, states: int, axis: int) -> np.ndarray:
        """B (axis 0) or C (axis 1), which has `states` along that axis. A vector may be turned."""
        array = self.matrix(key)
        if self._starts_with_header(key, array):
            if len(array) == states + 1 and array.shape[axis] != states:
                array = array[1:]
            elif axis == 1 and array.shape[1] == states:
                warn(
                    f"The first row of {self.describe(key)} is read as an output, but may be a "
                    "header. If it is, save the file without it."
                )
        if array.shape[axis] != states and array.size == states == max(array.shape):
            array = array.T
        if not array.size or array.shape[axis] != states:
            lines = ("rows", "columns")[axis]
            raise self.misfit(key, array, f"have {states} {lines}, as {self.describe('a')} has")
        return array

    def warn_of_delay(self, pattern: str) -> None:
        """Warn of each unused variable of such a name that may list the delays of channels."""

        def is_short_vector(shape: tuple[int, ...]) -> bool:
            return min(shape) == 1 and max(shape) <= limits.MAX_CHANNELS

        for name in self.unused(pattern, is_short_vector):
            warn(
                f"{self.file} has a variable {name}, which is not used. If it is a delay, make it "
                "part of the model, or set sensor.delay to it in samples."
            )

    def vector(self, key: str, default: str | None = None) -> np.ndarray:
        array = self.matrix(key, default)
        if min(array.shape) != 1 or array.size > _MOST_COEFFICIENTS:
            rule = f"be one row of at most {_MOST_COEFFICIENTS:,} coefficients"
            raise self.misfit(key, array, rule)
        return array.ravel()

    def numerators(self, key: str, default: str | None = None) -> np.ndarray:
        """The numerators of one or more paths, laid out (lags, sensors, inputs)."""
        array = self.array(key, default)
        if array.ndim == 2 and 1 in array.shape:
            return self.vector(key, default)[:, None, None]
        if array.ndim == 2 and self._starts_with_header(key, array):
            array = array[1:]
        lags, *channels = array.shape
        lags_fit = 0 < lags <= _MOST_COEFFICIENTS
        channels_fit = all(0 < count <= limits.MAX_CHANNELS for count in channels)
        if array.ndim > 3 or not (lags_fit and channels_fit):
            rule = (
                f"be lags × sensors × actuators, with at most {_MOST_COEFFICIENTS:,} lags and "
                f"{limits.MAX_CHANNELS} of each kind of channel"
            )
            raise self.misfit(key, array, rule)
        # MATLAB drops a last axis of length one, so a matrix has a column for each sensor.
        numerators = np.atleast_3d(array)
        if lags < max(channels):
            warn(
                f"{self.describe(key)} is read as {lags} lag(s) for {channels[0]} sensor(s) and "
                f"{numerators.shape[2]} input(s). If the lags lie along another axis, move it to "
                "the front."
            )
        return numerators

    def denominator(self, key: str, default: str | None = None) -> np.ndarray:
        coefficients = self.vector(key, default)
        if coefficients[0] == 0:
            raise InputError(
                f"{self.describe(key)} starts with 0. List the coefficients of 1, 1/q, 1/q², ..."
            )
        check_digits(coefficients, self.describe(key), discrete=True)
        return coefficients

    def is_discrete(self, sample_time: float) -> bool | None:
        """What the table or the file says, if either does. A stated time must be the scenario's."""
        may_be_continuous = self._values["kind"] == "state-space"
        stated = self._stated_sample_times(sample_time)
        for where, seconds in stated.items():
            if seconds and not math.isclose(seconds, sample_time, rel_tol=_SAMPLE_TIME_TOLERANCE):
                remedy = f"set sample_time = {seconds:.8g}"
                if may_be_continuous:
                    remedy += ", or plant.sample_time = 0 if it is continuous"
                raise InputError(
                    f"sample_time = {sample_time:.8g} s, but {where} is {seconds:.8g} s. A "
                    f"discrete model runs at its own rate: {remedy}."
                )
        is_discrete = any(stated.values())
        if is_discrete or not may_be_continuous:
            self._warn_of_other_rates(sample_time)
        return is_discrete if stated else None

    def _stated_sample_times(self, sample_time: float) -> dict[str, float]:
        """The table's sample time and the file's, by where each is. Zero means continuous."""
        own = self._values["sample_time"]
        stated = {} if own is None else {f"{self.name}.sample_time": own}
        found = [name for name in map(self.find, ("Ts", "dt")) if name]
        scalars = [name for name in found if math.prod(self._arrays[name].shape) == 1]
        if scalars and own != 0:
            with blaming(self.file_key):
                seconds = self.variable(scalars[0]).item()
            # As in MATLAB, −1 is discrete at any rate.
            stated[f"{scalars[0]} in {self.file}"] = sample_time if seconds == -1 else seconds
        return stated

    def _warn_of_other_rates(self, sample_time: float) -> None:
        """A variable such as `fs` may give the model's rate, or that of a record beside it."""
        for name in self.unused(".*", lambda shape: shape == (1, 1)):
            field = field_of(name)
            step = None
            with contextlib.suppress(InputError):  # An unused variable may hold anything.
                step = named_step(field, self.variable(name).item(), name)
            if step and not step.allows(sample_time) and self.find(field) == name:
                warn(
                    f"{name} in {self.file} gives a sample time of {step.seconds:.8g} s, but the "
                    f"{self.name} is run at {sample_time:.8g} s. Correct sample_time, or remove "
                    f"{name} if it belongs to something else."
                )

    def require_discrete(self, sample_time: float, is_static: bool = False) -> None:
        """Refuse a continuous model, unless it has no states and so is the same either way."""
        if self.is_discrete(sample_time) is False and not is_static:
            raise InputError(
                f"{self.subject} has a sample time of 0, so it is continuous, but it must be "
                "discrete here. Sample it first, as with c2d."
            )
