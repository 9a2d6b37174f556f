"""Against SciPy's sparse arrays, and against matRad's answers for a case whose error scenarios are packed."""

import json

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.sparse import csc_array
from workspaces import cell, load_phantom, save

import mmu_bridge
from mmu_bridge.matrad import dij
from mmu_bridge.model.influence import Influence
from mmu_bridge.model.packed_matrix import PackedMatrix

HALF_A_COUNT = 0.501 / 65535


@pytest.fixture
def always_packed(monkeypatch):
    monkeypatch.setattr(dij, "_WORTH_PACKING", 0)


def awkward(dtype):
    """Gaps and runs on both sides of a word's range, an empty spot, stored zeros, and the first and last voxel."""
    random, size = np.random.default_rng(0), 400_000
    columns = [[], [0, size - 1], [7, 8], np.flatnonzero(random.random(size) < 0.3)]
    columns += [np.r_[3, 4 + n, 5 + n] for n in (65534, 65535, 65536, 131070)]
    columns += [9 + np.arange(n) for n in (65534, 65535, 65536, 131071)]
    values = [random.random(len(own)) * 10.0 ** random.integers(-9, 3) * (i != 2) for i, own in enumerate(columns)]
    starts = np.cumsum([0, *map(len, columns)])
    return csc_array((np.concatenate(values).astype(dtype), np.concatenate(columns).astype(int), starts), (size, 12))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_entry_keeps_its_place_and_nearly_its_value(dtype):
    matrix = awkward(dtype)
    packed, dense = PackedMatrix.of(Influence.from_sparse(matrix)), matrix.toarray().astype(float)
    error = 1.02 * HALF_A_COUNT * dense.max(axis=0)
    assert (np.abs(packed.rows(np.arange(9)).to_sparse().toarray() - dense) <= error).all()
    is_wanted = np.arange(12) % 3 > 0
    assert (np.abs(packed.columns(is_wanted).to_sparse().toarray() - dense * is_wanted) <= error).all()
    for weights in np.eye(12) * 7:
        assert np.abs(packed.dose(weights) - dense @ weights).max() <= error @ weights
    assert np.array_equal(packed.is_dosed, (dense >= HALF_A_COUNT / 1.002 * dense.max(axis=0).clip(1e-20)).any(axis=1))


def test_packed_scenarios_give_matrads_objective_and_the_same_plan(shared, monkeypatch):
    folder = shared / "matrad"
    whole = mmu_bridge.read_case(folder / "robust.mat")
    monkeypatch.setattr(dij, "_WORTH_PACKING", 0)
    case = mmu_bridge.read_case(folder / "robust.mat")
    assert [type(own) for own in case.scenarios] == [Influence] + [PackedMatrix] * 8
    assert case.scenario_names == whole.scenario_names

    weights = loadmat(folder / "robust_probe.mat", simplify_cells=True)["w"]
    expected = json.loads((folder / "robust_expected.json").read_text())["objective"]
    assert mmu_bridge.evaluate(case, weights).objective == pytest.approx(expected, rel=1e-5)
    for ours, exact in zip(*(mmu_bridge.evaluate(own, weights).scenario_doses for own in (case, whole)), strict=True):
        assert np.abs(ours - exact).max() < 1e-5 * exact.max()

    plan, usual = (mmu_bridge.optimize(own, min_weight=30, effort="fast") for own in (case, whole))
    assert plan.history[0][1] == pytest.approx(usual.history[0][1], rel=1e-4)  # the tiles, at the uniform start
    assert mmu_bridge.evaluate(whole, plan.weights).objective == pytest.approx(usual.objective, rel=0.01)


def test_a_damaged_scenario_is_refused_by_its_field(tmp_path, always_packed):
    variables = load_phantom()
    nominal = variables["dij"]["physicalDose"].item()
    variables["dij"]["physicalDose"] = cell(nominal, nominal, -nominal)
    with pytest.raises(mmu_bridge.InputError, match=r"dij.physicalDose\{3\}.* must be from 0"):
        mmu_bridge.read_case(save(tmp_path / "case.mat", variables))
