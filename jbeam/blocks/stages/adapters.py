"""Makes stages of a filter and of a controller, whose own steps see less than a stage's."""

import jax.numpy as jnp

from jbeam.blocks.controllers.base import AbstractController
from jbeam.blocks.filters import AbstractFilter
from jbeam.blocks.stages.base import AbstractStage, Part, Setup, Signals, State


def after_reset(block: Part, state: State) -> State:
    """Reset a block, if it has a method for that.

    The base classes of filters and controllers have none. It would become the default of a user's
    field of the same name, such as the `reset` of a PI controller.

    Args:
        block: Any part of the chain.
        state: Its state.

    Returns:
        The state to go on from.
    """
    reset = getattr(block, "reset", None)
    return reset(state) if callable(reset) else state


class FilterStage(AbstractStage[State]):
    """Passes the error through a prepared filter."""

    filter: AbstractFilter[State]

    @property
    def written_in_c(self) -> Part:
        return self.filter

    def init(self, setup: Setup) -> State:
        return self.filter.init(setup.sample_time, setup.outputs)

    def step(self, state: State, signals: Signals) -> tuple[State, Signals]:
        state, error = self.filter.step(state, signals.error)
        return state, signals._replace(error=error)

    def reset(self, state: State) -> State:
        return after_reset(self.filter, state)


class LawStage(AbstractStage[State]):
    """Takes the command from a controller."""

    controller: AbstractController[State]

    @property
    def written_in_c(self) -> Part:
        return self.controller

    @property
    def lead(self) -> int:
        return self.controller.samples_before_control

    def prepared(self, setup: Setup) -> "LawStage[State]":
        return LawStage(self.controller.prepared(setup))

    def init(self, setup: Setup) -> State:
        return self.controller.init(setup)

    def step(self, state: State, signals: Signals) -> tuple[State, Signals]:
        state, command = self.controller.step(state, signals)
        # A user's controller may give a bare number for one actuator.
        return state, signals._replace(command=jnp.reshape(command, signals.applied.shape))

    def reset(self, state: State) -> State:
        return after_reset(self.controller, state)
