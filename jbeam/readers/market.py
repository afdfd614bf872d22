"""Read the matrices that finite-element programs export: Matrix Market files, and Abaqus's."""

import io
import re
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from jbeam import limits
from jbeam.errors import InputError
from jbeam.readers.text import read_text
from jbeam.readers.variables import Matrix, Variable, check_size

BANNER = "%matrixmarket"
# The banner stands within this many characters of the start.
_BANNER_WITHIN = 4096
# Fortran's exponents and typographic minus signs become ASCII.
_PLAIN_SPELLING = str.maketrans("dD−–", "ee--")
# SciPy reads as much of a number as it understands, so that it would take 1,5 for 1.
_NOT_A_NUMBER = re.compile(r"[^0-9eE.+\-\s]|(?<=[0-9.])[+-]|[eE](?![+-]?\d+\s)|\.\d*\.")


def market_variable(path: Path) -> Variable:
    """The matrix of an MTX file."""
    text = read_text(path, limits.MAX_TEXT_BYTES)
    if not (found := re.search(f"(?i){BANNER}", text[:_BANNER_WITHIN])):
        return _listed_entries(path, text)
    content = _as_scipy_reads_it(path, text, found.start())
    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(content))
    if field == "pattern":
        raise InputError(f"{path}: a pattern file has no values. Export the matrix as real.")
    check_size(f"{path}: the matrix", (rows, columns))
    check_size(f"{path}: the list of entries", (entries,))

    def load() -> Matrix:
        # A coordinate file starts with three sizes and an array file with two.
        numbers_per_value = 2 if field == "complex" else 1
        if layout == "coordinate":
            expected = 3 + entries * (2 + numbers_per_value)
        else:
            triangle = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
            expected = 2 + numbers_per_value * (entries if symmetry == "general" else triangle)
        count = sum(len(line.split()) for line in io.BytesIO(content) if line[:1] != b"%")
        if count != expected:
            raise ValueError(f"it has {count} numbers, where its header calls for {expected}")
        matrix = scipy.io.mmread(io.BytesIO(content), spmatrix=False)
        if layout == "coordinate" and symmetry != "general" and matrix.tocsr().nnz < matrix.nnz:
            raise InputError(
                f"{path}: the matrix is marked {symmetry}, but lists an entry twice or in both "
                "triangles. List one triangle, or mark the matrix general."
            )
        return matrix

    return Variable((rows, columns), load)


def _as_scipy_reads_it(path: Path, text: str, banner_start: int) -> bytes:
    """A Matrix Market file in the strict form, without the liberties that programs take."""
    banner, _, body = text[banner_start:].partition("\n")
    words = re.sub("(unsigned-)?integer|double", "real", banner.lower()).partition(BANNER)[2]
    # SciPy refuses a plus sign.
    numbers = _plain_numbers(path, text, body).replace("+", "")
    if "array" in words and "complex" not in words:
        # SciPy reads only a line's first value, so each gets a line of its own.
        sizes, _, values = numbers.lstrip().partition("\n")
        numbers = f"{sizes}\n" + values.replace(" ", "\n").replace("\t", "\n")
    return f"%%MatrixMarket {' '.join(words.split())}\n{numbers}".encode()


def _listed_entries(path: Path, text: str) -> Variable:
    """Abaqus lists row, column and value, or node, direction, node, direction and value."""
    numbers = _plain_numbers(path, text, text.replace(",", " "))
    lines = (line.split() for line in io.StringIO(numbers))
    width = len(next(filter(None, lines), []))
    rule = (
        f"{path}: with no %%MatrixMarket line, each row must be an entry as Abaqus lists it: row, "
        "column and value, or node, direction, node, direction and value, counted from 1."
    )
    if width not in (3, 5):
        raise InputError(f"{rule} The first has {width} numbers.")
    entries = np.loadtxt(io.StringIO(numbers), ndmin=2)
    # Each entry has two places, which are its row and then its column.
    places = entries[:, :-1].reshape(2 * len(entries), -1)
    values = entries[:, -1]
    if (places % 1).any() or places[:, -1].min() < 1:
        raise InputError(rule)
    if width == 3:
        size = int(places.max())
        if values[0] == len(values) - 1 and places[0] == size:
            raise InputError(f"{rule} The first looks like the sizes of a Matrix Market file.")
        check_size(f"{path}: the matrix", (size, size))
        labels = tuple(map(str, range(1, size + 1)))
        indices = places.astype(int) - 1
    else:
        freedoms, indices = np.unique(places.astype(int), axis=0, return_inverse=True)
        labels = tuple(f"{node}/{direction}" for node, direction in freedoms)
    shape = (len(labels), len(labels))
    rows, columns = indices.reshape(-1, 2).T
    matrix = scipy.sparse.csr_array((values, (rows, columns)), shape)
    off_diagonal = matrix - scipy.sparse.diags_array(matrix.diagonal())
    is_one_triangle = width == 5 and not off_diagonal.multiply(off_diagonal.T).count_nonzero()
    if is_one_triangle:
        matrix = matrix + off_diagonal.T
    return Variable(shape, lambda: matrix, labels)


def _plain_numbers(path: Path, text: str, body: str) -> str:
    """`body` without its comments, and checked to hold only numbers.

    It is the end of the file's whole `text`, from which an error quotes the faulty line.
    """
    body = re.sub(r"(%|\*\*).*", "", body).translate(_PLAIN_SPELLING) + "\n"
    if found := _NOT_A_NUMBER.search(body):
        number = text.count("\n") - body.count("\n", found.start()) + 2
        line = text.split("\n", number)[number - 1].strip()
        raise InputError(
            f"{path}, line {number}: {line[:60]!r} is not a row of finite numbers. "
            "Write them with decimal points, and spaces between them."
        )
    return body
