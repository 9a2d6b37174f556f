"""4D optimisation, and an objective as a constraint, against sums written out here and SciPy."""

import numpy as np
import pytest
from scipy.optimize import minimize
from workspaces import cell, load_phantom, save, struct_objective

import mmu_bridge


def workspace(target_robustness="none"):
    """The phantom, and a second phase in which the beam is weaker on one side and the target has lost voxels."""
    variables = load_phantom()
    cst, first = variables["cst"], variables["dij"]["physicalDose"][0, 0]
    variables["dij"]["physicalDose"] = cell(first, first.multiply(np.linspace(0.8, 1.1, first.shape[1])).tocsc()).T
    for row in cst:
        voxels = row[3][0, 0].ravel()
        row[3], row[5] = cell(voxels, voxels[: 3 * voxels.size // 4]), np.zeros((0, 0))
    cst[0, 5] = cell(struct_objective("SquaredDeviation", 60.0, penalty=100.0, robustness=target_robustness))
    cst[1, 5] = cell(struct_objective("SquaredOverdosing", 5.0, penalty=20.0))
    variables["pln"]["multScen"] = {"scenProb": [0.3, 0.7], "linearMask": [[1.0, 1, 1], [2, 1, 1]]}
    return variables


def read(variables, tmp_path, phases):
    variables["pln"]["propOpt"] = {"quantityOpt": "RBExDose", "scen4D": phases}
    return mmu_bridge.read_case(save(tmp_path / "case.mat", variables))


def squares(case, structure, dose_gy, lowest=-np.inf):
    """A function of the weights that gives a mean square and its gradient, in the case's one phase."""
    matrix = case.rbe * case.scenarios[0].to_sparse().tocsr()[case.objective_voxels[structure]].toarray()

    def term(weights):
        off = np.maximum(matrix @ weights - dose_gy / case.fractions, lowest)
        return np.r_[np.mean(off**2), 2 * off @ matrix / off.size]

    return term


@pytest.mark.parametrize(("robustness", "shares"), [("none", (1, 1)), ("STOCH", (0.3, 0.7))])
def test_phases_are_summed_each_with_its_own_voxels(tmp_path, robustness, shares):
    case = read(workspace(robustness), tmp_path, "all")
    alone = [read(workspace(), tmp_path, phase) for phase in (1.0, 2.0)]
    assert alone[1].objective_voxels[0].size < alone[0].objective_voxels[0].size
    terms = [(100 * share, squares(one, 0, 60)) for share, one in zip(shares, alone, strict=True)]
    terms += [(20, squares(one, 1, 5, lowest=0)) for one in alone]

    def cost(weights):
        total = sum(penalty * term(weights) for penalty, term in terms)
        return total[0], total[1:]

    plan = mmu_bridge.optimize(case, min_weight=0, guard=False)
    best = minimize(cost, plan.weights, jac=True, method="L-BFGS-B", bounds=[(0, None)] * case.spots.count)
    assert plan.objective == pytest.approx(cost(plan.weights)[0], rel=1e-6)
    assert plan.objective < 1.02 * best.fun
    assert mmu_bridge.summarize(plan)["ct_phases"] == 2


@pytest.mark.parametrize(
    ("given", "phases", "shares"),
    [
        ([0.9, 0.1], "all", [0.9, 0.1]),
        ([0.9, 0.1], [2.0, 1.0], [0.9, 0.1]),
        ([0.9, 0.1], 2.0, [0, 0.1]),
        ([0.4], 2.0, [0, 0.4]),
    ],
)
def test_the_files_probabilities_are_those_of_the_cells(tmp_path, given, phases, shares):
    alone = [read(workspace(), tmp_path, phase) for phase in (1.0, 2.0)]
    read(workspace("STOCH"), tmp_path, phases)
    (goals := tmp_path / "goals.toml").write_text(f"scenario_probabilities = {given}")
    case = mmu_bridge.read_case(tmp_path / "case.mat", objectives=goals)
    weights = np.full(case.spots.count, 20.0)
    expected = sum(100 * share * squares(one, 0, 60)(weights)[0] for share, one in zip(shares, alone, strict=True))
    assert mmu_bridge.summarize(mmu_bridge.evaluate(case, weights))["terms"][0]["value"] == pytest.approx(expected)


def test_too_few_probabilities_for_the_phases_are_refused(tmp_path):
    read(workspace("STOCH"), tmp_path, "all")
    (goals := tmp_path / "goals.toml").write_text("scenario_probabilities = [0.9]")
    with pytest.raises(mmu_bridge.InputError, match=r"goals\.toml: .*2 filled cells"):
        mmu_bridge.read_case(tmp_path / "case.mat", objectives=goals)


def test_a_derived_structure_moves_with_its_parts(tmp_path):
    read(workspace(), tmp_path, "all")
    (goals := tmp_path / "goals.toml").write_text('structures.Both.union = ["PTV", "Cord"]')
    for phase in mmu_bridge.read_case(tmp_path / "case.mat", objectives=goals).phases:
        target, cord, *_, both = phase.structures
        assert np.array_equal(both.voxels, np.union1d(target.voxels, cord.voxels))


def test_a_voxel_wise_worst_case_is_refused_in_4d(tmp_path):
    with pytest.raises(mmu_bridge.InputError, match="voxels move in 4D; use OWC"):
        read(workspace("VWWC"), tmp_path, [1.0, 2.0])
    assert mmu_bridge.optimize(read(workspace("OWC"), tmp_path, [1.0, 2.0]), min_weight=30, effort="fast").deliverable


def test_an_objective_as_a_constraint_reaches_the_constrained_optimum(tmp_path):
    variables = workspace()
    free = mmu_bridge.optimize(read(variables, tmp_path, 1.0), min_weight=0, guard=False)
    target, cord = squares(free.case, 0, 60), squares(free.case, 1, 5, lowest=0)
    bound = cord(free.weights)[0] / 3
    bounded = struct_objective("SquaredOverdosing", 5.0, penalty=77.0)
    parameters = 0.75 * bound, 0.25 * bound
    entry = struct_objective("DoseConstraintFromObjective", *parameters, package="DoseConstraints", objective=bounded)
    variables["cst"][1, 5] = cell(entry)
    plan = mmu_bridge.optimize(read(variables, tmp_path, 1.0), min_weight=0, guard=False)
    assert plan.constraints_met
    assert cord(plan.weights)[0] == pytest.approx(bound, rel=0.03)
    assert not mmu_bridge.evaluate(plan.case, free.weights).constraints_met
    reached = cord(plan.weights)[0]
    limit = {"type": "ineq", "fun": lambda w: 1 - cord(w)[0] / reached, "jac": lambda w: -cord(w)[1:] / reached}
    best = minimize(
        lambda w: (1e4 * target(w)[0], 1e4 * target(w)[1:]),
        plan.weights,
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * plan.weights.size,
        constraints=limit,
        options={"maxiter": 25},
    )
    assert plan.objective < 1.03 * best.fun / 100


def test_a_protocol_holds_in_each_phase_on_its_own_voxels(tmp_path):
    (goals := tmp_path / "goals.toml").write_text(
        'prescription.PTV = 60\n[[goal]]\nstructure = "PTV"\ngoal = "Dmean >= 60 Gy"\nrobustness = "OWC"\n'
        '[[goal]]\nstructure = "Cord"\ngoal = "Dmean <= 40 Gy"\nrank = 2'
    )
    alone = [read(workspace(), tmp_path, phase) for phase in (1.0, 2.0)]
    both = read(workspace(), tmp_path, "all")

    def means_gy(weights, index):
        return [
            mmu_bridge.evaluate(one, weights).course_dose.figure(one.structures[index].name, "Dmean") for one in alone
        ]

    plain = mmu_bridge.Protocol(prescription={"PTV": 60})
    first_only = mmu_bridge.optimize(alone[0], objectives=plain, min_weight=5, effort="fast")
    assert means_gy(first_only.weights, 0)[1] < 59
    missed = mmu_bridge.summarize(mmu_bridge.evaluate(both, first_only.weights, objectives=goals))["scorecard"]
    assert not missed["first_rank_met"]
    assert "CT phase 2" in missed["goals"][0]["obstacle"]
    plan = mmu_bridge.optimize(both, objectives=goals, min_weight=5, effort="fast")
    target, cord = mmu_bridge.summarize(plan)["scorecard"]["goals"]
    assert target["achieved"] == pytest.approx(min(means_gy(plan.weights, 0)))
    assert cord["achieved"] == pytest.approx(max(means_gy(plan.weights, 1)))
    assert target["achieved"] >= 60
    assert plan.case.objective(plan.weights) == pytest.approx(plan.objective)
