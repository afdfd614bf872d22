"""The derivatives of attenuation in single numbers of a scenario, and the steps that test them."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jbeam.execution.batch import run_bytes
from jbeam.execution.devices import map_rows
from jbeam.loop.loop import Loop, with_length_as_value
from jbeam.loop.metrics import Summary, evaluate
from jbeam.studies.sensitivity.handles import Handle, Handles, follow_tone

# A step that tests a derivative is this share of the setting's size.
STEP = 1e-3
# A value of zero has no size, so its step is made to change attenuation by about this much.
_ZERO_STEP_DB = 0.01
# These figures of a run are differentiated.
_FIGURES = ("attenuation_db", "rms_attenuation_db")

_Values = Mapping[str, ArrayLike]
"""A value for each of some scenario keys."""


class Entry(NamedTuple):
    """One number: a key's handle, and the place in its list, which is empty for a lone number."""

    handle: Handle
    place: tuple[int, ...]

    @property
    def value(self) -> float:
        return self.handle.value[self.place]

    @property
    def size(self) -> float:
        return self.handle.size[self.place]

    @property
    def label(self) -> str:
        """The key and the place, as in disturbance.frequency[1]."""
        return self.handle.key + "".join(f"[{index}]" for index in self.place)


class Derivatives:
    """Runs a loop once for each entry, and differentiates that run in that entry alone."""

    def __init__(self, handles: Handles, entries: list[Entry]) -> None:
        self._entries = entries
        self._shared = _Shared(
            with_length_as_value(handles.loop, forward_mode=True), handles.follower
        )
        self._run_bytes = run_bytes(handles.loop)

    def first(self, steps: np.ndarray) -> tuple[Summary, dict[str, np.ndarray]]:
        """Give the runs in which each entry has moved by its step, and the slopes there.

        The slopes are those of both attenuations, by their names in a `Summary`.
        """
        # A derivative beside each value doubles the memory of a run.
        summaries, slopes = map_rows(_slopes, self._shared, self._rows(steps), 2 * self._run_bytes)
        return summaries, jax.device_get(slopes)

    def second(self) -> dict[str, np.ndarray]:
        """Give the second derivatives of both attenuations at the scenario's own values."""
        rows = self._rows(np.zeros(len(self._entries)))
        return jax.device_get(map_rows(_curvatures, self._shared, rows, 4 * self._run_bytes))

    def _rows(self, steps: np.ndarray) -> "_Row":
        count = len(self._entries)
        values = {handle.key: handle.value for handle, _ in self._entries}
        directions = {key: np.zeros((count, *value.shape)) for key, value in values.items()}
        points = {key: values[key] + zeros for key, zeros in directions.items()}
        for row, (handle, place) in enumerate(self._entries):
            directions[handle.key][row, *place] = 1.0
            points[handle.key][row, *place] += steps[row]
        return _Row(points, directions)


def finite_steps(handles: Handles, entries: list[Entry], slopes: np.ndarray) -> np.ndarray:
    """Choose two steps for each entry, as an array of the shape (2, entries).

    One goes up and one down. At the edge of a range, as for a sensor at the tip, both go inwards.
    """
    sizes = np.array([entry.size for entry in entries])
    from_zero = np.minimum(_ZERO_STEP_DB / np.fmax(np.abs(slopes), 1e-30), STEP)
    lengths = np.where(sizes == 0, from_zero, STEP * np.abs(sizes))
    steps = []
    for (handle, place), length in zip(entries, lengths, strict=True):
        shift = np.zeros(handle.value.shape)
        shift[place] = length
        ways = [way for way in (1, -1) if handles.accepts(handle, handle.value + way * shift)]
        multiples = [ways[0], ways[0] / 2] if len(ways) == 1 else [1, -1]
        steps.append(length * np.array(multiples))
    return np.transpose(steps)


class _Shared(NamedTuple):
    """What all runs have in common. `follower` is that of `Handles`."""

    loop: Loop
    follower: str | None


class _Row(NamedTuple):
    """The values of a run, and the direction in which it is differentiated."""

    point: _Values
    direction: _Values


def _slopes(shared: _Shared, row: _Row) -> tuple[Summary, dict[str, jax.Array]]:
    """Run the loop at a point, and differentiate its attenuations along a direction.

    Forward mode takes no memory over time, and one program serves every direction.
    """

    def attenuations(values: _Values) -> tuple[dict[str, jax.Array], Summary]:
        loop = shared.loop.set(values)
        if shared.follower:
            loop = follow_tone(loop, shared.loop, shared.follower)
        summary = evaluate(loop)
        return {name: getattr(summary, name).astype(float) for name in _FIGURES}, summary

    _, slopes, summary = jax.jvp(attenuations, (row.point,), (row.direction,), has_aux=True)
    # A run that overflowed has no derivative, but JAX may give its NaN a tangent of zero.
    one_or_nan = jnp.where(jnp.isnan(summary.attenuation_db), jnp.nan, 1.0)
    return summary, {name: slope * one_or_nan for name, slope in slopes.items()}


def _curvatures(shared: _Shared, row: _Row) -> dict[str, jax.Array]:
    def slopes_at(point: _Values) -> dict[str, jax.Array]:
        _, slopes = _slopes(shared, _Row(point, row.direction))
        return slopes

    _, curvatures = jax.jvp(slopes_at, (row.point,), (row.direction,))
    return curvatures
