"""The functions in a Universal File Format file: dataset 58, as text or binary."""

import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jbeam import limits
from jbeam.errors import InputError
from jbeam.readers.text import open_file, read_start

_START = re.compile(rb"(?:\xef\xbb\xbf)?\s* {4}-1 *[\r\n]+ {1,5}\d+(?:b| *[\r\n])")
_DELIMITER = re.compile(rb" {4}-1 *[\r\n]+ {4}58")
_FUNCTION_DATASET = 58
_HEADER_LINES = 13
_GENERAL, _TIME_RESPONSE, _FREQUENCY_RESPONSE = 0, 1, 4


class Function(NamedTuple):
    """Values against times or frequencies. `points` are the response's and the reference's."""

    name: str
    unit: str
    values: np.ndarray
    axis: np.ndarray
    axis_unit: str
    points: tuple[str, str]


def is_uff(path: Path) -> bool:
    return bool(_START.match(read_start(path, 512)))


def read_uff(path: Path) -> list[Function]:
    """The time responses and frequency responses. Spectra and coherences are passed over."""
    with open_file(path) as file, tempfile.TemporaryDirectory() as folder:
        content = file.read(limits.MAX_TEXT_BYTES + 1)
        if len(content) > limits.MAX_TEXT_BYTES:
            raise InputError(
                f"{path}: the file is larger than the limit of {limits.MAX_TEXT_BYTES:,} bytes."
            )
        if not content.rstrip(b"\x1a\0 \r\n").endswith(b"    -1"):
            raise EOFError("its last dataset does not end")
        # pyuff reads only from a plain file, and takes it as UTF-8.
        plain = Path(folder, "plain.uff")
        plain.write_bytes(_headers_as_utf8(content.rstrip(b"\x1a\0 \r\n") + b"\n"))
        sets = _function_datasets(plain)
        kinds = (_GENERAL, _TIME_RESPONSE, _FREQUENCY_RESPONSE)
        functions = [_function(one) for one in sets if one["func_type"] in kinds]
    if not functions:
        raise InputError(
            f"{path}: there is no time response and no frequency response. Export them as "
            "dataset 58."
        )
    return functions


def _function_datasets(path: Path) -> list[dict[str, Any]]:
    import pyuff

    opened = pyuff.UFF(str(path))
    if hasattr(opened, "read_datasets"):
        types, read = opened.get_dataset_types(), opened.read_datasets
    else:  # Older Pythons are offered only a pyuff from before these names.
        types, read = opened.get_set_types(), opened.read_sets
    return [read(int(index)) for index in np.flatnonzero(types == _FUNCTION_DATASET)]


def _headers_as_utf8(content: bytes) -> bytes:
    """Header lines in a legacy code page become UTF-8. The values after them may be binary."""
    starts = [found.start() for found in _DELIMITER.finditer(content)]
    parts = [content[: starts[0]] if starts else content]
    for start, end in zip(starts, [*starts[1:], len(content)], strict=False):
        *header, body = content[start:end].split(b"\n", _HEADER_LINES)
        parts += [_as_utf8(line) + b"\n" for line in header] + [body]
    return b"".join(parts)


def _as_utf8(line: bytes) -> bytes:
    try:
        return line.decode().encode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace").encode()


def _function(fields: dict[str, Any]) -> Function:
    def text(key: str) -> str:
        return re.sub(r"(?i)^none$", "", str(fields.get(key, "")).strip())

    def point(end: str) -> str:
        return f"{text(f'{end}_ent_name')} {text(f'{end}_node')}/{text(f'{end}_dir')}".strip()

    count = fields["num_pts"]
    if len(fields["data"]) < count:
        raise EOFError(f"a dataset has {len(fields['data']):,} of its {count:,} values")
    name = text("id1") or text("rsp_ent_name") or text("ordinate_axis_lab") or point("rsp")
    unit, below = text("ordinate_axis_units_lab"), text("orddenom_axis_units_lab")
    return Function(
        name,
        f"({unit})/({below})" if unit and below else unit,
        np.asarray(fields["data"][:count]),
        np.asarray(fields["x"][:count]),
        text("abscissa_axis_units_lab"),
        (point("rsp"), point("ref")),
    )
