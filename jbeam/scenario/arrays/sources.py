"""Finds a table's arrays: written out, a variable of its `file`, or a file of their own."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jbeam import limits
from jbeam.errors import InputError
from jbeam.models.caching import cached
from jbeam.readers.arrays import read_variables
from jbeam.readers.variables import Variable, choose, matches, warn
from jbeam.scenario.fields import ARRAY, as_list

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
def _read(path: Path, name: str | None, most: int | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """An array and the labels of its rows. One of over `most` rows is refused before it is read."""
    variables = read_variables(path, most)
    shape, _, labels = variables.arrays[variables.resolve(name)]
    if most and min(shape, default=0) > most:
        raise InputError(f"{path}: the matrix {_too_large(shape[0], most)}")
    return variables.read(name), labels


def _too_large(rows: int, most: int) -> str:
    return (
        f"has {rows:,} rows, past the limit of {most:,}. "
        "Export a reduced model, or a table of its lowest modes."
    )


class Source:
    """The arrays of the table `name`. Plain names are variables of the file at `file_key`."""

    def __init__(self, name: str, table: Any, file_key: str = "file") -> None:
        self.name, self.table, self.file_key = name, table, f"{name}.{file_key}"
        self.file = getattr(table, file_key) and Path(getattr(table, file_key))
        self.labels: dict[str, tuple[str, ...]] = {}
        self._used: dict[str, str] = {}  # the variable that each key was read from

    @functools.cached_property
    def _arrays(self) -> dict[str, Variable]:
        with blaming(self.file_key):
            return _variables(self.file).arrays if self.file else {}

    def find(self, *variables: str) -> str | None:
        """The first of these that the file has: beside the first array that was read, at the top
        level, or as the field of a single struct that is no other model.
        """
        scope, dot, first = next(iter(self._used.values()), "").rpartition(".")
        names = list(self._arrays)
        parts = [name.rpartition(".") for name in names]
        fields = ["" if f"{struct}.{first}" in names else field for struct, _, field in parts]
        for variable in variables:
            found = matches(scope + dot + variable, names) or matches(variable, names)
            if len(found := found or matches(variable, fields)) == 1:
                return names[found[0]]
        return None

    def sibling(self, key: str, letter: str, other: str, alone: bool = False) -> list[str]:
        """What a variable is called if it is named like that of `key`: Dd beside Cd, d beside c."""
        scope, dot, field = self._used.get(key, "").rpartition(".")
        letters = {letter: other, letter.lower(): other.lower()}
        places = [n for n in {0, len(field) - 1} if field[n : n + 1] in letters]
        names = [field[:n] + letters[field[n]] + field[n + 1 :] for n in sorted(places)]
        return [scope + dot + name for name in names if len(name) == 1 or not alone]

    def unused(self, pattern: str, fits: Callable[[tuple[int, ...]], bool]) -> list[str]:
        """The variables of such a name and shape that no key names and that are not zero."""
        named = {
            *self._used.values(),
            *(value for _, value in self.table if isinstance(value, str)),
        }
        return [
            name
            for name, (shape, *_) in self._arrays.items()
            if name not in named and re.fullmatch(pattern, name.rpartition(".")[2])
            if fits((1, 1, *shape)[-2:]) and self._is_nonzero(name)
        ]

    def variable(self, name: str) -> np.ndarray:
        """A variable of the file that no key names."""
        return _read(self.file, name, None)[0]

    def _is_nonzero(self, variable: str) -> bool:
        with contextlib.suppress(InputError):  # An unused variable may hold anything.
            return bool(self.variable(variable).any())
        return False

    def names_a_file(self, key: str) -> bool:
        return ARRAY.matches(getattr(self.table, key))

    def array(self, key: str, default: str | None = None, most: int | None = None) -> np.ndarray:
        """The 2-D array at a key, or the variable `default` if the key is unset."""
        array = self.any_array(key, default, most)
        if array.ndim > 2:
            raise self.misfit(key, array, "be a matrix")
        return array

    def any_array(
        self, key: str, default: str | None = None, most: int | None = None
    ) -> np.ndarray:
        """As `array`, but it may have more than two axes."""
        value = getattr(self.table, key)
        if not is_given(value):
            value = default
        self.labels[key] = ()
        if not isinstance(value, str):
            return np.atleast_2d(np.asarray(value, float))
        if self.names_a_file(key):
            path, variable = Path(value), None
        elif self.file:
            path, variable = self.file, self.find(value) or value
            if value in self._arrays and value != variable:
                warn(
                    f"{self.file} has both {value} and {variable}. {self.name}.{key} takes {value}."
                )
                variable = value
            self._used[key] = variable
        else:
            raise InputError(
                f'{self.name}.{key} = "{value}" names a variable, but there is no file. Set '
                f"{self.file_key}, or give {self.name}.{key} its numbers or a file of its own."
            )
        with blaming(f"{self.name}.{key}"):
            array, self.labels[key] = _read(path, variable, most)
        return array

    def _starts_with_header(self, key: str, array: np.ndarray) -> bool:
        """Whether the first row may be the 0, 1, 2, ... that pandas writes above the columns."""
        is_text = self.names_a_file(key) and ".csv" in getattr(self.table, key).lower()
        return is_text and len(array) > 1 and (array[0] == np.arange(len(array.T))).all()

    def square(self, key: str, most: int) -> np.ndarray:
        array = self.array(key, most=most)
        if len(array) == len(array.T) + 1 and self._starts_with_header(key, array):
            array = array[1:]
        rows = np.arange(len(array))
        if len(array.T) == len(array) + 1 > 2 and {*(array[:, 0] - rows)} in ({0}, {1}):
            array = array[:, 1:] if self.names_a_file(key) else array  # the rows are numbered
        if not array.size or len(array) != len(array.T):
            is_list = len(array.T) in (3, 5) and self.names_a_file(key)
            raise self.misfit(
                key, array, "be square" + ", or be named .mtx if it lists entries" * is_list
            )
        if len(array) > most:
            raise InputError(f"{self.describe(key)} {_too_large(len(array), most)}")
        return array

    def shaped(self, key: str, shape: tuple[int, int], default: str | None = None) -> np.ndarray:
        """A matrix that is zero if it is empty or a single 0."""
        array = self.array(key, default)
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
        found = [name for name in usual if name in self._arrays.keys() - self._used.values()]
        if getattr(self.table, key) is not None or found:
            return self.shaped(key, shape, *found[:1])
        twins = "|".join(re.escape(name.rpartition(".")[2]) for name in usual)
        for name in self.unused(f"{likely}|(?i:{twins})", lambda own: shape in (own, own[::-1])):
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
        """The places from 0 that a key names, or counts from 1. If it is unset, all of them."""
        value = getattr(self.table, key)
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
        return count if self.table.modes is None else self.indices("modes", count, "modes")[0] + 1

    @property
    def subject(self) -> str:
        return f"the {self.name}" + (f" in {self.file}" if self.file else "")

    def describe(self, key: str) -> str:
        if key in self._used:
            return f"{self.name}.{key} ({self._used[key]} in {self.file})"
        return f"{self.name}.{key}" + f" ({getattr(self.table, key)})" * self.names_a_file(key)

    def misfit(self, key: str, array: np.ndarray, rule: str) -> InputError:
        return InputError(
            f"{self.describe(key)} is {' × '.join(map(str, array.shape))}, but must {rule}. "
            "Check that it is the right array, whole and not transposed."
        )
