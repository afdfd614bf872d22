"""How a setting declares its range and scale to the tuner, sensitivity and the reference."""

import dataclasses
from typing import Any, Literal

Scale = Literal["log", "linear", "complement", "integer", "sign", "array"]
# Each of these natural sizes may depend on the settings of those before it.
Natural = Literal[
    "given",
    "sample_rate",
    "tone",
    "path_gain",
    "filter_gain",
    "target_gain",
    "control_weight",
    "covariance",
]


@dataclasses.dataclass(frozen=True)
class Setting:
    """A number that can be tuned or differentiated.

    `complement` is the logarithm of 1 − value. `low` and `high` bound the default search. With
    `natural`, they are multiples of a size that the tuner derives from the loop, so that the
    search is the same in any units. `tuned` settings are free unless the user chooses others.
    """

    scale: Scale = "log"
    low: float | None = None
    high: float | None = None
    natural: Natural | None = None
    tuned: bool = False
    fixed: int = 0
    """How many entries at the start of an `array` never move."""
    starts: tuple[float, ...] = ()
    """Usual values, in the terms of `low` and `high`, from which a descent may start."""
    bold_starts: tuple[float, ...] = ()
    """The same for a controller that adapts fast enough to damp the modes. By default `starts`."""
    cautious: int = 0
    """1 or −1 if a larger or a smaller value makes the controller gentler."""
    prior: tuple[float, float] = (1, 1)
    """The beta distribution of where in its range a working value tends to lie."""
    restraining: int = 0
    """1 or −1 if a larger or a smaller value leaves a failing loop less force to do harm with."""

    @property
    def discrete(self) -> bool:
        return self.scale in ("integer", "sign")


def setting(low: float, high: float, scale: Scale = "log", **field_options: Any) -> Any:
    """Declare a tunable field of your own plant, filter, controller or stage.

    Args:
        low: The lowest value that the tuner tries, in the field's own unit.
        high: The highest.
        scale: "log", "linear", "complement" (the logarithm of 1 − value), "integer" or "sign".
        **field_options: Passed to `dataclasses.field`, as `default` is.

    Returns:
        The field, to be given as the attribute's value in the class.
    """
    if not low < high:
        raise ValueError(f"A setting needs low < high, but got {low} and {high}.")
    declared = Setting(scale, low, high, tuned=True)
    return dataclasses.field(metadata={"setting": declared}, **field_options)


def declared_settings(block: Any) -> dict[str, Setting]:
    """The fields of a block that were declared with `setting`."""
    fields = dataclasses.fields(block)
    return {
        field.name: field.metadata["setting"] for field in fields if "setting" in field.metadata
    }
