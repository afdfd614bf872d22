"""The base classes of the scenario's tables, and the types and markers of their keys."""

import dataclasses
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, Protocol, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field
from pydantic.fields import FieldInfo

from jbeam import limits
from jbeam.errors import InputError
from jbeam.settings import Setting

T = TypeVar("T")

# A block has room for at least this delay, in samples.
_LEAST_DELAY_CAPACITY = 32
_DATA_ENDINGS = (
    *(".mat", ".npz", ".npy", ".mtx", ".mm", ".xlsx"),
    *(".csv", ".tsv", ".txt", ".dat", ".asc", ".prn", ".gz", ".bz2", ".xz", ".zip"),
)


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

    def matches(self, value: object) -> bool:
        return isinstance(value, str) and (self.always or value.lower().endswith(_DATA_ENDINGS))


class Timing(Protocol):
    """The keys outside any table that a table's checks compare their times with, in seconds."""

    sample_time: float
    duration: float


class Table(BaseModel):
    """A table of a scenario. Each field is a key, and iterating gives the keys with their values.

    A method's `scenario` is the `Schema` with all the tables. That class imports every table, so
    none can name its type. A subclass states what it reads of it as a protocol, such as `Timing`.
    """

    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True
    )

    def files(self) -> list[Path]:
        """The files that this table names."""
        fields = type(self).model_fields
        return [
            Path(value)
            for key, value in self
            if (names_file := marker(fields.get(key), NamesFile)) and names_file.matches(value)
        ]

    def problems(self, scenario: Any) -> Iterable[str]:
        """Why this table cannot run beside the scenario's other tables. It needs no file or JAX."""
        return ()

    def doubts(self, scenario: Any) -> Iterable[str]:
        """What is valid, but probably not meant."""
        return ()

    def mirror(self, block: type[T], **changes: object) -> T:
        """Make a block whose fields take the values of this table's keys of the same names.

        Args:
            block: Its class.
            **changes: Values for further fields, or in the place of a key's own.

        Returns:
            The block. Its numbers are arrays, except in the static fields that give its sizes.
        """
        import numpy as np

        values = dict(self) | changes
        arguments = {}
        for field in dataclasses.fields(block):  # type: ignore[arg-type]
            if field.name in values:
                value = values[field.name]
                is_leaf = isinstance(value, int | float | list) and not field.metadata.get("static")
                arguments[field.name] = np.asarray(value) if is_leaf else value
        return block(**arguments)


class Context(NamedTuple):
    """What a table may know when it builds its block. The plant's is built first, with no sizes."""

    tables: Any
    """The whole `Schema`, whose type `Table` explains."""
    inputs: int = 0
    """The number of actuators."""
    outputs: int = 0
    """The number of sensors."""

    @property
    def sample_time(self) -> float:
        return self.tables.sample_time


KINDS: dict[str, dict[str, type["KindTable"]]] = {}
"""For each table of a scenario that has kinds, the class of each kind."""


class KindTable(Table):
    """One kind of block. Defining a subclass with a `kind` is all that it takes to add a kind."""

    section: ClassVar[str]
    """The name of the table in a scenario file."""

    @classmethod
    def __pydantic_init_subclass__(cls, **options: object) -> None:
        if field := cls.model_fields.get("kind"):
            KINDS.setdefault(cls.section, {})[get_args(field.annotation)[0]] = cls

    def build(self, context: Context) -> Any:
        """The block. Import it in here, so that validation does not import JAX."""
        raise NotImplementedError


def marker(field: FieldInfo | None, kind: type[T]) -> T | None:
    """The `About`, `Setting` or `NamesFile` in a key's declaration, if it has one."""
    if field is None:
        return None
    return next((item for item in field.metadata if isinstance(item, kind)), None)


def delay_capacity(delay: int) -> int:
    """Room for the delay, in few enough sizes that one program serves a sweep."""
    return max(_LEAST_DELAY_CAPACITY, 2 ** math.ceil(math.log2(max(delay, 1))))


def check_taps(key: str, taps: list[float] | list[list[list[float]]], context: Context) -> None:
    """Refuse `Taps` that do not fit the numbers of sensors and actuators."""
    shapes = {(len(tap), len(tap[0])) if isinstance(tap, list) else (1, 1) for tap in taps}
    if shapes != {(context.outputs, context.inputs)}:
        raise InputError(
            f"{key} needs, for each lag, a matrix of {context.outputs} row(s), one a sensor, and "
            f"{context.inputs} column(s), one an actuator. Correct it, or remove it."
        )


def _whole(value: object) -> object:
    """Let 3.0 pass for 3, which strict validation would refuse."""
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


def listed(value: Any) -> list[Any] | None:
    """`as_list`, for a key that may be unset."""
    return None if value is None else as_list(value)


def flattened(value: float | list[float] | list[list[float]]) -> list[float]:
    """The numbers of a key that takes one, a list of them or rows."""
    return [number for row in as_list(value) for number in as_list(row)]


def as_rows(value: list[Any]) -> list[list[float]]:
    """The rows of a key that takes one list of numbers or several."""
    return value if isinstance(value[0], list) else [value]


Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_whole)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Sign = Annotated[Whole, AfterValidator(_plus_or_minus_one)]
Delay = Annotated[int, Field(ge=0, le=limits.MAX_DELAY), BeforeValidator(_whole)]
Order = Annotated[int, Field(ge=1, le=limits.MAX_ORDER), BeforeValidator(_whole)]
FOR_EACH_CHANNEL = Field(min_length=1, max_length=limits.MAX_CHANNELS)
Indices = Count | Annotated[list[Count], FOR_EACH_CHANNEL]
# One value for all channels, or one for each.
Sizes = Positive | Annotated[list[Positive], FOR_EACH_CHANNEL]
Frequencies = Positive | Annotated[list[Positive], Field(min_length=1, max_length=limits.MAX_TONES)]
Numbers = Annotated[list[float], Field(min_length=1, max_length=limits.MAX_STATES)]
Rows = Annotated[list[list[float]], Field(min_length=1), AfterValidator(_rectangular)]

# Numbers for one channel, or a matrix for each lag with a row for each sensor.
Taps = Numbers | Annotated[list[Rows], Field(min_length=1, max_length=limits.MAX_DELAY)]

FILE = NamesFile()
# A matrix is written out, or named: a variable in the table's `file`, or a file of its own.
ARRAY = NamesFile(always=False)
Matrix = str | Rows | Numbers | float
Vector = str | Numbers

Column = Annotated[
    Count | str | None, About("The recording's column, channel or variable, if it has several.")
]
RecordingSampleTime = Annotated[
    Positive | None, About("The recording's sample time, if the file does not give it.", "s")
]

# A property of the rig can be differentiated, but has no range for the tuner.
PHYSICAL = Setting("log")
