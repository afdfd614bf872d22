import bz2
import gzip
import lzma
import os
import struct
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.io
import scipy.sparse

from jbeam.errors import InputError, JbeamWarning
from jbeam.readers.arrays import read_variables

MATRIX = np.array([[1.5, 0, -2], [0, 4, 0.25]])
SPARSE = scipy.sparse.csc_array(MATRIX)
HUGE = scipy.sparse.csc_array((100_000, 100_000))
MARKET = "%%MatrixMarket matrix coordinate real symmetric\n% note\n2 2 2\n"


def read_array(path, name=None):
    return read_variables(path).read(name)


def save_version_73(path, variables):
    """Write the HDF5 layout of MATLAB's `save -v7.3`."""
    h5py = pytest.importorskip("h5py")

    def add(group, name, value):
        if isinstance(value, dict):
            node, class_name = group.create_group(name), "struct"
            for field, item in value.items():
                add(node, field, item)
        elif scipy.sparse.issparse(value):
            node, class_name = group.create_group(name), "double"
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype("u8")
            if value.nnz:
                node["data"], node["ir"] = value.data, value.indices.astype("u8")
        elif isinstance(value, str):
            node, class_name = group.create_dataset(name, data=np.ones((1, 6), "u4")), value
            node.attrs["MATLAB_object_decode"] = 3
        elif not value.size:
            node, class_name = group.create_dataset(name, data=np.uint64(value.shape)), "double"
            node.attrs["MATLAB_empty"] = 1
        else:
            stored = value.astype("u1") if value.dtype == bool else value
            node = group.create_dataset(name, data=stored.T)
            class_name = {"float64": "double", "bool": "logical"}.get(value.dtype.name, "int16")
        node.attrs["MATLAB_class"] = np.bytes_(class_name)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            add(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_version_7(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)


WRITERS = {
    "4.mat": lambda path: scipy.io.savemat(path, {"K": MATRIX}, format="4"),
    "4sparse.mat": lambda path: scipy.io.savemat(path, {"K": SPARSE}, format="4"),
    "5.mat": lambda path: scipy.io.savemat(path, {"K": MATRIX + 0j, "note": "text"}),
    "7.MAT": lambda path: save_version_7(path, {"K": SPARSE}),
    "73.mat": lambda path: save_version_73(path, {"K": MATRIX}),
    "k.npy": lambda path: np.save(path, np.asfortranarray(MATRIX, ">f4")),
    "k.npz": lambda path: np.savez_compressed(path, K=MATRIX),
    "sparse.npz": lambda path: scipy.sparse.save_npz(path, SPARSE),
    "dense.mtx": lambda path: scipy.io.mmwrite(path, MATRIX),
    "sparse.mtx": lambda path: scipy.io.mmwrite(path, SPARSE),
    "k.csv": lambda path: path.write_text(",x,y,z\n0,1.5,0,-2\n1,0,4,0.25\n"),
    "ascii.mat": lambda path: np.savetxt(path, MATRIX),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_matrix(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    (only,) = read_variables(path).arrays
    for array in read_array(path), read_array(path, only):
        np.testing.assert_array_equal(array, MATRIX, strict=True)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(("suffix", "packer"), [(".gz", gzip), (".bz2", bz2), (".xz", lzma)])
def test_any_format_may_be_packed(tmp_path, name, suffix, packer):
    WRITERS[name](tmp_path / name)
    path, content = tmp_path / (name + suffix), packer.compress((tmp_path / name).read_bytes())
    path.write_bytes(content)
    np.testing.assert_array_equal(read_array(path), MATRIX)
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(InputError, match="cut off"):
        read_array(path)


@pytest.mark.parametrize("matrix", [np.diag([2.0, 3, 4]) - 1, np.array([[2, -1], [-1, 1]])])
@pytest.mark.parametrize("first", [0, 1, 101])
@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"index_label": "dof"}])
def test_a_matrix_from_pandas(tmp_path, matrix, first, options):
    labels = first + np.arange(len(matrix))
    pandas.DataFrame(matrix, labels, labels).to_csv(tmp_path / "K.csv", **options)
    np.testing.assert_array_equal(read_array(tmp_path / "K.csv"), matrix)


def test_a_matrix_that_pandas_zipped(tmp_path):
    pandas.DataFrame(MATRIX).to_csv(tmp_path / "K.csv.zip")
    np.testing.assert_array_equal(read_array(tmp_path / "K.csv.zip"), MATRIX)


def test_a_symmetric_matrix_without_its_first_value_is_no_labelled_one(tmp_path):
    (tmp_path / "K.csv").write_text(",-1.5,0\n-1.5,2,-1\n0,-1,1\n")
    with pytest.raises(InputError, match="line 1, column 1: the cell is empty"):
        read_array(tmp_path / "K.csv")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("K.csv", "Stiffness in N/mm\n1.5,2,3\n"),
        ("K.mtx", MARKET.replace("note", "units: N/mm") + "1 1 1\n2 2 1\n"),
    ],
)
def test_a_matrix_with_a_note_of_another_unit_gets_a_warning(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.warns(JbeamWarning, match="N/mm, but a matrix is taken as it is. Give it in N/m"):
        read_array(tmp_path / name)


@pytest.mark.parametrize(
    "text",
    [
        "% title\n%%MatrixMarket matrix array real symmetric\n2 2 % size\n20\n3\n0",
        "%%MatrixMarket matrix array real symmetric\n\n2 2\n20 3\n  0",
        "%%MatrixMarket matrix coordinate complex hermitian\n2 2 2\n1 1 20 0\n2\t1\t3 0\n",
        "%%MatrixMarket matrix coordinate real general\n2 2 4\n1 1 9\n1 1 11\n1 2 3\n2 1 3\n",
        "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n+1 1 +2.0E+01\n2 1 3\n",
        "%%MatrixMarket matrix array unsigned-integer symmetric\n%\n2 2\n20\n3\n0\n",
        "%MatrixMarket Matrix Array Double General\n2 2\n20\n3\n3\n0\n",
        "1 1  2.0e+01\n1 2  3.0e+00\n2 1  3.0e+00\n",
        "7,2, 7,2,  2.0e+01\n12,1, 7,2,  3.0e+00\n",
        "** both triangles\n7,2,7,2,20\n12,1,7,2,3\n7,2,12,1,3\n",
    ],
)
def test_every_kind_of_mtx_file_gives_the_same_matrix(tmp_path, text):
    (tmp_path / "K.mtx").write_text(text)
    variables = read_variables(tmp_path / "K.mtx")
    assert variables.read(None).tolist() == [[20, 3], [3, 0]]
    assert "7,2" not in text or variables.arrays["K"].labels == ("7/2", "12/1")


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("k.csv", "ascii.mat")])
@pytest.mark.parametrize("share", [0, 0.3, 0.6, 0.9])
def test_a_cut_off_file_is_refused(tmp_path, name, share):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=rf"{name}.*(cut off|empty)"):
        read_array(path)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_version_7, save_version_73])
def test_matlab_types_and_struct_fields(tmp_path, save):
    path = tmp_path / "model.mat"
    plain = {"I": np.int16([[1, -2]]), "L": np.array([[True], [False]]), "D": np.zeros((0, 3))}
    zeros = scipy.sparse.csc_array((2, 3))
    save(path, {**plain, "Z": zeros, "huge": HUGE, "sys": {"A": SPARSE, "part": {"B": MATRIX}}})
    expected = {**plain, "Z": np.zeros((2, 3)), "sys.A": MATRIX, "sys.part.B": MATRIX}
    assert set(read_variables(path).arrays) == {*expected, "huge"}
    for name, value in expected.items():
        np.testing.assert_array_equal(read_array(path, name), value.astype(float), strict=True)
    with pytest.raises(InputError, match="huge has 100,000 × 100,000 values"):
        read_array(path, "huge")


@pytest.mark.parametrize(("offset", "byte"), [(176, 0), (176, 200), (145, 0x08)])
def test_damage_that_would_crash_scipy_is_refused(tmp_path, offset, byte):
    path = tmp_path / "model.mat"
    scipy.io.savemat(path, {"A": MATRIX, "B": MATRIX})
    content = bytearray(path.read_bytes())
    content[offset] = byte  # the type of A's values, or its flag for complex ones
    path.write_bytes(content)
    with pytest.raises(InputError, match="corrupt"):
        read_array(path, "A")


def test_without_h5py_version_73_names_both_remedies(tmp_path, monkeypatch):
    path = tmp_path / "model.mat"
    path.write_bytes((b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM").ljust(512, b"\0"))
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"model\.mat.*with -v7.*\.\[hdf5\]"):
        read_array(path)


def save_object_version_5(path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    scipy.io.savemat(path, {"K": MATRIX})
    content = path.read_bytes()
    body = element(6, struct.pack("<II", 17, 0))
    body += b"".join(element(1, text) for text in (b"sys", b"MCOS", b"ss")) + content[128:]
    path.write_bytes(content[:128] + element(14, body) + content[128:])


@pytest.mark.parametrize(
    "save", [save_object_version_5, lambda path: save_version_73(path, {"sys": "ss", "K": MATRIX})]
)
def test_an_object_is_explained_and_leaves_the_rest_readable(tmp_path, save):
    path = tmp_path / "model.mat"
    save(path)
    np.testing.assert_array_equal(read_array(path, "K"), MATRIX)
    for name in ("sys", "A", "sys.A"):
        with pytest.raises(InputError, match=r"sys is a MATLAB object.*ssdata"):
            read_array(path, name)


def test_names_match_exactly_before_they_match_in_any_case(tmp_path):
    path = tmp_path / "model.npz"
    np.savez(path, Ts=1, ts=2, B=[3, 4])
    assert [read_array(path, name).tolist() for name in ("ts", "b")] == [[[2]], [[3, 4]]]
    for name in ("TS", "C", None):
        with pytest.raises(InputError, match="The file has Ts, ts, B"):
            read_array(path, name)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[1, 2], [np.nan, 3]], "NaN at row 2, column 1"),
        ([1, -np.inf], "-inf at row 1, column 2"),
        ([1, 2j], "column 2.*real"),
        ([{}], "never loaded"),
        (["a"], "not an array of numbers"),
    ],
)
def test_bad_values_are_located(tmp_path, values, message):
    np.savez(tmp_path / "model.npz", A=values)
    with pytest.raises(InputError, match=rf"model\.npz: A .*{message}"):
        read_array(tmp_path / "model.npz", "A")


def test_sizes_are_refused_from_the_header(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": HUGE.shape}
        np.lib.format.write_array_header_1_0(file, header)
    scipy.sparse.save_npz(tmp_path / "a.npz", HUGE)
    scipy.io.mmwrite(tmp_path / "a.mtx", HUGE)
    for name in ("a.npy", "a.npz", "a.mtx"):
        with pytest.raises(InputError, match="the limit is"):
            read_array(tmp_path / name)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_symmetric_matrix_market_from_fortran_on_windows(tmp_path, pack):
    path = tmp_path / "K.mtx.gz"
    text = f"{MARKET}1 1 1.5D+03\n\n2 1 −2".replace("\n", "\r\n")
    path.write_bytes(pack(text.encode("utf-16")))
    assert read_array(path, "K").tolist() == [[1500, -2], [-2, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{MARKET}1 1 1\n2 1 2,5\n", "line 5: '2 1 2,5'"),
        (f"{MARKET}1 1 1.234.5\n2 1 2\n", "line 4"),
        (f"{MARKET}1 1 1.5e\n2 1 2\n", "line 4"),
        (f"{MARKET}1 2 1\n2 1 1\n", "both triangles"),
        (f"{MARKET}1 1 1\n3 1 1\n", "corrupt"),
        ("%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n", "cut off"),
        ("2 2 2\n1 1 5\n2 2 6\n", "sizes of a Matrix Market file"),
        ("0 0 1.5\n1 1 2.5\n", "counted from 1"),
        ("1 1 1.5\n99999 1 2.5\n", "the limit is"),
        (MARKET.replace("real", "pattern") + "1 1\n2 1\n", "no values"),
    ],
)
def test_matrix_market_that_would_be_misread_is_refused(tmp_path, text, message):
    (tmp_path / "K.mtx").write_text(text)
    with pytest.raises(InputError, match=message):
        read_array(tmp_path / "K.mtx")


@pytest.mark.skipif("JBEAM_PUBLIC_MODELS" not in os.environ, reason="needs the public models")
@pytest.mark.parametrize("name", ["beam.mat", "building.mat"])
def test_public_models_match_their_own_gain(name):
    path = Path(os.environ["JBEAM_PUBLIC_MODELS"]) / name
    a, b, c, w, mag = (read_array(path, key) for key in ("A", "B", "C", "w", "mag"))
    for omega, gain in zip(w[::40, 0], mag[::40, 0], strict=True):
        response = c @ np.linalg.solve(1j * omega * np.eye(len(a)) - a, b)
        assert abs(response.item()) == pytest.approx(gain, rel=1e-6)
