"""A variable too large for v7 makes the file v7.3, which other readers take for the same data."""

import subprocess

import h5py
import matio
import numpy as np
import pytest
from scipy.sparse import csc_array, issparse

import mmu_bridge
from mmu_bridge.matrad.dose_writer import dij_variable, stf_variable
from mmu_bridge.matrad.matfile import mat5_writer
from mmu_bridge.matrad.matfile.mat5_writer import write_matfile
from mmu_bridge.matrad.matfile.values import Cell, Sparse, Streamed, Structs
from mmu_bridge.matrad.workspace import read_variables
from mmu_bridge.model.scenarios import ErrorScenarios

CUBE = np.random.default_rng(0).integers(-1000, 3000, (70, 90, 50)).astype(np.int16)
ODDS = {
    "cube": CUBE,
    "name": "Rücken ≤",
    "blank": "",
    "none": np.zeros((0, 0)),
    "table": Cell((2, 3), ["a", 1.5, Cell((0, 0), []), {"b": [1, 2], "left_out": None}, np.eye(2), "f"]),
    "rays": Structs([{"energy": [70, 80]}, {"energy": 90}]),
    "indices": Streamed((7, 1), "<i4", lambda: [np.arange(3), np.arange(3, 7)]),
    "uneven": Streamed((2, 3), "<i4", lambda: [np.arange(3), np.arange(3, 6)]),
    "hollow": Sparse(4, np.zeros(3, int), np.zeros(0, int), np.zeros(0)),
}


def assert_equal(found, expected):
    if issparse(expected):
        assert found.shape == expected.shape
        assert (csc_array(found) != csc_array(expected)).nnz == 0
    elif expected.size == 0:
        assert found.size == 0
    else:
        assert (found.shape, found.dtype.names) == (expected.shape, expected.dtype.names)
        if expected.dtype.names:
            for name in expected.dtype.names:
                assert_equal(found[name], expected[name])
        elif expected.dtype.kind == "O":
            for pair in zip(found.flat, expected.flat, strict=True):
                assert_equal(*pair)
        else:
            assert np.array_equal(found, expected)


@pytest.fixture(scope="module")
def files(tmp_path_factory, phantom, phantom_file):
    folder, layout = tmp_path_factory.mktemp("large"), phantom.spots.layout
    variables = {
        name: node.value for name, node in read_variables([phantom_file], ["cst", "pln"]).items() if node.value
    }
    dij = dij_variable(
        phantom.scenarios, ErrorScenarios(), layout, phantom.spots, phantom.structures[0].grid, phantom.dose_grid, 1.1
    )
    variables |= {"odds": ODDS, "dij": dij, "stf": stf_variable(layout, phantom.spots, [7] * len(layout.beams))}
    write_matfile(folder / "v7.mat", variables)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mat5_writer, "MAX_VARIABLE_BYTES", 10**6)
        write_matfile(folder / "v73.mat", variables)
    assert (h5py.is_hdf5(folder / "v7.mat"), h5py.is_hdf5(folder / "v73.mat")) == (False, True)
    return folder / "v7.mat", folder / "v73.mat"


def test_mat_io_reads_both_versions_alike(files):
    small, large = map(matio.load_from_mat, files)
    for name in ("odds", "dij", "stf", "cst", "pln"):
        assert_equal(large[name], small[name])
    assert np.array_equal(large["odds"]["cube"][0, 0], CUBE)


def test_it_is_the_same_case(files, phantom):
    weights = np.arange(251.0)
    found, expected = (mmu_bridge.evaluate(case, weights) for case in (mmu_bridge.read_case(files[1]), phantom))
    assert found.objective == expected.objective


def test_octave_finds_the_same_numbers(tmp_path, tool):
    """Octave reads v7.3 as plain HDF5, without its cells."""
    path = tmp_path / "numbers.mat"
    script = f"x = load('{path}'); printf('%d ', size(x.odds.cube), x.odds.cube(2, 3, 4))"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mat5_writer, "MAX_VARIABLE_BYTES", 1000)
        write_matfile(path, {"odds": {"cube": CUBE}})
    line = [tool("octave-cli"), "--norc", "-q", "--eval", script]
    assert subprocess.check_output(line, text=True).split() == [str(n) for n in (*CUBE.shape, CUBE[1, 2, 3])]


def test_the_limit_is_matlabs_2_gib(tmp_path, monkeypatch):
    written = []
    monkeypatch.setattr("mmu_bridge.matrad.matfile.mat73_writer.write_variables", lambda path, _: written.append(path))
    half = np.broadcast_to(0.0, (2**14, 2**13))
    write_matfile(tmp_path / "big.mat", {"dij": {"a": half, "b": half}})
    assert written == [tmp_path / "big.mat"]
