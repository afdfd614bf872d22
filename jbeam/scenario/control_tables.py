"""What every `[controller]` table answers, and every `[target]` table of RCAC."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple

from pydantic import Field

from jbeam import limits
from jbeam.scenario.fields import (
    About,
    Count,
    Delay,
    KindTable,
    NonNegative,
    Sign,
    Taps,
)
from jbeam.settings import Setting

if TYPE_CHECKING:
    from jbeam.blocks.controllers.base import AbstractController
    from jbeam.loop.loop import Loop

Start = Annotated[NonNegative, About("When the controller is switched on.", "s")]
# A long delay mostly repeats the phase of a short one, and does worse.
TunedDelay = Annotated[Delay, Setting("integer", 0, 24, tuned=True, prior=(0.5, 1))]
TunedSign = Annotated[Sign, Setting("sign", -1, 1, tuned=True)]


Model = Annotated[
    Taps | None,
    About(
        "The pulse response from u to the measurement that it was designed on, from k = 0. "
        "`tune` writes it. By default the scenario's plant gives it."
    ),
]
ModelTaps = Annotated[Count, Field(le=limits.MAX_DELAY)]


class TargetTable(KindTable):
    """The base of RCAC's target models. Its `build` gives an `AbstractTargetDesign`."""

    section: ClassVar[str] = "target"
    needs_model: ClassVar[bool] = False
    """Whether it is made from `controller.model`, which the plant gives by default."""
    ranges: ClassVar[dict[str, Setting]] = {}
    """Where the tuner looks for other tables' keys with this target, if not in their own ranges."""
    can_learn: ClassVar[bool] = False
    """Whether it takes its pulse response from a `[learning]` table's stage."""
    replaces: ClassVar[tuple[str, ...]] = ()
    """The dotted keys of other tables that its own keys take the place of."""

    def implied(self, scenario: Any) -> dict[str, object]:
        """The dotted values that it needs in other tables, where the scenario has none."""
        return {}


class Redesign(NamedTuple):
    """What a controller changes for imperfect rigs, before its settings are searched.

    Attributes:
        values: The new values, by dotted key.
        sizes: For each key that sizes the controller, the values that are worth a look.
        kept: The keys that are not to be tuned, because no rig of the search shows their worth.
        freed: The keys that are to be tuned, although by default they are not.
        is_due: Whether the given settings lack a safeguard, so that they need this design however
            well they score.
    """

    values: dict[str, object]
    sizes: dict[str, list[int]]
    kept: tuple[str, ...] = ()
    freed: tuple[str, ...] = ()
    is_due: bool = False


class ControllerTable(KindTable):
    """The base of the control laws. Its `build` gives an `AbstractController`.

    A method's `scenario` is all of the scenario's tables. `Table` says why it has no type here.
    """

    section: ClassVar[str] = "controller"
    takes_target: ClassVar[bool] = False
    """Whether it uses the `[target]` table. Otherwise that table has no effect."""
    needs_model: ClassVar[bool] = False
    """Whether it always needs its key `model`, so that a saved design must hold that key."""
    chosen_keys: ClassVar[tuple[str, ...]] = ()
    """The keys whose values its block's `discrete_choices` offers to the tuner."""
    scales_with_filter: ClassVar[bool] = True
    """Whether the ranges of its settings still hold when the tuner moves a built-in filter."""

    def model_samples(self) -> int:
        """The length of its key `model`, the pulse response that it may be designed on."""
        return 0

    def idle_keys(self, scenario: Any) -> tuple[str, ...]:
        """The dotted keys that have no effect with this controller, and so are not tuned."""
        return ()

    def searched(self, key: str, setting: Setting, scenario: Any) -> Setting:
        """The declaration of a dotted key, with the range that the tuner is to search here."""
        return setting

    def unset_value(self, key: str, block: "AbstractController") -> list[float] | None:
        """The numbers that a dotted key stands for while it is unset, if it is a list."""
        return None

    def redesign(
        self, scenario: Any, loop: "Loop", fixed: Collection[str], fade_within: float | None
    ) -> Redesign:
        """Choose the design that a robust tuning starts from.

        Args:
            scenario: All the tables.
            loop: Their loop.
            fixed: The dotted keys that must stay as they are.
            fade_within: The seconds that a gentle start may take, or None if none is wanted.

        Returns:
            The changes. By default there are none.
        """
        return Redesign({}, {})

    def doubts_on_a_rig(self) -> Iterator[str]:
        """The warnings for `export`, about harm that no simulation is long enough to show."""
        return iter(())

    def at_rest(self) -> dict[str, object]:
        """The dotted values that replace it by a controller which does nothing."""
        start = getattr(self, "start", None)
        return {"controller.kind": "linear", "controller.d": [[0.0]], "controller.start": start}
