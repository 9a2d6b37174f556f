"""Effect, BED, variable RBE and LET: against matRad's answers, finite differences and SciPy."""

import json

import numpy as np
import pytest
from plans import edited_matfile, write
from scipy.io import loadmat
from scipy.optimize import minimize
from synthetic import with_objectives

import mmu_bridge
from mmu_bridge.analysis.let import averaged_let, mcnamara_dose, physical_and_let_dose
from mmu_bridge.model.delivery.limits import resolve_limits
from mmu_bridge.model.goals.formulation import formulate
from mmu_bridge.model.goals.objective import Quantity
from mmu_bridge.solve.problem import Problem

NAMES = ("carbon", "mcnamara")
QUANTITIES = ("physicalDose", "RBExDose", "effect", "BED")


@pytest.fixture(scope="module")
def case_in(shared, tmp_path_factory):
    """case_in(name, quantity) has that quantityOpt. `without` are fields that its dij loses."""

    def read(name, quantity, *, model=None, without=(), **options):
        def edit(variables):
            variables["pln"] = {"numOfFractions": variables["pln"]["numOfFractions"][0, 0]}
            variables["pln"] |= {"bioModel": model or {"carbon": "LEM", "mcnamara": "MCN"}[name]}
            variables["pln"] |= {"propOpt": {"quantityOpt": quantity}}
            dij = variables["dij"][0, 0]
            variables["dij"] = {field: dij[field] for field in dij.dtype.names if field not in without}

        path = edited_matfile(shared / "matrad" / f"{name}.mat", tmp_path_factory.mktemp(name) / "case.mat", edit)
        return mmu_bridge.read_case(path, **options)

    return read


def probe(shared, name):
    return loadmat(shared / "matrad" / f"{name}_probe.mat", simplify_cells=True)


@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize("name", NAMES)
def test_the_objective_is_matrads(shared, case_in, name, quantity):
    expected = json.loads((shared / "matrad" / f"{name}_expected.json").read_text())["objective"][quantity]
    case, weights = case_in(name, quantity), probe(shared, name)["w"]
    assert mmu_bridge.evaluate(case, weights).objective == pytest.approx(expected, rel=1e-6)
    problem = Problem(case, formulate(case))
    assert problem.evaluate(problem.task(resolve_limits(case)), weights).merit.objective == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.parametrize("name", NAMES)
def test_the_cubes_are_matrads(shared, name):
    case, cubes = mmu_bridge.read_case(shared / "matrad" / f"{name}.mat", let=True), probe(shared, name)
    plan = mmu_bridge.evaluate(case, cubes["w"])
    dose, let_dose = physical_and_let_dose(plan)
    ours = {"physicalDose": dose, "RBExDose": plan.dose, "LET": averaged_let(dose, let_dose)}
    ours["effect"] = case.formula(Quantity.EFFECT).of(plan.weights, 0)
    for quantity, values in ours.items():
        on_ct = case.dose_grid.sample_linear(case.dose_grid.to_cube(values), case.ct.grid).transpose(1, 2, 0)
        inside = (slice(2, -3),) * 3
        np.testing.assert_allclose(on_ct[inside], cubes[quantity][inside], atol=1e-5 * values.max(), err_msg=quantity)


def test_mcnamaras_dose_from_let_is_the_one_from_matrads_matrices(shared, case_in):
    weights = probe(shared, "mcnamara")["w"]
    variable = mmu_bridge.evaluate(case_in("mcnamara", "RBExDose"), weights)
    constant = mmu_bridge.evaluate(case_in("mcnamara", "physicalDose", let=True), weights)
    assert "LET" in " ".join(axes.get_xlabel() for axes in mmu_bridge.plot(constant, "let").axes)
    with pytest.raises(mmu_bridge.InputError, match="let=True"):
        mmu_bridge.plot(variable, "let")
    # matRad's tissue knows no overlap, and ours follows the priorities.
    ours, is_same = mcnamara_dose(constant, *physical_and_let_dose(constant)), variable.dose > 0
    for own, theirs in zip(constant.case.biology.tissue, variable.case.biology.tissue, strict=True):
        is_same &= own == theirs
    assert is_same.sum() > 0.9 * np.count_nonzero(variable.dose)
    np.testing.assert_allclose(ours[is_same], variable.dose[is_same], rtol=1e-5, atol=1e-7)
    ions = mmu_bridge.evaluate(case_in("carbon", "physicalDose", let=True), probe(shared, "carbon")["w"])
    assert {row["mcnamara_mean"] for row in mmu_bridge.summarize(ions)["let"]} == {None}


def test_without_the_matrices_the_effect_is_that_of_photons(shared, case_in):
    without = ("mAlphaDose", "mSqrtBetaDose", "ax", "bx")
    case, weights = case_in("mcnamara", "effect", model="none", without=without), probe(shared, "mcnamara")["w"]
    dose, effect = case.scenarios[0].dose(weights), case.formula(Quantity.EFFECT).of(weights, 0)
    assert len({structure.tissue for structure in case.structures}) > 1
    for structure, voxels in zip(case.structures, case.objective_voxels, strict=True):
        alpha, beta = structure.tissue
        np.testing.assert_allclose(effect[voxels], alpha * dose[voxels] + beta * dose[voxels] ** 2)
    linear = case_in("mcnamara", "RBExDose", model="none", without=without)
    np.testing.assert_allclose(linear.dose(weights), dose)


def test_a_plain_case_passes_over_the_other_matrices(case_in):
    biology = case_in("mcnamara", "physicalDose").biology
    assert (biology.alpha, biology.sqrt_beta, biology.let, biology.tissue) == ((), (), (), None)


@pytest.mark.parametrize("quantity", QUANTITIES[1:])
def test_the_solvers_slopes_match_finite_differences(shared, case_in, quantity):
    case, weights = case_in("carbon", quantity), probe(shared, "carbon")["w"]
    case = with_objectives(case, lambda own: own[:1])
    problem = Problem(case, formulate(case))
    problem.linearise(problem.evaluate(problem.task(resolve_limits(case)), weights), 1.0)
    gradient = problem.matrix.transposed(problem.surrogate.derivatives(0)[0])
    for spot in np.argsort(-np.abs(gradient))[:200:25]:
        step = 1e-4 * weights[spot] * (np.arange(weights.size) == spot)
        higher, lower = (mmu_bridge.evaluate(case, weights + sign * step).objective for sign in (1, -1))
        assert gradient[spot] == pytest.approx((higher - lower) / (2 * step[spot]), rel=2e-3)


@pytest.mark.parametrize(
    ("name", "minimum", "bound"),
    [("carbon", 0, 1.01 * 4.094), ("carbon", 1, 4.2), ("mcnamara", 0, 1.01 * 8.123), ("mcnamara", 200, 8.9)],
)
def test_the_optimum_of_l_bfgs_b_is_reached(shared, name, minimum, bound):
    plan = mmu_bridge.optimize(mmu_bridge.read_case(shared / "matrad" / f"{name}.mat"), min_weight=minimum, guard=False)
    assert plan.deliverable
    assert plan.objective < bound


@pytest.mark.parametrize("quantity", ["effect", "BED"])
def test_the_guard_and_a_constraint_are_in_dose_whatever_is_optimised(case_in, tmp_path, quantity):
    goals = '[[objective]]\nstructure = "PTV"\ntype = "SquaredDeviation"\ndose = 60\npenalty = 100\n'
    goals += '[[constraint]]\nstructure = "Cord"\ngoal = "Dmax <= 12 Gy"\n'
    case = case_in("carbon", quantity, objectives=write(tmp_path / "o.toml", f"format_version = 1\n{goals}"))
    plan = mmu_bridge.optimize(case, min_weight=1, effort="fast")
    target, cord, _ = mmu_bridge.summarize(plan)["structures"]
    assert plan.constraints_met
    assert target["d50_gy"] == pytest.approx(60, rel=0.01)
    assert case.fractions * plan.dose[case.objective_voxels[1]].max() < 12.2
    assert case.fractions * plan.dose.max() < 1.14 * 60
    assert cord["max_gy"] > 6


def test_a_protocol_and_a_layer_limit_under_a_variable_rbe(case_in, tmp_path):
    goals = {"D95 >= 57 Gy": "PTV", "D2 <= 64 Gy": "PTV", "Dmean <= 3 Gy": "Cord"}
    text = "".join(f'[[goal]]\nstructure = "{name}"\ngoal = "{goal}"\nrank = 1\n' for goal, name in goals.items())
    protocol = write(tmp_path / "p.toml", f"format_version = 1\n[prescription]\nPTV = 60\n{text}")
    plan = mmu_bridge.optimize(
        case_in("carbon", "effect", objectives=protocol), min_weight=1, max_layers=14, effort="fast"
    )
    summary = mmu_bridge.summarize(plan)
    assert plan.passes
    assert summary["layers_used"] <= 14
    assert summary["structures"][0]["d95_gy"] > 56.9
    assert summary["structures"][1]["mean_gy"] < 3.02


@pytest.mark.parametrize("quantity", ["LETxDose", "dirtyDose"])
def test_an_objective_on_let_reaches_scipys_optimum(shared, case_in, tmp_path, quantity):
    text = 'format_version = 1\ndirty_let_kev_um = 3\n[[objective]]\nstructure = "PTV"\ntype = "SquaredDeviation"\n'
    text += 'dose = 60\npenalty = 100\n[[objective]]\nstructure = "Cord"\ntype = "SquaredOverdosing"\ndose = 0\n'
    text += f'penalty = 2\nquantity = "{quantity}"\n'
    case = case_in("mcnamara", "physicalDose", objectives=write(tmp_path / "o.toml", text))
    dij = loadmat(shared / "matrad" / "mcnamara.mat", simplify_cells=True)["dij"]
    dose, let_dose = (dij[name].tocsr() for name in ("physicalDose", "mLETDose"))
    target, cord = case.objective_voxels[:2]
    in_target, in_cord, let_in_cord = dose[target].toarray(), dose[cord].toarray(), let_dose[cord].toarray()
    organ = let_in_cord if quantity == "LETxDose" else np.where(let_in_cord > 3 * in_cord, in_cord, 0)

    def cost(weights):
        off, given = in_target @ weights - 60 / case.fractions, organ @ weights
        gradient = 200 * off @ in_target / off.size + 4 * given @ organ / given.size
        return 100 * np.mean(off**2) + 2 * np.mean(given**2), gradient

    plan = mmu_bridge.optimize(case, min_weight=0, guard=False)
    best = minimize(cost, plan.weights, jac=True, method="L-BFGS-B", bounds=[(0, None)] * plan.weights.size)
    assert plan.evaluation.terms[1].value > 0.01 * plan.objective
    assert plan.objective == pytest.approx(cost(plan.weights)[0], rel=1e-6)
    assert plan.objective < 1.02 * best.fun


def test_let_that_the_dij_lacks_is_refused(phantom_file):
    with pytest.raises(mmu_bridge.InputError, match=r"has no mLETDose; .*calcLET"):
        mmu_bridge.read_case(phantom_file, let=True)
