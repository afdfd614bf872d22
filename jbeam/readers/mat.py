"""List the variables of MATLAB's MAT files, versions 4 to 7.3.

The tags of versions 5 to 7 are walked here, so that SciPy is given only sound variables. Its
`whosmat` fails on a file that holds an object and passes one that is cut off, and its `loadmat`
crashes the interpreter on an element of an unknown type.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from jbeam import limits
from jbeam.errors import InputError, import_extra
from jbeam.readers.text import open_file
from jbeam.readers.variables import NUMERIC_KINDS, Description, Matrix, Variable, Variables

if TYPE_CHECKING:
    import h5py

_NOT_NUMBERS = "text, a cell array or a struct array, not an array of numbers"
_OBJECT = (
    "a MATLAB object, which only MATLAB can read. Save its arrays instead, for a system "
    "with [A,B,C,D] = ssdata(sys) or [num,den] = tfdata(sys,'v')"
)

# dSPACE and Simulink keep a signal's values, its name and its unit in these fields of a struct.
_VALUE_FIELDS = ("Data", "values")
_LABEL_FIELDS = ("Name", "label")
_UNIT_FIELDS = ("Unit", "Units")

# Versions 5 to 7 number their classes.
_STRUCT_CLASS = 2
_OBJECT_CLASS = 3
# These are sparse, double, single and the integers.
_NUMERIC_CLASSES = range(5, 16)
# An object of a `classdef` class has no shape in its header.
_OPAQUE_CLASS = 17

# Each element of such a file starts with a tag, which gives its type and its length.
_MATRIX_TYPE = 14
_COMPRESSED_TYPE = 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_FILE_HEADER_BYTES = 128
# This is ample for a variable's flags, shape and name.
_VARIABLE_HEADER_BYTES = 4096
_TAG_BYTES = 8

# Version 7.3 names its classes.
_NUMERIC_CLASS_NAMES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def mat_variables(path: Path) -> Variables:
    """The variables of a MAT file. The field `A` of a struct `sys` is named `sys.A`."""
    variables = Variables(path)
    with open_file(path) as file:
        major_version, _ = scipy.io.matlab.matfile_version(file)
    # SciPy numbers the three layouts from 0.
    add_variables = (_add_version_4, _add_version_5, _add_version_73)[major_version]
    add_variables(variables)
    return variables


def _load_version_4(path: Path, name: str) -> Matrix:
    with open_file(path) as file:
        return scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]


def _add_version_4(variables: Variables) -> None:
    with open_file(variables.path) as file:
        for name, shape, kind in scipy.io.whosmat(file):
            if kind == "char":
                variables.others[name] = _NOT_NUMBERS
            else:
                load = partial(_load_version_4, variables.path, name)
                variables.arrays[name] = Variable(tuple(map(int, shape)), load)


class _Header(NamedTuple):
    """What a variable is, and which bytes of the file it takes."""

    name: str
    array_class: int
    shape: tuple[int, ...]
    unpacked_bytes: int
    start: int
    end: int


def _headers(path: Path) -> Iterator[_Header]:
    """The header of each variable, without reading its values."""
    with open_file(path) as file:
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
        order = _byte_order(file.read(_FILE_HEADER_BYTES))
        while tag := file.read(_TAG_BYTES):
            element_type, length = struct.unpack(f"{order}II", tag)
            start = file.tell() - _TAG_BYTES
            end = file.tell() + length
            if end > size:
                raise EOFError("it ends inside a variable")
            head = file.read(min(length, _VARIABLE_HEADER_BYTES))
            if element_type == _COMPRESSED_TYPE:
                head = zlib.decompressobj().decompress(head, _VARIABLE_HEADER_BYTES)
                _, length = struct.unpack_from(f"{order}II", head)
                head = head[_TAG_BYTES:]
            flags, *rest = (bytes(data) for _, data in _elements(memoryview(head), order))
            array_class = struct.unpack_from(f"{order}I", flags)[0] & 0xFF
            sizes, name = (b"", rest[0]) if array_class == _OPAQUE_CLASS else rest[:2]
            shape = tuple(np.frombuffer(sizes, f"{order}u4").tolist())
            yield _Header(name.decode("latin-1"), array_class, shape, length, start, end)
            file.seek(end)


def _load_version_5(path: Path, header: _Header) -> Matrix:
    """One variable, as `scipy.io.loadmat` gives it."""
    with open_file(path) as file:
        file_header = file.read(_FILE_HEADER_BYTES)
        file.seek(header.start)
        content = file.read(header.end - header.start)
    order = _byte_order(file_header)
    element_type, packed = next(_elements(memoryview(content), order))
    if element_type == _COMPRESSED_TYPE:
        unpacker = zlib.decompressobj()
        content = unpacker.decompress(packed, header.unpacked_bytes + 2 * _TAG_BYTES)
        if not unpacker.eof:  # The checksum comes last, so it has not been tested.
            raise ValueError(f"{header.name} does not unpack to its stated size")
    _check_types(memoryview(content), order)
    return scipy.io.loadmat(io.BytesIO(file_header + content), spmatrix=False)[header.name]


def _byte_order(file_header: bytes) -> str:
    return "<" if file_header.endswith(b"IM") else ">"


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each element. Every element is padded to whole tags."""
    while len(data) >= _TAG_BYTES:
        element_type, length = struct.unpack_from(f"{order}II", data)
        if short_length := element_type >> 16:  # Up to four bytes are kept inside the tag.
            yield element_type & 0xFFFF, data[4 : 4 + short_length]
            data = data[_TAG_BYTES:]
        else:
            yield element_type, data[_TAG_BYTES : _TAG_BYTES + length]
            data = data[_TAG_BYTES + length + -length % _TAG_BYTES :]


def _check_types(data: memoryview, order: str) -> None:
    """Refuse an element of an unknown type at any depth, before it can crash SciPy."""
    for element_type, content in _elements(data, order):
        if element_type == _MATRIX_TYPE:
            _check_types(content, order)
        elif element_type not in _DATA_TYPES:
            raise ValueError(f"it has an element of the unknown type {element_type}")


def _add_version_5(variables: Variables) -> None:
    for header in _headers(variables.path):
        name, array_class = header.name, header.array_class
        load = partial(_load_version_5, variables.path, header)
        if not name:
            continue  # This holds the contents of the file's objects.
        if array_class in _NUMERIC_CLASSES:
            variables.arrays[name] = Variable(header.shape, load)
        elif array_class in (_OBJECT_CLASS, _OPAQUE_CLASS):
            variables.others[name] = _OBJECT
        elif array_class != _STRUCT_CLASS:
            variables.others[name] = _NOT_NUMBERS
        elif header.unpacked_bytes > limits.MAX_ARRAY_VALUES * np.float64().itemsize:
            variables.others[name] = "a struct past the size limit. Save its fields as variables"
        else:
            _add_loaded(variables, name, load())


def _add_loaded(variables: Variables, name: str, value: Any) -> None:
    """Add what SciPy has loaded of a struct, with a variable for each field at any depth."""
    if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabObject):
        variables.others[name] = _OBJECT
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            _add_loaded(variables, f"{name}.{field}", value[field].item())
        _describe(variables, name, value.flat[0])
    elif value.dtype.kind in NUMERIC_KINDS:
        variables.arrays[name] = Variable(value.shape, lambda: value)
    else:
        variables.others[name] = _NOT_NUMBERS
    if value.dtype.names and value.size > 1:
        # All arrays inside a struct array count as the file's `elements`, however deep they lie.
        inner = Variables(variables.path, arrays=variables.elements, elements=variables.elements)
        for index in range(value.size):
            _add_loaded(inner, f"{name}({index + 1})", value.ravel("F")[index : index + 1])
        variables.described |= inner.described


def _describe(variables: Variables, name: str, record: np.void) -> None:
    """Give the values in a struct the name, the unit and the times that its other fields state."""
    fields = record.dtype.names or ()

    def first(names: tuple[str, ...], kinds: str) -> str:
        found = (record[field] for field in names if field in fields)
        return next((str(one.flat[0]) for one in found if one.size and one.dtype.kind in kinds), "")

    # dSPACE numbers the rasters, whose times stand in X beside the signals in Y.
    raster = first(("XIndex",), "iuf").removesuffix(".0")
    axis = f"{name.rpartition('.')[0]}.X({raster}).Data" if raster else ""
    description = Description(first(_LABEL_FIELDS, "U"), first(_UNIT_FIELDS, "U"), axis)
    variables.described |= {f"{name}.{key}": description for key in _VALUE_FIELDS if key in fields}


def _add_version_73(variables: Variables) -> None:
    try:
        hdf5 = import_extra("h5py", "hdf5")
    except InputError as error:
        raise InputError(
            f"{variables.path}: this is a MAT file of version 7.3. Save it in MATLAB with -v7, "
            f"which jbeam reads by itself. {error}"
        ) from None

    def add(name: str, node: "h5py.Group | h5py.Dataset") -> None:
        if name.startswith("#"):
            return  # This holds the contents of the file's cells and objects.
        class_name = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
        dotted = name.replace("/", ".")
        if "MATLAB_object_decode" in node.attrs:
            variables.others[dotted] = _OBJECT
        elif class_name in _NUMERIC_CLASS_NAMES:
            load = partial(_load_hdf5, variables.path, name)
            variables.arrays[dotted] = Variable(_hdf5_shape(node), load)
        elif class_name != "struct" and "MATLAB_sparse" not in node.parent.attrs:
            variables.others[dotted] = _NOT_NUMBERS

    with open_file(variables.path) as opened, hdf5.File(opened) as file:
        file.visititems(add)


def _hdf5_shape(node: "h5py.Group | h5py.Dataset") -> tuple[int, ...]:
    if "MATLAB_sparse" in node.attrs:  # The attribute is the number of rows.
        return int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
    if node.attrs.get("MATLAB_empty"):  # An empty array stores its shape as its data.
        return tuple(node[()].ravel().tolist())
    return node.shape[::-1]  # MATLAB stores columns first.


def _load_hdf5(path: Path, name: str) -> Matrix:
    import h5py

    with open_file(path) as opened, h5py.File(opened) as file:
        node = file[name]
        shape = _hdf5_shape(node)
        if isinstance(node, h5py.Dataset):
            return np.zeros(shape) if 0 in shape else _hdf5_values(node).T
        if "data" not in node:  # A sparse matrix of zeros has no entries.
            return np.zeros(shape)
        parts = tuple(_hdf5_values(node[part]).ravel() for part in ("data", "ir", "jc"))
        return scipy.sparse.csc_array(parts, shape=shape)


def _hdf5_values(dataset: "h5py.Dataset") -> np.ndarray:
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
