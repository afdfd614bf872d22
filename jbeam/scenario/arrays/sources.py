"""Finds a table's arrays: written out, a variable of its `file`, or a file of their own."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jbeam import limits
from jbeam.errors import InputError, warn
from jbeam.models.caching import cached
from jbeam.readers.arrays import read_variables
from jbeam.readers.variables import Variable, choose, matches
from jbeam.scenario.fields import ARRAY, as_list

Keys = Iterable[tuple[str, object]]
"""A table of any class. Iterating over it gives its keys with their values."""

# A list of a sparse matrix's entries has so many columns: rows and columns are numbers, or each a
# node and a direction.
_ENTRY_LIST_COLUMNS = (3, 5)

_variables = cached(read_variables)


@contextlib.contextmanager
def blaming(key: str) -> Iterator[None]:
    """Name the scenario's key in a reader's error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def is_given(value: object) -> bool:
    """Whether a key holds or names an array. The plain number 0 is one."""
    return value not in (None, "")


@cached
def _read(
    path: Path, name: str | None, most_rows: int | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """An array and the labels of its rows. One with too many rows is refused before it is read."""
    variables = read_variables(path, most_rows)
    variable = variables.arrays[variables.resolve(name)]
    if most_rows and min(variable.shape, default=0) > most_rows:
        raise InputError(f"{path}: the matrix {_too_large(variable.shape[0], most_rows)}")
    return variables.read(name), variable.labels


def _too_large(rows: int, most: int) -> str:
    return (
        f"has {rows:,} rows, past the limit of {most:,}. "
        "Export a reduced model, or a table of its lowest modes."
    )


def field_of(variable: str) -> str:
    """A variable's name without those of the structs around it."""
    return _split(variable)[1]


def _split(variable: str) -> tuple[str, str]:
    """The structs around a variable, with their last dot, and its own name: "sys." and "A"."""
    structs, dot, field = variable.rpartition(".")
    return structs + dot, field


class Source:
    """The arrays of one table. It remembers what it has read, and so can tell what was not used.

    Attributes:
        name: The table's name in a scenario, such as "plant".
        file: The file whose variables the table names, if it has one.
        file_key: The dotted key that names that file.
        labels: For each key that was read, the labels of its rows. Only lists of entries have any.
    """

    def __init__(self, name: str, table: Keys, file_key: str = "file") -> None:
        self._values: dict[str, Any] = dict(table)
        self._variable_of: dict[str, str] = {}
        self.name = name
        self.file = Path(self._values[file_key]) if self._values[file_key] else None
        self.file_key = f"{name}.{file_key}"
        self.labels: dict[str, tuple[str, ...]] = {}

    @functools.cached_property
    def _arrays(self) -> dict[str, Variable]:
        with blaming(self.file_key):
            return _variables(self.file).arrays if self.file else {}

    def find(self, *variables: str) -> str | None:
        """The full name of the first of these variables that the file has.

        It is looked for beside the first array that was read, then at the top level, and then
        among the fields of structs. A struct with its own copy of that first array is another
        model, and is passed over.
        """
        first_read = next(iter(self._variable_of.values()), "")
        scope, first_field = _split(first_read)
        names = list(self._arrays)
        fields = [
            "" if f"{struct}.{first_field}" in names else field
            for struct, _, field in (name.rpartition(".") for name in names)
        ]
        for variable in variables:
            found = (
                matches(scope + variable, names)
                or matches(variable, names)
                or matches(variable, fields)
            )
            if len(found) == 1:
                return names[found[0]]
        return None

    def siblings(self, key: str, letter: str, other: str) -> list[str]:
        """Guess a variable's name from that of a key's variable: Dd beside Cd, and d beside c.

        Args:
            key: A key that has been read.
            letter: The capital that may begin or end the name of its variable, in either case.
            other: The capital that takes its place.

        Returns:
            The full names, which the file need not have.
        """
        scope, field = _split(self._variable_of.get(key, ""))
        swaps = {letter: other, letter.lower(): other.lower()}
        ends = sorted({0, len(field) - 1}) if field else []
        return [
            scope + field[:end] + swaps[field[end]] + field[end + 1 :]
            for end in ends
            if field[end] in swaps
        ]

    def unused(self, pattern: str, fits: Callable[[tuple[int, ...]], bool]) -> list[str]:
        """List the variables that no key names, and that are not zero.

        Args:
            pattern: A regular expression for their names, without any struct's.
            fits: Whether a shape is of interest. It gets the last two axes, padded with ones.

        Returns:
            Their full names.
        """
        texts = [value for value in self._values.values() if isinstance(value, str)]
        named = {*self._variable_of.values(), *texts}
        return [
            name
            for name, variable in self._arrays.items()
            if name not in named and re.fullmatch(pattern, field_of(name))
            if fits((1, 1, *variable.shape)[-2:]) and self._is_nonzero(name)
        ]

    def variable(self, name: str) -> np.ndarray:
        """A variable of the file that no key names."""
        return _read(self.file, name, None)[0]

    def _is_nonzero(self, variable: str) -> bool:
        with contextlib.suppress(InputError):  # An unused variable may hold anything.
            return bool(self.variable(variable).any())
        return False

    def names_a_file(self, key: str) -> bool:
        return ARRAY.matches(self._values[key])

    def matrix(
        self, key: str, default: str | None = None, most_rows: int | None = None
    ) -> np.ndarray:
        """The 2-D array at a key, or the variable `default` if the key is unset."""
        array = self.array(key, default, most_rows)
        if array.ndim > 2:
            raise self.misfit(key, array, "be a matrix")
        return array

    def array(
        self, key: str, default: str | None = None, most_rows: int | None = None
    ) -> np.ndarray:
        """As `matrix`, but it may have more than two axes."""
        value = self._values[key] if is_given(self._values[key]) else default
        self.labels[key] = ()
        if not isinstance(value, str):
            return np.atleast_2d(np.asarray(value, float))
        if self.names_a_file(key):
            path, variable = Path(value), None
        elif self.file:
            path, variable = self.file, self._full_name(key, value)
            self._variable_of[key] = variable
        else:
            raise InputError(
                f'{self.name}.{key} = "{value}" names a variable, but there is no file. Set '
                f"{self.file_key}, or give {self.name}.{key} its numbers or a file of its own."
            )
        with blaming(f"{self.name}.{key}"):
            array, self.labels[key] = _read(path, variable, most_rows)
        return array

    def _full_name(self, key: str, given: str) -> str:
        """The variable that a key means. One with exactly the given name comes before any other."""
        found = self.find(given) or given
        if given in self._arrays and given != found:
            warn(f"{self.file} has both {given} and {found}. {self.name}.{key} takes {given}.")
            return given
        return found

    def _starts_with_header(self, key: str, array: np.ndarray) -> bool:
        """Whether the first row may be the 0, 1, 2, ... that pandas writes above the columns."""
        is_text = self.names_a_file(key) and ".csv" in self._values[key].lower()
        return is_text and len(array) > 1 and (array[0] == np.arange(array.shape[1])).all()

    def _numbers_its_rows(self, key: str, array: np.ndarray) -> bool:
        """Whether the first column of a file counts the rows, from 0 or from 1."""
        offsets = set(array[:, 0] - np.arange(len(array)))
        return self.names_a_file(key) and offsets in ({0}, {1})

    def square(self, key: str, most_rows: int) -> np.ndarray:
        """A square matrix, without any header row or column of row numbers."""
        array = self.matrix(key, most_rows=most_rows)
        if len(array) == array.shape[1] + 1 and self._starts_with_header(key, array):
            array = array[1:]
        if array.shape[1] == len(array) + 1 > 2 and self._numbers_its_rows(key, array):
            array = array[:, 1:]
        rows, columns = array.shape
        if not array.size or rows != columns:
            rule = "be square"
            if columns in _ENTRY_LIST_COLUMNS and self.names_a_file(key):
                rule += ", or be named .mtx if it lists entries"
            raise self.misfit(key, array, rule)
        if rows > most_rows:
            raise InputError(f"{self.describe(key)} {_too_large(rows, most_rows)}")
        return array

    def shaped(self, key: str, shape: tuple[int, int], default: str | None = None) -> np.ndarray:
        """A matrix of this shape. A vector may be turned, and an empty one or a 0 is all zeros."""
        array = self.matrix(key, default)
        if array.shape == (shape[0] + 1, shape[1]) and self._starts_with_header(key, array):
            array = array[1:]
        if array.size <= 1 and not array.any():
            return np.zeros(shape)
        if array.shape != shape and not (1 in shape and array.T.shape == shape):
            raise self.misfit(key, array, f"be {shape[0]} × {shape[1]} to fit the other matrices")
        return array.reshape(shape)

    def optional(
        self, key: str, shape: tuple[int, int], usual: list[str], likely: str
    ) -> np.ndarray:
        """As `shaped`. If the key is unset, the variable of the first `usual` name, or zero.

        A variable that fits, and whose name matches `likely`, is not passed over in silence.
        """
        unread = self._arrays.keys() - self._variable_of.values()
        default = next((name for name in usual if name in unread), None)
        if self._values[key] is not None or default is not None:
            return self.shaped(key, shape, default)
        usual_fields = "|".join(re.escape(field_of(name)) for name in usual)
        pattern = f"{likely}|(?i:{usual_fields})"
        for name in self.unused(pattern, lambda own: shape in (own, own[::-1])):
            doubt = (
                f"{self.file} has a variable {name}, which may be {self.name}.{key} or something "
                f'else. Set {self.name}.{key} = "{name}" to use it, or to [[0]] to leave it out.'
            )
            if matches(name, usual):
                raise InputError(doubt)
            warn(f"{doubt} It is left out now.")
        return np.zeros(shape)

    def indices(
        self, key: str, count: int, things: str, names: Sequence[str] | None = None
    ) -> list[int]:
        """Find the inputs, outputs or points that a key gives by name, or by number from 1.

        Args:
            key: The key. If it is unset, all of them are chosen.
            count: How many there are to choose from.
            things: What messages call them.
            names: The name of each, if they have any.

        Returns:
            Their indices, from 0.
        """
        value = self._values[key]
        where = f"{self.name}.{key} = {value!r}"
        if value is None:
            if count > limits.MAX_CHANNELS:
                raise InputError(
                    f"{self.subject} has {count} {things}, past the limit of "
                    f"{limits.MAX_CHANNELS}. Choose among them with {self.name}.{key}."
                )
            return list(range(count))
        if names and len(names) != count:
            raise InputError(
                f"{self.subject} has {count} {things}, but {len(names)} names for them."
            )
        if names:
            return [choose(one, names, f"In {self.subject}, {where}") for one in as_list(value)]
        if any(isinstance(one, str) or one > count for one in as_list(value)):
            raise InputError(
                f"{where} is out of range: {self.subject} has {count} {things}, known only by "
                f"number. Use 1 to {count}."
            )
        return [number - 1 for number in as_list(value)]

    def kept_modes(self, count: int) -> int:
        """How many of `count` modes the key `modes` keeps."""
        if self._values["modes"] is None:
            return count
        (highest,) = self.indices("modes", count, "modes")
        return highest + 1

    @property
    def subject(self) -> str:
        """What messages call the whole model."""
        return f"the {self.name} in {self.file}" if self.file else f"the {self.name}"

    def describe(self, key: str) -> str:
        """What messages call a key's array: the dotted key, and where it was read from."""
        if key in self._variable_of:
            return f"{self.name}.{key} ({self._variable_of[key]} in {self.file})"
        if self.names_a_file(key):
            return f"{self.name}.{key} ({self._values[key]})"
        return f"{self.name}.{key}"

    def misfit(self, key: str, array: np.ndarray, rule: str) -> InputError:
        """The error for an array of the wrong shape. `rule` follows the word "must"."""
        return InputError(
            f"{self.describe(key)} is {' × '.join(map(str, array.shape))}, but must {rule}. "
            "Check that it is the right array, whole and not transposed."
        )
