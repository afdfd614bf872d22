"""List the variables of MATLAB's MAT files, versions 4 to 7.3."""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jbeam import limits
from jbeam.io.variables import Variable, Variables

_NOT_NUMBERS = "text, a cell array or a struct array, not an array of numbers"
_OBJECT = (
    "a MATLAB object, which only MATLAB can read. Save its arrays instead, for a system "
    "with [A,B,C,D] = ssdata(sys) or [num,den] = tfdata(sys,'v')"
)

# Versions 5 to 7 number their array classes and element types.
_STRUCT_CLASS, _OBJECT_CLASS, _OPAQUE_CLASS = 2, 3, 17
_NUMERIC_CLASSES = range(5, 16)  # sparse, double, single and the integers
_COMPRESSED_TYPE = 15
_FILE_HEADER_BYTES = 128
_VARIABLE_HEADER_BYTES = 4096  # ample for the flags, shape and name
_TAG_BYTES = 8

# Version 7.3 names its classes.
_NUMERIC_CLASS_NAMES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def mat_variables(path: Path) -> Variables:
    """The variables of a MAT file. The field `A` of a struct `sys` is named `sys.A`."""
    variables = Variables(path)
    with path.open("rb") as file:
        major_version, _ = scipy.io.matlab.matfile_version(file)
    (_add_version_4, _add_version_5, _add_version_73)[major_version](variables)
    return variables


def _load(path: Path, name: str) -> Any:
    with path.open("rb") as file:
        return scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]


def _add_version_4(variables: Variables) -> None:
    with variables.path.open("rb") as file:
        for name, shape, kind in scipy.io.whosmat(file):
            if kind == "char":
                variables.others[name] = _NOT_NUMBERS
            else:
                shape = tuple(map(int, shape))
                variables.arrays[name] = Variable(shape, partial(_load, variables.path, name))


def _add_version_5(variables: Variables) -> None:
    for name, array_class, shape, byte_count in _version_5_headers(variables.path):
        load = partial(_load, variables.path, name)
        if not name:
            continue  # the contents of the file's objects
        if array_class in _NUMERIC_CLASSES:
            variables.arrays[name] = Variable(shape, load)
        elif array_class in (_OBJECT_CLASS, _OPAQUE_CLASS):
            variables.others[name] = _OBJECT
        elif array_class != _STRUCT_CLASS:
            variables.others[name] = _NOT_NUMBERS
        elif byte_count > limits.MAX_ARRAY_VALUES * np.float64().itemsize:
            variables.others[name] = "a struct past the size limit. Save its fields as variables"
        else:
            _add_loaded(variables, name, load())


def _version_5_headers(path: Path) -> Iterator[tuple[str, int, tuple[int, ...], int]]:
    """Each variable's name, class, shape and unpacked size.

    SciPy's `whosmat` fails on a file that holds an object, and passes one that is cut off.
    """
    with path.open("rb") as file:
        order = "<" if file.read(_FILE_HEADER_BYTES).endswith(b"IM") else ">"
        while tag := file.read(_TAG_BYTES):
            element_type, length = struct.unpack(f"{order}II", tag)
            end = file.tell() + length
            if end > path.stat().st_size:
                raise EOFError("it ends inside a variable")
            head = file.read(min(length, _VARIABLE_HEADER_BYTES))
            if element_type == _COMPRESSED_TYPE:
                head = zlib.decompressobj().decompress(head, _VARIABLE_HEADER_BYTES)
                _, length = struct.unpack_from(f"{order}II", head)
                head = head[_TAG_BYTES:]
            elements = _elements(head, order)
            array_class = struct.unpack_from(f"{order}I", next(elements))[0] & 0xFF
            sizes = b"" if array_class == _OPAQUE_CLASS else next(elements)
            shape = tuple(np.frombuffer(sizes, f"{order}u4").tolist())
            yield next(elements).decode("latin-1"), array_class, shape, length
            file.seek(end)


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    while True:
        first_word, length = struct.unpack_from(f"{order}II", data)
        if short_length := first_word >> 16:  # up to four bytes are kept inside the tag
            yield data[4 : 4 + short_length]
            data = data[_TAG_BYTES:]
        else:
            yield data[_TAG_BYTES : _TAG_BYTES + length]
            data = data[_TAG_BYTES + length + -length % _TAG_BYTES :]


def _add_loaded(variables: Variables, name: str, value: Any) -> None:
    if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabObject):
        variables.others[name] = _OBJECT
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            _add_loaded(variables, f"{name}.{field}", value[field].item())
    elif value.dtype.kind in "biufc":
        variables.arrays[name] = Variable(value.shape, lambda: value)
    else:
        variables.others[name] = _NOT_NUMBERS


def _add_version_73(variables: Variables) -> None:
    import h5py

    def add(name: str, node: Any) -> None:
        if name.startswith("#"):
            return  # the contents of the file's cells and objects
        class_name = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
        dotted = name.replace("/", ".")
        if "MATLAB_object_decode" in node.attrs:
            variables.others[dotted] = _OBJECT
        elif class_name in _NUMERIC_CLASS_NAMES:
            load = partial(_load_hdf5, variables.path, name)
            variables.arrays[dotted] = Variable(_hdf5_shape(node), load)
        elif class_name != "struct" and "MATLAB_sparse" not in node.parent.attrs:
            variables.others[dotted] = _NOT_NUMBERS

    with h5py.File(variables.path, "r", locking=False) as file:
        file.visititems(add)


def _hdf5_shape(node: Any) -> tuple[int, ...]:
    if "MATLAB_sparse" in node.attrs:  # the attribute is the number of rows
        return int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
    if node.attrs.get("MATLAB_empty"):  # an empty array stores its shape as its data
        return tuple(node[()].ravel().tolist())
    return node.shape[::-1]  # MATLAB stores columns first


def _load_hdf5(path: Path, name: str) -> Any:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        node = file[name]
        shape = _hdf5_shape(node)
        if isinstance(node, h5py.Dataset):
            return np.zeros(shape) if 0 in shape else _hdf5_values(node).T
        if "data" not in node:  # a sparse matrix of zeros
            return np.zeros(shape)
        parts = tuple(_hdf5_values(node[part]).ravel() for part in ("data", "ir", "jc"))
        return scipy.sparse.csc_array(parts, shape=shape)


def _hdf5_values(dataset: Any) -> np.ndarray:
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
