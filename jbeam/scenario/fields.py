"""The types that the scenario's tables are made of."""

import dataclasses
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from jbeam import limits
from jbeam.settings import Setting


@dataclasses.dataclass(frozen=True)
class About:
    """A key's entry in the reference. `symbols` are the paper's names for it."""

    meaning: str
    unit: str = ""
    symbols: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class NamesFile:
    """Marks a key whose text may be a path, which is then relative to the scenario file.

    Unless `always` is set, the text is a path only if it ends like a data file.
    """

    always: bool = True

    def matches(self, value: Any) -> bool:
        endings = (".mat", ".npz", ".npy", ".mtx", ".mm", ".gz", ".csv", ".tsv", ".txt", ".dat")
        return isinstance(value, str) and (self.always or value.lower().endswith(endings))


class Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True
    )


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _plus_or_minus_one(value: int) -> int:
    if abs(value) != 1:
        raise ValueError("must be 1 or -1")
    return value


def _rectangular(rows: list[list[float]]) -> list[list[float]]:
    if len({len(row) for row in rows}) != 1 or not rows[0]:
        raise ValueError("must have rows of one length, none of them empty")
    return rows


def as_list(value: Any) -> list[Any]:
    """The values of a key that takes one value or several."""
    return value if isinstance(value, list) else [value]


Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_whole)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Sign = Annotated[Whole, AfterValidator(_plus_or_minus_one)]
Delay = Annotated[int, Field(ge=0, le=limits.MAX_DELAY), BeforeValidator(_whole)]
Order = Annotated[int, Field(ge=1, le=limits.MAX_ORDER), BeforeValidator(_whole)]
Indices = Count | Annotated[list[Count], Field(min_length=1, max_length=limits.MAX_CHANNELS)]
Frequencies = Positive | Annotated[list[Positive], Field(min_length=1, max_length=limits.MAX_TONES)]
Numbers = Annotated[list[float], Field(min_length=1, max_length=limits.MAX_STATES)]
Rows = Annotated[list[list[float]], Field(min_length=1), AfterValidator(_rectangular)]

FILE = NamesFile()
# A matrix is written out, or named: a variable in the table's `file`, or a file of its own.
ARRAY = NamesFile(always=False)
Matrix = str | Rows
Vector = str | Numbers
PHYSICAL = Setting("log")
