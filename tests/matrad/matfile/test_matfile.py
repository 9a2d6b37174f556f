"""The MAT-file readers against SciPy and MATLAB's own files, and on damaged files."""

import contextlib
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import h5py
import matio
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat
from scipy.sparse import csc_array, issparse
from workspaces import cell, load_phantom, save

import mmu_bridge
from mmu_bridge import InputError
from mmu_bridge.matrad.matfile.opening import read_matfile
from mmu_bridge.matrad.matfile.values import Opaque


def assert_same(node, expected):
    if issparse(expected):
        found, used = node.value, int(node.value.starts[-1])
        arrays = (found.values[:used], found.rows[:used].astype(int), found.starts.astype(int))
        assert np.array_equal(csc_array(arrays, shape=expected.shape).toarray(), expected.toarray())
    elif expected.size == 0:
        assert node.is_empty
    elif expected.dtype.kind == "U":
        assert [item.text() for item in node.items()] == [text.rstrip() for text in expected]
    elif expected.dtype.kind in "OV":
        for item, wanted in zip(node.items(), expected.ravel(order="F"), strict=True):
            for name in expected.dtype.names or ():
                assert_same(item[name], wanted[name])
            if not expected.dtype.names:
                assert_same(item, wanted)
    else:
        assert np.array_equal(node.array(), expected)


@pytest.mark.parametrize("version", ["v7", "v73"])
def test_what_matlab_saves_reads_as_in_scipy(shared, version):
    expected = {k: v for k, v in loadmat(shared / "matfiles" / "test_basic_v7.mat").items() if k[0] != "_"}
    del expected["struct_no_fields"]
    variables = read_matfile(shared / "matfiles" / f"test_basic_{version}.mat", expected)
    assert len(expected) > 40
    for name, wanted in expected.items():
        if "complex" in name:
            assert variables[name].value == Opaque("complex numbers")
        else:
            assert_same(variables[name], wanted)


@pytest.mark.parametrize("version", ["v7", "v73"])
def test_class_objects_that_matlab_saved(shared, version):
    names = ["obj_with_vals", "obj_with_default_val", "obj_array"]
    variables = read_matfile(shared / "matfiles" / f"test_user_defined_{version}.mat", names, decode_objects_in=names)
    assert variables["obj_with_vals"]["className"].text() == "TestClasses.BasicClass"
    assert variables["obj_with_vals"]["a"].number() == 10
    assert variables["obj_with_default_val"]["a"].text() == "Default String"
    assert [item["a"].number() for item in variables["obj_array"].items()] == [1, 3, 2, 4]


@pytest.mark.parametrize(
    ("flag", "refusal"),
    [("-v6", None), ("-v7", None), ("-text", "text"), ("-hdf5", "HDF5"), ("-binary", "binary"), ("-zip", "gzip")],
)
def test_each_format_that_octave_saves(tool, tmp_path, flag, refusal):
    script = f"name = char([82 195 188 99 107 101 110 32 226 137 164]); w = single([1.5; 2]); save {flag} f.mat name w"
    subprocess.run([tool("octave"), "--norc", "-q", "--eval", script], cwd=tmp_path, check=True, capture_output=True)
    if refusal:
        with pytest.raises(InputError, match=rf"f\.mat: the file is .*{refusal}.*save\('-v7'"):
            read_matfile(tmp_path / "f.mat", ["w"])
        remedy = "load f.mat; save('-v7', 'f.mat', 'name', 'w')"
        subprocess.run([tool("octave"), "--norc", "-q", "--eval", remedy], cwd=tmp_path, check=True)
    variables = read_matfile(tmp_path / "f.mat", ["name", "w"])
    assert variables["name"].text() == "Rücken ≤"
    assert variables["w"].numbers().tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("content", "message"), [(b"", "empty"), (b"x,y\n1,2\n" * 40, "not a MAT-file"), (None, "cannot be read")]
)
def test_other_files_are_refused(tmp_path, content, message):
    if content is not None:
        (tmp_path / "case.mat").write_bytes(content)
    with pytest.raises(InputError, match=f"case.mat: .*{message}"):
        mmu_bridge.read_case(tmp_path / "case.mat")


@pytest.fixture(scope="module")
def small_files(shared, tmp_path_factory):
    """MATLAB's small proton case: as saved, uncompressed, and in v7.3."""
    folder, original = tmp_path_factory.mktemp("small"), shared / "matrad" / "protons_testData.mat"
    names = ["dij", "cst", "stf", "pln", "ct"]
    save(folder / "v6.mat", {name: loadmat(original)[name] for name in names})
    matio.save_to_mat(folder / "v73.mat", matio.load_from_mat(original, variable_names=names), version="v7.3")
    return folder, [path.read_bytes() for path in (original, folder / "v6.mat", folder / "v73.mat")]


@pytest.mark.parametrize("version", range(3))
def test_a_truncated_file_is_refused(small_files, version):
    folder, contents = small_files
    (folder / "whole.mat").write_bytes(contents[version])
    assert mmu_bridge.read_case(folder / "whole.mat").spots.count == 14
    for share in (0.002, 0.1, 0.5, 0.9, 0.999):
        (folder / "cut.mat").write_bytes(contents[version][: int(share * len(contents[version]))])
        with pytest.raises(InputError, match=r"cut\.mat: .*(damaged|cut short)"):
            mmu_bridge.read_case(folder / "cut.mat")


@settings(max_examples=250)
@given(version=st.integers(0, 1), seed=st.integers(0, 2**32))
def test_changed_bytes_are_refused_or_harmless_to_the_kernels(small_files, version, seed):
    folder, contents = small_files
    random, content = np.random.default_rng(seed), bytearray(contents[version])
    for position in random.integers(128, len(content), 1 if version == 0 else 6):
        content[position] ^= int(random.integers(1, 256))
    (folder / "changed.mat").write_bytes(content)
    with contextlib.suppress(InputError):
        case = mmu_bridge.read_case(folder / "changed.mat")
        plan = mmu_bridge.optimize(case, min_weight=5, effort="fast")
        assert plan.deliverable
        if version == 0:  # compressed data has a checksum, so what was read must be what was saved
            (folder / "whole.mat").write_bytes(contents[0])
            assert (
                plan.objective
                == mmu_bridge.evaluate(mmu_bridge.read_case(folder / "whole.mat"), plan.weights).objective
            )


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def array_head(array_class, shape, name=b""):
    return element(6, struct.pack("<II", array_class, 0)) + element(5, struct.pack("<2i", *shape)) + element(1, name)


def nested_cells(depth):
    inner = b""
    for level in range(depth):
        inner = element(14, array_head(1, (1, int(level > 0)), b"dij" * (level == depth - 1)) + inner)
    return inner


def compressed(data):
    packed = zlib.compress(data)
    return struct.pack("<II", 15, len(packed)) + packed


BOMBS = {
    "cells": (element(14, array_head(1, (2**31 - 1, 2**31 - 1), b"dij")), "cells and fields"),
    "structs": (
        element(14, array_head(2, (2**30, 9), b"dij") + element(5, struct.pack("<i", 32)) + element(1, b"")),
        "cells and fields",
    ),
    "nesting": (nested_cells(3000), "32 deep"),
    "numbers": (element(14, array_head(6, (2**28, 1), b"dij") + struct.pack("<II", 9, 2**31)), "damaged"),
    "inflated": (compressed(struct.pack("<II", 14, 2**32 - 8) + array_head(6, (2**28, 1), b"dij")), "damaged"),
}


def run_capped(path):
    """`inspect` with 2 GB of address space and 20 s."""
    resource = pytest.importorskip("resource")
    return subprocess.run(
        [sys.executable, "-m", "mmu_bridge", "inspect", path],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31)),
        capture_output=True,
        text=True,
        timeout=20,
    )


@pytest.mark.parametrize("name", BOMBS)
def test_absurd_claims_are_refused_under_a_cap(tmp_path, name):
    body, message = BOMBS[name]
    (tmp_path / "big.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + body)
    result = run_capped(tmp_path / "big.mat")
    assert (result.returncode, message in result.stderr) == (2, True), result.stderr


@pytest.mark.parametrize(("fault", "message"), [("size", "damaged"), ("cycle", "32 deep"), ("link", "another file")])
def test_absurd_hdf5_is_refused_under_a_cap(tmp_path, fault, message):
    path = tmp_path / "big.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        if fault == "size":
            file.create_dataset("dij", (10**5, 10**5), "f8", chunks=True).attrs["MATLAB_class"] = np.bytes_("double")
        elif fault == "cycle":
            cells = file.create_dataset("dij", (1, 2), h5py.ref_dtype)
            cells[0, 0] = cells[0, 1] = cells.ref
        else:
            file["dij"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "/dij")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3".ljust(124) + b"\0\2IM")
    result = run_capped(path)
    assert (result.returncode, message in result.stderr) == (2, True), result.stderr


def test_the_let_matrix_is_passed_over(tmp_path):
    variables = load_phantom()
    variables["dij"]["mLETDose"] = cell(variables["dij"]["physicalDose"][0, 0])
    dij = read_matfile(save(tmp_path / "let.mat", variables), ["dij"], skipped_fields={"mLETDose"})["dij"]
    assert dij.has("mLETDose")
    assert dij.get("mLETDose") is None


def assert_same_object(found, expected):
    if hasattr(expected, "classname") and isinstance(expected.properties, dict):
        assert found["className"] == expected.classname
        assert found.keys() - {"className"} >= {name for name in expected.properties if "__" not in name}
        for name in found.keys() - {"className"}:
            assert_same_object(found[name], expected.properties[name])
    elif isinstance(expected, np.ndarray) and expected.dtype.kind == "f" and expected.size:
        assert np.array_equal(found, expected)
    elif isinstance(expected, np.ndarray) and expected.dtype.kind in "UT" and expected.size == 1:
        assert found == expected.item()


@pytest.mark.parametrize("version", ["v7", "v73"])
def test_class_objects_read_as_in_mat_io(shared, version):
    path = shared / "matfiles" / f"test_user_defined_{version}.mat"
    expected = {k: v for k, v in matio.load_from_mat(path).items() if isinstance(getattr(v, "properties", 0), dict)}
    assert len(expected) >= 5
    variables = read_matfile(path, expected, decode_objects_in=expected)
    for name, wanted in expected.items():
        assert_same_object(variables[name].value, wanted)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_strings_are_text(tmp_path, version):
    texts = np.array([["Rücken ≤", "", "b"]], np.dtypes.StringDType())
    matio.save_to_mat(tmp_path / "f.mat", {"one": texts[:, :1], "three": texts}, version=version)
    variables = read_matfile(tmp_path / "f.mat", ["one", "three"], decode_objects_in=["one", "three"])
    assert variables["one"].value == "Rücken ≤"
    assert [item.text() for item in variables["three"].items()] == texts[0].tolist()


@pytest.mark.parametrize("flag", ["-v6", "-v7"])
@pytest.mark.parametrize("name", ["note", "longer"])
def test_octaves_old_objects(tool, tmp_path, flag, name):
    (tmp_path / f"@{name}").mkdir()
    (tmp_path / f"@{name}" / f"{name}.m").write_text(
        f"function o = {name}(a)\no = class(struct('a', a), '{name}');\nend"
    )
    script = (
        f"o = {name}(1); unread = {{o, o}}; pln.first = o; pln.inner = {{{name}(o), 5}}; pln.last = 7; w = 3;"
        f"save {flag} f.mat unread pln w o"
    )
    subprocess.run([tool("octave"), "--norc", "-q", "--eval", script], cwd=tmp_path, check=True, capture_output=True)
    variables = read_matfile(tmp_path / "f.mat", ["pln", "w"])
    nested, five = variables["pln"]["inner"].items()
    assert (nested["className"].text(), nested["a"]["a"].number(), five.number()) == (name, 1, 5)
    assert (variables["pln"]["last"].number(), variables["w"].number()) == (7, 3)
    assert list(variables) == ["unread", "pln", "w", "o"]


def test_a_case_with_an_old_octave_object(shared):
    assert mmu_bridge.read_case(shared / "faults" / "workspaces" / "old_octave_object.mat").fractions == 30


def test_a_logical_sparse_matrix_as_matlab_writes_it():
    path = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data" / "logical_sparse.mat"
    assert_same(read_matfile(path, ["sp_log_5_4"])["sp_log_5_4"], loadmat(path)["sp_log_5_4"])


@pytest.mark.parametrize("number", [np.nan, np.inf, 1e300])
@pytest.mark.parametrize("place", ["class", "text", "width of names"])
def test_a_double_where_a_whole_number_belongs_is_refused(tmp_path, place, number):
    double = element(9, struct.pack("<d", number))
    array = {
        "class": double + element(5, struct.pack("<ii", 1, 1)) + element(1, b"a") + double,
        "text": array_head(4, (1, 1), b"a") + double,
        "width of names": array_head(2, (1, 1), b"a") + double + element(1, b"x\0") + element(14, b""),
    }[place]
    (tmp_path / "f.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + element(14, array))
    with pytest.raises(InputError, match=r"damaged: (an array has no class|a text has numbers|a struct's field names)"):
        read_matfile(tmp_path / "f.mat", ["a"])


def test_small_arrays_that_differ_in_one_byte_stay_apart(tmp_path):
    """The reader parses each only once."""
    values = [
        1.0,
        np.nextafter(1, 2),
        np.uint8(1),
        np.int8(-1),
        np.uint8(255),
        np.uint8([[1, 2]]),
        np.uint8([[1], [2]]),
    ]
    path = save(tmp_path / "f.mat", {"a": cell(*values, *values)})
    assert_same(read_matfile(path, ["a"])["a"], loadmat(path)["a"])
