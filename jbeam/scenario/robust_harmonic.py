"""The design that a robust tuning of the harmonic controller starts from."""

from collections.abc import Collection
from typing import cast

import jax.numpy as jnp
import numpy as np

from jbeam import limits
from jbeam.blocks.controllers.harmonic.design import Harmonic, usual_band, usual_window
from jbeam.linear.dynamics import linear_plant, modes
from jbeam.loop.loop import Loop, sampled_plant
from jbeam.scenario.control_tables import Redesign
from jbeam.scenario.safeguards import VIRTUAL_SENSOR, has_steady_tones, wants_virtual_sensor

_WINDOW = "controller.window"

# A mode within this share of a tone's frequency may lie right on it in a rig.
_NEAR = 0.05
# A probe of so many of that mode's time constants finds its steady answer.
_TIME_CONSTANTS = 6
# A window that is not so many times the usual one is not worth a look of its own.
_LONGER = 2


def design(loop: Loop, fixed: Collection[str]) -> Redesign:
    """Give the controller a model, its tones, a virtual sensor and a suitable window.

    Args:
        loop: The scenario's loop.
        fixed: The dotted keys that must stay as they are.

    Returns:
        The design. The model and the virtual sensor are left for the plant to give.
    """
    given = cast(Harmonic, loop.controller)
    values: dict[str, object] = {
        "controller.model": None,
        "controller.model_taps": given.model_taps,
    }
    tones = loop.disturbance.tones()
    if tones is not None and given.frequency is None and given.band is None:
        # The band and the equaliser follow from these, and must stay when the disturbance changes.
        values["controller.frequency"] = np.asarray(tones)[: given.most_tones].tolist()
    if wants_virtual_sensor(loop):
        values[VIRTUAL_SENSOR] = "auto"
    sizes = {}
    if has_steady_tones(loop) and given.probe and given.window is None and _WINDOW not in fixed:
        sizes[_WINDOW] = _windows(given, loop, np.asarray(tones))
    return Redesign({key: value for key, value in values.items() if key not in fixed}, sizes)


def _windows(given: Harmonic, loop: Loop, hertz: np.ndarray) -> list[int]:
    """The usual window, and a longer one if a mode near a tone rings for longer than that."""
    radians_a_hertz = 2 * np.pi * loop.sample_time
    tones = jnp.asarray(radians_a_hertz * hertz)
    band = usual_band(tones) if given.band is None else radians_a_hertz * jnp.asarray(given.band)
    usual = min(int(usual_window(band, tones)), limits.MAX_SPAN)

    found = modes(loop, linear_plant(loop))
    is_near = (np.abs(found.frequency[:, None] / hertz - 1) < _NEAR).any(axis=1)
    decays = radians_a_hertz * (found.frequency * found.damping_ratio)[is_near]
    # The scenario's own run must have time to listen, to probe with each actuator, and to settle.
    longest = min(loop.steps // (2 * (sampled_plant(loop).inputs + 2)), limits.MAX_SPAN)
    slowest = max(decays.min(initial=np.inf), _TIME_CONSTANTS / max(longest, 1))
    ringing = round(_TIME_CONSTANTS / slowest)
    return [usual, ringing] if ringing > _LONGER * usual else [usual]
