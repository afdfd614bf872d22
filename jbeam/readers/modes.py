"""Read the modes that a modal test or a finite-element program gives."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from jbeam import limits
from jbeam.errors import InputError, listing, warn
from jbeam.readers.arrays import list_variables
from jbeam.readers.columns import Column
from jbeam.readers.spelling import parse_title
from jbeam.readers.tables import read_table
from jbeam.readers.units import Unit, conversion, one_unit, parse_unit, to_si
from jbeam.readers.variables import Variables, own_name

_HERTZ_PER_SI = {"Hz": 1.0, "rad/s": 1 / math.tau}
# A structure's damping above this is more likely to be in percent.
_LARGEST_PLAUSIBLE_RATIO = 0.2
# Each mode takes two states.
_MOST_MODES = limits.MAX_STATES // 2

# A frequency with one of these titles is in hertz unless it says otherwise.
_HERTZ_TITLE = (
    r"((un)?damped )?(natural |nat |modal |resonance |eigen ?)?freq(uency|uencies)?|f ?n?"
)
# A column or a variable plays the role whose pattern matches the words of its title.
_TITLES = {
    "frequency": rf"{_HERTZ_TITLE}|(angular|circular) (natural )?freq(uency)?|(omega|w|ω) ?n?",
    "damping": r"(modal |critical |viscous )?damp(ing)?( ratios?| factor)?|zeta|xi|ζ|ξ",
    "modal mass": r"(modal ?|gen(erali[sz]ed)? ?)?mass(es)?|m ?(modal|gen)",
    "mode number": r"mode( ?(number|no|nr|id|index|#))?|no|nr|n|index|number|#",
    "shapes": r"(mode ?)?shapes?|phi",
}
_OPTIONAL_ROLES = ("modal mass", "mode number")
# Programs export these beside the shapes, and none of them is the name of a point.
_MODAL_PROPERTY = re.compile(
    r"damping|frequency|(modal|effective|generali[sz]ed) ?mass|period|stiffness|eigenvalue|decay"
    r"|participation|loss factor|quality|complexity|phase"
    r"|^(mac|mpc|mpd|mif|q factor|eta|η|mass t|modal [abk]|k modal)$"
)
# These titles may mean the modal mass, but may as well name a point.
_MASS_SYMBOL = re.compile(r"m ?([irn]|eff)?|mu|μ")
# A column in one of these units holds no shape values.
_NO_SHAPE_UNITS = ("kg", "Hz", "rad/s", "N/m", "s")
_COMPLEX = re.compile(r"\(?[\d\s.,eE+\-−]*\d\s*[ij]\)?")


class ModeTable(NamedTuple):
    """Frequencies in hertz (modes,), damping ratios (modes,) and shapes (points, modes).

    The shapes are mass-normalised.
    """

    frequency: np.ndarray
    damping_ratio: np.ndarray
    shapes: np.ndarray
    point_names: tuple[str, ...]


class _Quantity(NamedTuple):
    """One value for each mode, as the file gives it. `place` locates a mode's value."""

    title: str
    units: set[str]
    values: np.ndarray
    place: Callable[[int], str]

    def require(self, holds: np.ndarray, rule: str) -> None:
        """Refuse the first mode for which `holds` is false. `rule` ends the sentence."""
        if not holds.all():
            mode = int(holds.argmin())
            raise InputError(f"{self.place(mode)}: {self.values[mode]:g} {rule}.")


class _Contents(NamedTuple):
    """A file's modes before any unit is converted. A point without a name has None."""

    quantities: dict[str, _Quantity]
    shapes: np.ndarray
    point_names: Sequence[str | None]


def read_modes(
    path: Path,
    frequency_unit: Literal["Hz", "rad/s"] | None = None,
    damping_unit: Literal["ratio", "percent"] | None = None,
) -> ModeTable:
    """Read a table with a row for each mode, or the variables frequency, damping and shapes."""
    variables = list_variables(path)
    contents = _from_table(path) if variables is None else _from_variables(variables)
    quantities, shapes, names = contents
    if shapes.shape[1] > _MOST_MODES:
        raise InputError(
            f"{path}: there are {shapes.shape[1]:,} modes, and the limit is {_MOST_MODES:,}. "
            "Keep the lowest ones."
        )
    frequency = _hertz(path, quantities["frequency"], frequency_unit)
    damping_ratio = _ratio(path, quantities["damping"], damping_unit)
    if parse_title(quantities["frequency"].title).words.startswith("damped"):
        quantities["damping"].require(damping_ratio < 1, "leaves no damped frequency")
        frequency = frequency / np.sqrt(1 - damping_ratio**2)
    if mass := quantities.get("modal mass"):
        where = f"{path}: {mass.title}"
        kilograms = conversion(one_unit(mass.units, where) or "kg", "kg", where)
        mass.require(mass.values > 0, "is no modal mass, which must be positive")
        shapes = shapes / np.sqrt(mass.values * kilograms)
    point_names = tuple(name or str(number) for number, name in enumerate(names, 1))
    return ModeTable(frequency, damping_ratio, shapes, point_names)


def _find_roles(path: Path, titles: list[str], roles: list[str], contents: str) -> dict[str, int]:
    """The index of the title that plays each role. `contents` ends the error if one is missing."""
    words = [_words(title) for title in titles]
    found = {}
    for role in roles:
        indices = [i for i, word in enumerate(words) if re.fullmatch(_TITLES[role], word)]
        if len(indices) > 1:
            raise InputError(
                f"{path}: each of {listing([titles[i] for i in indices])} could be the {role}. "
                "Keep one, and remove or rename the rest."
            )
        if indices:
            found[role] = indices[0]
        elif role not in _OPTIONAL_ROLES:
            raise InputError(f'{path}: nothing is named "{role}". {contents}')
    return found


def _words(title: str) -> str:
    """A title's words. A mass's symbol with a mass's unit, such as m (kg), is the modal mass."""
    words, unit = parse_title(title)
    return "mass" if _MASS_SYMBOL.fullmatch(words) and unit in ("kg", "g", "t", "lb") else words


def _from_table(path: Path) -> _Contents:
    columns = [column for column in read_table(path, _MOST_MODES) if not column.is_row_index()]
    roles = _column_roles(path, columns)
    others = [column for index, column in enumerate(columns) if index not in roles.values()]
    for column in others:
        _check_point(column)
    points = [column for column in others if not column.is_text()]
    if not points:
        raise InputError(f"{path}: there are no shape values. Add a column for each point.")
    roles.pop("mode number", None)
    quantities = {role: _column_quantity(columns[index]) for role, index in roles.items()}
    shapes = np.array([point.numbers() for point in points])
    return _Contents(quantities, shapes, [point.name for point in points])


def _column_roles(path: Path, columns: list[Column]) -> dict[str, int]:
    """Which column plays each role. Without a header, frequency and damping come first."""
    if not columns or columns[0].name is None:
        if len(columns) < 3 or columns[0].counts_rows():
            raise InputError(
                f"{path}: it is unclear what the columns are. "
                'Add a header such as "mode, frequency (Hz), damping (%), tip".'
            )
        return {"frequency": 0, "damping": 1}
    # Only its unit can show that m is a mass, and that may stand in a row of its own.
    titles = [
        f"m ({one.units[0]})" if one.label == "m" and one.units else one.label for one in columns
    ]
    wanted = ["frequency", "damping", "modal mass", "mode number"]
    roles = _find_roles(path, titles, wanted, f"The header has {listing(titles)}.")
    if "mode number" in roles and _has_fractions(numbering := columns[roles["mode number"]]):
        raise InputError(
            f"{path}: {numbering.label} may be the mode's number or a point, "
            "and it has values that are no whole numbers. Rename it if it is a point."
        )
    return roles


def _has_fractions(column: Column) -> bool:
    return any(re.fullmatch(r"[+\-−]?\d*[.,]\d*[1-9]\d*", cell) for cell in column.cells)


def _check_point(column: Column) -> None:
    """Refuse a column that would be misread as a point's shape values, or dropped as notes."""
    where = f"{column.path}: {column.label}"
    words = parse_title(column.label).words
    if column.is_text():
        if any(map(_COMPLEX.fullmatch, column.cells)):
            raise InputError(f"{where} has complex values. Export real (normal) mode shapes.")
        return
    units = {text: unit for text in column.stated_units() if (unit := parse_unit(text))}
    is_mass = re.search(r"\b(mass[ae]?|masa|weight)\b", words) and not re.search(r"\d", words)
    may_be_mass = (is_mass or _MASS_SYMBOL.fullmatch(words)) and (column.numbers() > 0).all()
    has_other_unit = any(unit.si in _NO_SHAPE_UNITS for unit in units.values())
    if _MODAL_PROPERTY.search(words) or has_other_unit:
        raise InputError(
            f"{where} would be read as a point's shape values. Remove the column, or rename it if "
            'it is a point. A modal mass is named "modal mass (kg)".'
        )
    for text in column.stated_units():
        is_root_of_other_mass = re.search("√|sqrt", text) and "kg" not in text
        if is_root_of_other_mass or (text in units and units[text].factor != 1):
            raise InputError(
                f"{where} is marked as {text}, but a shape is taken in 1/√kg, or as a plain ratio "
                "beside its modal mass. Scale the column to that, and remove the mark."
            )
    if may_be_mass:
        warn(
            f"{where} may be a point or the modal mass, and is read as a point. "
            'Name it "modal mass (kg)" if it is the mass.'
        )


def _column_quantity(column: Column) -> _Quantity:
    column = column.with_unit_split_off()
    return _Quantity(column.label, column.stated_units(), column.numbers(), column.place)


def _from_variables(variables: Variables) -> _Contents:
    path = variables.path
    names = list(variables.arrays)
    titles = list(map(own_name, names))
    wanted = ["frequency", "damping", "modal mass", "shapes"]
    roles = _find_roles(path, titles, wanted, variables.contents())
    arrays = {role: variables.read(names[index]) for role, index in roles.items()}
    shapes = arrays.pop("shapes")
    count = arrays["frequency"].size
    _warn_of_masses(variables, count, has_modal_mass="modal mass" in roles)
    if shapes.ndim != 2 or count not in shapes.shape or not shapes.size:
        raise InputError(
            f"{path}: {names[roles['shapes']]} has the shape {shapes.shape}. It needs a row for "
            f"each point and a column for each of the {count} frequencies."
        )
    shapes = shapes if shapes.shape[1] == count else shapes.T
    quantities = {
        role: _array_quantity(path, titles[roles[role]], values, count)
        for role, values in arrays.items()
    }
    return _Contents(quantities, shapes, [None] * len(shapes))


def _warn_of_masses(variables: Variables, modes: int, has_modal_mass: bool) -> None:
    """Warn of a variable that may be the modal mass but is not used, or the other way round."""
    for name, variable in variables.arrays.items():
        where = f"{variables.path}: {name}"
        title = own_name(name).lower()
        size = math.prod(variable.shape)
        if not has_modal_mass and _MASS_SYMBOL.fullmatch(title) and size == modes:
            warn(f"{where} is not used. Name it modal_mass if the shapes need it.")
        if title == "mass" and size < modes:
            warn(
                f"{where} may be the structure's mass or each mode's modal mass, and is "
                "read as the second. Remove it, or name it modal_mass."
            )


def _array_quantity(path: Path, title: str, values: np.ndarray, modes: int) -> _Quantity:
    """A vector with a value for each mode, or one value that all of them share."""
    if values.size not in (1, modes) or values.size != max(values.shape):
        raise InputError(
            f"{path}: {title} has the shape {values.shape}. It needs to be a vector with a "
            "value for each mode."
        )
    units = {parse_title(title).unit} - {""}
    return _Quantity(
        title, units, np.resize(values, modes), lambda mode: f"{path}: {title}, mode {mode + 1}"
    )


def _hertz(path: Path, frequency: _Quantity, given: str | None) -> np.ndarray:
    """The frequencies in hertz. `given` is the unit that the scenario states, if it does."""
    key = "plant.frequency_unit"
    unit = _agreed_unit(path, frequency, given, list(_HERTZ_PER_SI), key)
    if unit is None and not re.fullmatch(_HERTZ_TITLE, parse_title(frequency.title).words):
        raise InputError(
            f'{path}: {frequency.title} may be in hertz or rad/s. Set `{key}` to "Hz" or "rad/s".'
        )
    frequency.require(frequency.values > 0, "is not positive. Leave out rigid-body modes")
    return frequency.values * (unit.factor * _HERTZ_PER_SI[unit.si] if unit else 1)


def _ratio(path: Path, damping: _Quantity, given: str | None) -> np.ndarray:
    """The damping as ratios. `given` is the unit that the scenario states, if it does."""
    key = "plant.damping_unit"
    if not damping.units and re.search("ratio|zeta|ζ", parse_title(damping.title).words):
        damping = damping._replace(units={"ratio"})
    unit = _agreed_unit(path, damping, given, ["ratio", "percent"], key)
    damping.require(damping.values >= 0, "is negative, which makes the mode unstable")
    if unit is None:
        damping.require(
            damping.values <= _LARGEST_PLAUSIBLE_RATIO,
            f'is high for a damping ratio, and may be percent. Set `{key}` to "ratio" or "percent"',
        )
    elif unit.factor == 1 and given is None:
        damping.require(
            damping.values < 1,
            f'is overdamped as a ratio. Name it "damping %", or set `{key}` to "ratio"',
        )
    return damping.values * (unit.factor if unit else 1)


def _agreed_unit(
    path: Path, quantity: _Quantity, given: str | None, known: list[str], key: str
) -> Unit | None:
    """The one unit that the file and the scenario state, or None if neither does."""
    stated = " and ".join(sorted(quantity.units))
    unit = parse_unit(stated)
    kinds = [to_si(name, key).si for name in known]
    if stated and not (unit and unit.si in kinds and unit.factor > 0):
        raise InputError(
            f"{path}: {quantity.title} is marked as {stated}. Give it in one of {', '.join(known)}."
        )
    if stated and given and stated != given:
        raise InputError(
            f'{path}: {quantity.title} is marked as {stated}, but `{key}` is "{given}". '
            "Remove the key, or correct the file."
        )
    return unit or parse_unit(given or "")
