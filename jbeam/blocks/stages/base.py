"""What a stage of the digital chain is, and what passes from one stage to the next."""

import abc
import dataclasses
import enum
from collections.abc import Callable, Iterator
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jbeam.blocks.affects import Affects
from jbeam.blocks.stages.listing import Listing

State = TypeVar("State")
"""A block's own memory: any pytree of arrays, which keeps its shapes and types."""


class Setup(NamedTuple):
    """What a stage may know before the run."""

    sample_time: float
    inputs: int
    outputs: int
    tones: Float[Array, " tones"] | None
    """The disturbance's frequencies in hertz, if it has any."""
    pulse_response: Callable[[int], Float[Array, "samples outputs inputs"]]
    """The first samples of the error that the stage sees, after a unit pulse in each input."""
    disturbances: int = 0
    """For RCAC's target model: 1 if the regressor holds the disturbance too."""
    coarse_rounding: bool = False
    """Whether rounding is a danger, as it is in float32, so that a safer algorithm is due."""
    bounds: tuple[Array, Array] | None = None
    """The lowest and the highest command, if there is a limit."""
    dc_window: Float[Array, ""] | None = None
    """The time constant of any DC blocker, in samples. Nothing slower shows in the error."""
    is_taught: bool = False
    """Whether an earlier stage gives each sample a `Lesson`, whose model is then to be used."""

    @property
    def width(self) -> int:
        """The signals of one sample in RCAC's regressor."""
        return self.inputs + self.outputs + self.disturbances


class Fault(enum.IntFlag):
    """The flags that a stage can raise. The exported header has each as `NAME_FAULT_...`."""

    INPUT = 1
    OVERFLOW = 2
    HARM = 4
    SENSOR = 8
    LIMIT = 16
    QUIET = 32
    WEAK = 64
    PROBE = 128

    def __str__(self) -> str:
        return ", ".join(str(fault.name).lower() for fault in self)

    @property
    def about(self) -> str:
        """What the flag means, for the header."""
        return {
            Fault.INPUT: "an input was NaN, infinite or huge, and was not used",
            Fault.OVERFLOW: "the controller diverged, so it started afresh",
            Fault.HARM: "the controller made the vibration worse, so it is off",
            Fault.SENSOR: "a sensor is stuck or silent, so the controller is off",
            Fault.LIMIT: "a command stuck at its limit did not help, so the controller is off",
            Fault.QUIET: "no vibration stands out of the noise, so the controller is off",
            Fault.WEAK: "the actuators are too weak to help, so the controller is off",
            Fault.PROBE: "no probe has shown the actuators' effect, so the controller is off",
        }[self]


class Phase(enum.IntEnum):
    """What the controller is doing. The exported header has each as `NAME_PHASE_...`."""

    WATCHING = 0
    LISTENING = 1
    WAITING = 2
    OFF = 3
    PROBING = 4
    DESIGNING = 5

    def __str__(self) -> str:
        return self.name.lower()

    @property
    def about(self) -> str:
        """What the phase means, for the header."""
        return {
            Phase.WATCHING: "the controller acts whenever it is active",
            Phase.LISTENING: "the command is zero while the vibration on its own is measured",
            Phase.WAITING: "the command is zero until the next attempt",
            Phase.OFF: "every attempt has failed, and the command stays zero",
            Phase.PROBING: "a small random command shows the path from the actuators",
            Phase.DESIGNING: "the command is zero while the controller is made for that path",
        }[self]


class Lesson(NamedTuple):
    """What the learner knows of the path, for the law."""

    pulse: Float[Array, "outputs inputs taps"]
    """z after a unit pulse in each input, from the next sample on."""
    gain: Float[Array, ""]
    """The size of that response at the loudest tone."""
    level: Float[Array, ""]
    """The power of z without control, or as much of it as the actuators can cancel."""
    is_under_way: Bool[Array, ""]
    """Whether it is still learning. The law must then leave the command as it is."""


def chosen(condition: Bool[Array, ""], then: State, otherwise: State) -> State:
    """Choose between two states by a condition that may be traced.

    Args:
        condition: Whether to take the first.
        then: A pytree of arrays.
        otherwise: One of the same structure.

    Returns:
        One of the two.
    """

    def choose(new: Array, old: Array) -> Array:
        # What both have in common need not be copied.
        return old if new is old else jnp.where(condition, new, old)

    return jax.tree.map(choose, then, otherwise)


def first_that_holds(conditions: dict[int, Array], otherwise: int) -> Int[Array, ""]:
    """Choose a code as a chain of `if` and `elif` would, from conditions that are traced.

    Args:
        conditions: For each code in turn, whether it applies.
        otherwise: The code if none does.

    Returns:
        The code.
    """
    code = jnp.asarray(int(otherwise), int)
    # The first condition is applied last, so that it overrides all the others.
    for candidate, holds in reversed(conditions.items()):
        code = jnp.where(holds, int(candidate), code)
    return code


class Signals(eqx.Module):
    """Sample k on its way through the chain. In C it is the struct `signals`."""

    error: Float[Array, " outputs"]
    """r_k − y_k, as the stages so far have left it. After the filter it is z_k."""
    applied: Float[Array, " inputs"]
    """u_(k−1), the last command after its limits. The hardware may have made less of it."""
    disturbance: Float[Array, ""]
    """d(t_k), for feedforward controllers."""
    active: Bool[Array, ""]
    """Whether the command will be used. It is false before `start` and during a pause."""
    adapting: Bool[Array, ""]
    """Whether a stage may learn from this sample. It is never true unless `active` is."""
    command: Float[Array, " inputs"]
    """u_k, as the stages so far have left it. It is zero before the control law."""
    saturated: Bool[Array, ""] | bool = False
    """Whether a limit has cut the command. Only the simulator keeps count of that."""
    faults: Int[Array, ""] | int = 0
    """The sum of the `Fault`s that this sample has raised."""
    restart: Bool[Array, ""] | None = None
    """Whether the whole chain is to start afresh. It is None until a stage has looked."""
    forget: Bool[Array, ""] | None = None
    """Whether every stage is to be reset after this sample. None is never."""
    phase: Int[Array, ""] | int = 0
    """The `Phase` that the supervisor or the learner is in."""
    measurement: Float[Array, " outputs"] | None = None
    """y_k, as the chain got it."""
    last_phase: Int[Array, ""] | int = 0
    """The `phase` that the sample before left the chain with."""
    lesson: Lesson | None = None
    """It is None in a chain that has no learner."""

    @classmethod
    def at_rest(cls, inputs: int, outputs: int) -> "Signals":
        """Make signals to trace or linearise a stage with.

        Args:
            inputs: The number of actuators.
            outputs: The number of sensors.

        Returns:
            An active, adapting sample at which every signal is zero.
        """
        on = jnp.asarray(True)
        return cls(jnp.zeros(outputs), jnp.zeros(inputs), jnp.zeros(()), on, on, jnp.zeros(inputs))

    def _replace(self, **changes: Array | Lesson | None) -> "Signals":
        """A copy with some fields changed. It is public, and named as that of a named tuple is."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[Array]:
        """Controllers may unpack these four, so this must never yield more."""
        return iter((self.error, self.applied, self.disturbance, self.active))

    def flagged(self, fault: Fault, raised: Bool[Array, ""]) -> "Signals":
        """Raise a fault.

        Args:
            fault: The flag.
            raised: Whether it holds at this sample.

        Returns:
            A copy that has this fault beside any earlier ones.
        """
        return self._replace(faults=self.faults | jnp.where(raised, int(fault), 0))


class Part(eqx.Module):
    """Anything that runs on the rig's processor: a stage, or a block inside one."""

    affects: ClassVar[Affects] = Affects.CONTROL

    c_template: ClassVar[str | None] = None
    """The file that holds the block as C, from the folder of the module that defines the class.

    Without one, the block can be simulated and tuned, but not exported.
    """

    def declare(self, c: Listing) -> None:
        """List the constants and the memory that `c_template` uses, and its cost.

        It is called on the prepared block, whose arrays are then NumPy's.

        Args:
            c: The block's listing, to be filled.
        """


class AbstractStage(Part, Generic[State]):
    """Subclass this for a stage of your own, as a scenario's `error_stage` or `command_stage`.

    The first comes before the filter and changes `signals.error`. The second comes after the
    controller and changes `signals.command`. Only `init` and `step` are needed.

    Example:
        >>> import jax.numpy as jnp
        >>> import jbeam
        >>> class Smoother(jbeam.AbstractStage):
        ...     share: float = jbeam.setting(0.1, 1.0, default=0.5)
        ...
        ...     def init(self, setup):
        ...         return jnp.zeros(setup.inputs)
        ...
        ...     def step(self, last, signals):
        ...         command = last + self.share * (signals.command - last)
        ...         return command, signals._replace(command=command)
        >>> jbeam.load("displacement", {"command_stage": Smoother()})["command_stage.share"]
        0.5
    """

    reads_disturbance: ClassVar[bool] = False
    """Whether it reads `signals.disturbance`, which a rig must then measure."""

    @property
    def written_in_c(self) -> Part:
        """The block whose template and listing stand for this stage."""
        return self

    @property
    def lead(self) -> int:
        """The samples for which it keeps the law waiting at first. The self-test adds them."""
        return 0

    def time_invariant(self) -> "AbstractStage[State]":
        """Leave out whatever the stage does only in its first samples.

        Returns:
            The stage that path models and linear forms are taken from. By default it is this one.
        """
        return self

    def prepared(self, setup: Setup) -> "AbstractStage[State]":
        """Work out any coefficients once, before the run.

        Args:
            setup: As for `init`.

        Returns:
            The stage that runs. By default it is this one.
        """
        return self

    @abc.abstractmethod
    def init(self, setup: Setup) -> State:
        """Make the state at t = 0.

        Args:
            setup: The `sample_time` in seconds, the numbers of `inputs` and `outputs`, and the
                disturbance's `tones` in hertz.

        Returns:
            Arrays, in any tuples or dictionaries.
        """

    @abc.abstractmethod
    def step(self, state: State, signals: Signals) -> tuple[State, Signals]:
        """Work on one sample.

        Args:
            state: From `init` or from the step before.
            signals: The `error`, the `command`, the last `applied` command, the `disturbance`, and
                whether the controller is `active` and `adapting`.

        Returns:
            The next state, and the signals for the next stage. `signals._replace` changes them.
        """

    def reset(self, state: State) -> State:
        """Forget what was learnt, and keep the histories of the signals.

        Args:
            state: From `init` or from the step before.

        Returns:
            The state to go on from. By default nothing changes.
        """
        return state
