"""Steps of an optax optimiser along the exact gradient."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

# Little memory, because the loss has kinks and a descent is short.
_ADAM = optax.adam(0.03, b1=0.5, b2=0.9)
_EXPLODING = 3e3  # dB across the cube: far more than any loss can change
_LENGTHS = np.array([0.25, 1.0, 3.0])  # multiples of the optimiser's step that are tried
_LONGEST = 0.4  # in the cube


def _adam_init(position: Any) -> Any:
    return _ADAM.init(position)


def _adam_update(gradient: Any, state: Any, position: Any = None) -> Any:
    return _ADAM.update(gradient, state, position)


# Unlike optax's closures, named functions can be pickled for a pool of processes.
DEFAULT_OPTIMISER = optax.GradientTransformation(_adam_init, _adam_update)  # type: ignore[arg-type]


@eqx.filter_jit
def _update(optimiser: Any, state: Any, position: Any, gradient: Any, loss: Any) -> Any:
    def model(moved: Array) -> Array:
        """Stands in for the loss in an optimiser's own line search. Real runs follow."""
        step = moved - position
        return loss + gradient @ step + jnp.linalg.norm(gradient) * (step @ step) / _LONGEST

    optimiser = optax.with_extra_args_support(optimiser)
    return optimiser.update(gradient, state, position, value=loss, grad=gradient, value_fn=model)


class Descent:
    """The optimiser works in the coordinates of `frame`, whose columns are steps in the cube."""

    def __init__(self, optimiser: optax.GradientTransformation, frame: np.ndarray) -> None:
        self._optimiser, self._frame = optimiser, frame
        self._state = optimiser.init(jnp.zeros(len(frame)))
        self._length = 1.0

    def propose(self, position: np.ndarray, loss: float, gradient: np.ndarray) -> np.ndarray | None:
        """Positions along the next step, or None if the gradient has exploded or vanished."""
        blocked = ((position <= 0) & (gradient > 0)) | ((position >= 1) & (gradient < 0))
        gradient = np.where(blocked, 0, gradient)
        if not 0 < np.abs(gradient).max() < _EXPLODING:
            return None
        inside = np.linalg.solve(self._frame, position), gradient @ self._frame, np.asarray(loss)
        update, self._state = _update(self._optimiser, self._state, *inside)
        step = np.where(blocked, 0, self._frame @ np.nan_to_num(update))
        longest = _LONGEST / _LENGTHS[-1] / (np.linalg.norm(step) + 1e-300)
        self._length = min(self._length, longest)
        return np.clip(position + self._length * _LENGTHS[:, None] * step, 0, 1)

    def learn(self, gains: np.ndarray) -> None:
        """Centre the next lengths on the one that gained most."""
        self._length *= _LENGTHS[gains.argmax()] if gains.max() > 0 else _LENGTHS[0] / 2
