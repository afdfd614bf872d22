"""The named arrays of a file: finding one, and checking it as it is loaded."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jbeam import limits
from jbeam.errors import MOST_LISTED, InputError, listing, warn

if TYPE_CHECKING:
    import scipy.sparse

NOT_NUMBERS = "no array of numbers"
NUMERIC_KINDS = "biufc"
"""The kinds of NumPy dtype that hold numbers."""

Matrix: TypeAlias = "np.ndarray | scipy.sparse.sparray | scipy.sparse.spmatrix"
"""A variable's values as its file stores them, dense or sparse."""


class Variable(NamedTuple):
    """An array whose shape is known before `load` takes memory for it, dense or sparse.

    A matrix that is only a list of entries has `labels`: the degree of freedom of each row.
    """

    shape: tuple[int, ...]
    load: Callable[[], Matrix]
    labels: tuple[str, ...] = ()


class Description(NamedTuple):
    """What a file says of a signal beside its values.

    Attributes:
        label: Its own name, if that is not the variable's.
        unit: As the file spells it.
        axis: The variable that holds its times.
        clock: The time of its first sample and the step, in seconds.
        epoch: The date from which its clock counts, or its own values if they are times.
    """

    label: str = ""
    unit: str = ""
    axis: str = ""
    clock: tuple[float, float] | None = None
    epoch: np.datetime64 | None = None


@dataclass
class Variables:
    """What a file holds, by name.

    Attributes:
        path: The file, for messages.
        arrays: Its arrays of numbers.
        others: For each other entry, a phrase that says what it is.
        elements: The arrays inside struct arrays. Only the reader of records looks at them.
        described: What the file says of a signal. Only the reader of records looks at that too.
        is_table: Whether the arrays are a table's columns, among which that of times is counted.
    """

    path: Path
    arrays: dict[str, Variable] = field(default_factory=dict)
    others: dict[str, str] = field(default_factory=dict)
    elements: dict[str, Variable] = field(default_factory=dict)
    described: dict[str, Description] = field(default_factory=dict)
    is_table: bool = False

    def add(self, name: str, values: np.ndarray) -> None:
        """Add values that are loaded already. Dates and durations become seconds."""
        # A single date, such as that of the measurement, is not the times of any samples.
        if values.dtype.kind in "mM" and values.size > 1:
            first = values.flat[0]
            is_date = values.dtype.kind == "M"
            self.described[name] = Description(unit="s", epoch=first if is_date else None)
            values = (values - first if is_date else values) / np.timedelta64(1, "s")
        if values.dtype.kind in NUMERIC_KINDS:
            self.arrays[name] = Variable(values.shape, lambda: values)
        else:
            self.others[name] = NOT_NUMBERS

    def read(self, name: str | None) -> np.ndarray:
        """The array `name`, or the only one: dense, real, finite and at least 2-D."""
        name = self.resolve(name)
        where = f"{self.path}: {name}"
        shape, load, _ = self.arrays[name]
        check_size(where, shape)
        with blaming_the_file(self.path):
            values = _dense(load())
        _refuse(where, values, ~np.isfinite(values), "Every value must be finite.")
        if np.iscomplexobj(values):
            _refuse(where, values, values.imag != 0, "Every value must be real.")
        return np.ascontiguousarray(values.real, dtype=np.float64)

    def contents(self) -> str:
        """Sentences that say what the file has."""
        others = [f" {name} is {what}." for name, what in self.others.items()]
        arrays = listing(list(self.arrays)) or "no array of numbers"
        return f"The file has {arrays}.{''.join(others[:MOST_LISTED])}"

    def resolve(self, name: str | None) -> str:
        """The name as the file spells it."""
        names = [*self.arrays, *self.others]
        if name is None:
            if len(self.arrays) != 1:
                raise InputError(f"{self.path}: name the array to read. {self.contents()}")
            return names[0]
        found = [names[index] for index in matches(name, names)]
        if len(found) != 1:
            raise InputError(f"{self.path}: there is no variable {name}. {self.contents()}")
        if found[0] in self.others:
            raise InputError(f"{self.path}: {found[0]} is {self.others[found[0]]}.")
        return found[0]


def matches(name: str, names: Sequence[str]) -> list[int]:
    """Where `name` is in `names`: exactly, or failing that in any letter case."""
    exact = [index for index, other in enumerate(names) if other == name]
    return exact or [i for i, other in enumerate(names) if other.casefold() == name.casefold()]


def choose(wanted: str | int, names: Sequence[str], where: str) -> int:
    """The index of what is asked for by name, or by number from 1. `where` starts a message."""
    if isinstance(wanted, str):
        # The unit may be left out, so that "force" finds "Force (N)".
        without_units = [re.sub(r"\s*[(\[].*", "", name) for name in names]
        found = matches(wanted.strip(), names) or matches(wanted.strip(), without_units)
    else:
        found = [wanted - 1] if 1 <= wanted <= len(names) else []
    if len(found) != 1:
        fault = "names several of" if found else "is none of"
        raise InputError(
            f"{where} {fault} {numbered_listing(names)}. Use the number, or the name in quotes."
        )
    if isinstance(wanted, int):
        _check_number_is_no_name(wanted, names, where)
    return found[0]


def _check_number_is_no_name(number: int, names: Sequence[str], where: str) -> None:
    """Object to a number such as 3 if "3" or "node 3" is the name of another than the third."""
    spelling = re.compile(rf"(?i)((?:node|point|dof|pt?|n)[ _]?)?0*{number}(\.0)?")
    namesakes = [name for name in names if spelling.fullmatch(name)]
    counted = names[number - 1]
    if not namesakes or counted in namesakes:
        return
    doubt = (
        f'{where} may mean the one named "{namesakes[0]}", or number {number} from the left, '
        f'which is named "{counted}". Give the name in quotes.'
    )
    if namesakes[0][0].isdigit():
        raise InputError(doubt)
    warn(f"{doubt} The second is taken.")


def own_name(name: str) -> str:
    """A variable's name without the structs or groups around it, as `A` is of `sys.A`."""
    return name.rpartition(".")[2]


def numbered_listing(names: Sequence[str]) -> str:
    """A `listing` that also gives the number by which each name can be chosen."""
    return listing([f"{number} ({name})" for number, name in enumerate(names, 1)])


def check_size(where: str, shape: tuple[int, ...]) -> None:
    """Refuse an array that is past the limit."""
    if math.prod(shape) > limits.MAX_ARRAY_VALUES:
        raise InputError(
            f"{where} has {' × '.join(f'{length:,}' for length in shape)} values, and the limit "
            f"is {limits.MAX_ARRAY_VALUES:,}. Save a reduced model or a shorter recording."
        )


@contextmanager
def blaming_the_file(path: Path) -> Iterator[None]:
    """Report a parser's failure as bad input. Parsers raise all kinds of error on damaged files."""
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"{path}: there is too little memory to read the file.") from error
    except Exception as error:
        raise InputError(
            f"{path}: the file is cut off, corrupt or in a form that is not read "
            f"({str(error).rstrip('.') or type(error).__name__}). Save or copy it again."
        ) from error


def _dense(values: Matrix) -> np.ndarray:
    if hasattr(values, "check_format"):
        # `toarray` trusts the indices, which a damaged file may have out of range.
        values.check_format(full_check=True)
    return np.atleast_2d(values.toarray() if hasattr(values, "toarray") else values)


def _refuse(where: str, values: np.ndarray, is_bad: np.ndarray, rule: str) -> None:
    """Name the first value that `is_bad` marks, if there is one, and the rule that it breaks."""
    if is_bad.any():
        index = np.unravel_index(is_bad.argmax(), is_bad.shape)
        place = f"row {index[0] + 1}, column {index[1] + 1}"
        pages = "".join(f", page {page + 1}" for page in index[2:])
        value = str(values[index]).replace("nan", "NaN")
        raise InputError(f"{where} has {value} at {place}{pages}. {rule}")
