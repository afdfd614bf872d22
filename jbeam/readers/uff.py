"""The functions in a Universal File Format file: dataset 58, as text or binary."""

import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jbeam import limits
from jbeam.errors import InputError, warn
from jbeam.readers.text import open_file, read_start, too_large

# Each dataset starts with a line that holds -1, and then a line with the dataset's number.
_FILE_START = re.compile(rb"(?:\xef\xbb\xbf)?\s* {4}-1 *[\r\n]+ {1,5}\d+(?:b| *[\r\n])")
_FUNCTION_START = re.compile(rb" {4}-1 *[\r\n]+ {4}58")
_FUNCTION_DATASET = 58
_UNITS_DATASET = 164
# These are the types of a general function, a time response and a frequency response.
_READ_FUNCTIONS = (0, 1, 4)

# A function's header has these two lines, and then eleven records.
_HEADER_LINES = 13
# Record 7 gives the type of the values, their count and whether their axis is even.
_FORM_LINE = 8
# On an uneven axis, each point of real or of complex doubles has so many numbers.
_NUMBERS_A_POINT = {4: 2, 6: 3}
# The standard gives the first of those numbers so many characters.
_FIRST_FIELD = 13
_NUMBER = re.compile(rb"[-+]?\d*\.\d+(?:[eEdD][-+]?\d{1,3})?")

# An axis of one of these types is neither a time nor in hertz.
_AXIS_UNITS = {19: "rpm", 20: "order"}
# Each type of quantity has an SI unit, and powers of length and of force. They differ between a
# motion along an axis and one about it.
_ALONG = {
    2: ("Pa", -2, 1),
    8: ("m", 1, 0),
    9: ("N", 0, 1),
    11: ("m/s", 1, 0),
    12: ("m/s^2", 1, 0),
    13: ("N", 0, 1),
    15: ("Pa", -2, 1),
}
_ABOUT = _ALONG | {
    8: ("rad", 0, 0),
    9: ("N m", 1, 1),
    11: ("rad/s", 0, 0),
    12: ("rad/s^2", 0, 0),
    13: ("N m", 1, 1),
}
# The directions with higher numbers are rotations.
_LAST_TRANSLATION = 3


class Function(NamedTuple):
    """Values against times or frequencies. `points` are the response's and the reference's."""

    name: str
    unit: str
    values: np.ndarray
    axis: np.ndarray
    axis_unit: str
    points: tuple[str, str]


class _UnitSystem(NamedTuple):
    """How many of the file's units make a metre and a newton."""

    length: float
    force: float


def is_uff(path: Path) -> bool:
    """Whether a file starts as a Universal File does."""
    return bool(_FILE_START.match(read_start(path, 512)))


def read_uff(path: Path) -> list[Function]:
    """The time responses and frequency responses. Spectra and coherences are passed over."""
    with open_file(path) as file, tempfile.TemporaryDirectory() as folder:
        content = file.read(limits.MAX_TEXT_BYTES + 1)
        if len(content) > limits.MAX_TEXT_BYTES:
            raise too_large(path, limits.MAX_TEXT_BYTES)
        content = content.rstrip(b"\x1a\0 \r\n")
        if not content.endswith(b"    -1"):
            raise EOFError("its last dataset does not end")
        # pyuff reads only from a plain file, and takes it as UTF-8.
        plain = Path(folder, "plain.uff")
        plain.write_bytes(_standard(content + b"\n"))
        functions = []
        system = None
        for fields in _datasets(plain):
            if fields["type"] == _UNITS_DATASET:
                system = _UnitSystem(fields["length"], fields["force"])
            elif fields["func_type"] in _READ_FUNCTIONS:
                functions.append(_function(path, fields, system))
    if not functions:
        raise InputError(
            f"{path}: there is no time response and no frequency response. Export them as "
            "dataset 58."
        )
    return functions


def _datasets(path: Path) -> list[dict[str, Any]]:
    """The fields of each dataset of functions or of units, as pyuff names them."""
    import pyuff

    opened = pyuff.UFF(str(path))
    if hasattr(opened, "read_datasets"):
        types = opened.get_dataset_types()
        read = opened.read_datasets
    else:  # Older Pythons are offered only a pyuff from before these names.
        types = opened.get_set_types()
        read = opened.read_sets
    wanted = np.isin(types, (_FUNCTION_DATASET, _UNITS_DATASET))
    return [read(int(index)) for index in np.flatnonzero(wanted)]


def _standard(content: bytes) -> bytes:
    """Header lines in a legacy code page become UTF-8, and text values get their usual widths."""
    starts = [found.start() for found in _FUNCTION_START.finditer(content)]
    parts = [content[: starts[0]] if starts else content]
    for start, end in zip(starts, [*starts[1:], len(content)], strict=False):
        *header, body = content[start:end].split(b"\n", _HEADER_LINES)
        parts += [_as_utf8(line) + b"\n" for line in header]
        parts.append(_in_usual_widths(header, body))
    return b"".join(parts)


def _in_usual_widths(header: list[bytes], body: bytes) -> bytes:
    """Some programs write an uneven axis as wide as its doubles, where it should be narrower."""
    first = _NUMBER.search(body)
    if header[1].split()[0] != b"58" or not first or first.end() <= _FIRST_FIELD:
        return body
    kind, _, is_even = map(int, header[_FORM_LINE].split()[:3])
    if is_even or kind not in _NUMBERS_A_POINT:
        return body
    values, end, rest = body.partition(b"\n    -1")
    numbers = [float(text.lower().replace(b"d", b"e")) for text in _NUMBER.findall(values)]
    count = _NUMBERS_A_POINT[kind]
    form = b"%13.5e" + b"%20.12e" * (count - 1)
    points = [form % tuple(row) for row in np.reshape(numbers, (-1, count))]
    # A line has room for two real points, or for one that is complex.
    each = 4 // count
    lines = (b"".join(points[index : index + each]) for index in range(0, len(points), each))
    return b"\n".join(lines) + end + rest


def _as_utf8(line: bytes) -> bytes:
    try:
        return line.decode().encode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace").encode()


def _function(path: Path, fields: dict[str, Any], system: _UnitSystem | None) -> Function:
    """A function from pyuff's fields, which call its two ends "rsp" and "ref"."""

    def text(key: str) -> str:
        return re.sub(r"(?i)^none$", "", str(fields.get(key, "")).strip())

    def point(end: str) -> str:
        entity, node = text(f"{end}_ent_name"), text(f"{end}_node")
        direction = abs(fields[f"{end}_dir"])
        return f"{entity} {node}/{direction}".strip()

    def unit_of(part: str, end: str) -> tuple[str, float]:
        """A unit, and what brings the values to it. The function's own label comes first."""
        known = _ABOUT if abs(fields[f"{end}_dir"]) > _LAST_TRANSLATION else _ALONG
        label = text(f"{part}_axis_units_lab")
        kind = fields.get(f"{part}_spec_data_type")
        if label or system is None or kind not in known:
            return label, 1.0
        name, length, force = known[kind]
        return name, system.length**-length * system.force**-force

    count = fields["num_pts"]
    if len(fields["data"]) < count:
        raise EOFError(f"a dataset has {len(fields['data']):,} of its {count:,} values")
    name = text("id1") or text("rsp_ent_name") or text("ordinate_axis_lab") or point("rsp")
    unit, factor = unit_of("ordinate", "rsp")
    reference_unit, reference_factor = unit_of("orddenom", "ref")
    values = np.asarray(fields["data"][:count]) * factor / reference_factor
    ends = ("rsp", "ref") if np.iscomplexobj(values) else ("rsp",)
    if sum(fields[f"{end}_dir"] < 0 for end in ends) % 2:
        values = -values
        warn(
            f"{path}: {name} was measured in a negative direction, so its sign is changed. If the "
            "controller uses that sensor or actuator as it was mounted, set sensor.gain = -1."
        )
    return Function(
        name,
        f"({unit})/({reference_unit})" if unit and reference_unit else unit,
        values,
        np.asarray(fields["x"][:count]),
        text("abscissa_axis_units_lab") or _AXIS_UNITS.get(fields["abscissa_spec_data_type"], ""),
        (point("rsp"), point("ref")),
    )
