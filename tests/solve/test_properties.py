"""What must hold for any combination of features. Each seed draws one."""

import os
from dataclasses import replace

import numpy as np
import pytest
from arcs import disc_case
from scipy.sparse import csc_array
from synthetic import changed, objective, with_structures

import mmu_bridge
from mmu_bridge.intake.machines import on_machine, read_machine
from mmu_bridge.model.biology.quantities import Biology
from mmu_bridge.model.case import Phase
from mmu_bridge.model.geometry.structure import Structure, StructureKind
from mmu_bridge.model.goals.clinical import RankedGoal
from mmu_bridge.model.goals.demands import Demands
from mmu_bridge.model.goals.objective import Robustness
from mmu_bridge.model.influence import Influence
from mmu_bridge.model.machine.machine import EnergyTable, Machine

SEEDS = int(os.environ.get("MMU_BRIDGE_SEEDS", "6"))
"""Of the properties of ranks, each of which takes several whole solves."""
TIMING = read_machine("arc-like").timing


def scaled(matrix, factor=1.0, shift=0):
    """`shift` moves its dose by that share of a voxel along y."""
    dense = matrix.to_sparse().toarray()
    return Influence.from_sparse(csc_array(factor * ((1 - abs(shift)) * dense + abs(shift) * np.roll(dense, 1, 0))))


def with_goals(case, **goals):
    for name, own in goals.items():
        case = changed(case, name, goals=own)
    return case


def drawn(seed, *, is_protocol=None):
    """A case, and options for it."""
    random = np.random.default_rng(seed)
    has = dict(
        zip(
            ("protocol", "robust", "arc", "time", "layers", "ions", "phases", "normal"),
            random.random(8) < 0.4,
            strict=True,
        )
    )
    has["protocol"] = has["protocol"] if is_protocol is None else is_protocol
    case = disc_case(range(0, 360, 20) if has["arc"] else random.permutation(np.arange(0, 360, 40))[:3])
    (nominal,), (target, body), grid = case.scenarios, case.demands, case.dose_grid
    x, y, _ = grid.positions_mm(np.arange(grid.size)).T
    organ = Structure("Organ", StructureKind.OAR, grid, np.flatnonzero(np.hypot(x - 32, y) < 9))
    robustness = Robustness.OWC if has["robust"] else Robustness.NONE
    if has["protocol"]:
        target = replace(
            target,
            objectives=(),
            prescribed_gy=2,
            goals=(RankedGoal(text="D90% >= 54 Gy", rank=1, robustness=robustness),),
        )
        body = replace(body, objectives=())
    else:
        target = replace(target, objectives=(replace(target.objectives[0], robustness=robustness),))
    scenarios = (nominal, scaled(nominal, 0.98, 0.2)) if has["robust"] else (nominal,)
    case = with_structures(case, (*case.structures, organ), (target, body, Demands()), scenarios=scenarios)
    if has["ions"]:
        alpha, root = (tuple(scaled(matrix, factor) for matrix in scenarios) for factor in (0.2, 0.22))
        tissue = np.full(grid.size, 0.1), np.full(grid.size, 0.05)
        case = replace(case, biology=Biology(model="LEM", alpha=alpha, sqrt_beta=root, tissue=tissue))
    elif has["phases"] and not has["protocol"]:
        case = replace(case, later_phases=(Phase(tuple(scaled(m, 1, 0.3) for m in scenarios), Biology(), None),))
    machine = Machine(
        "M",
        min_mu=EnergyTable("min_mu", np.zeros(0), np.array([random.choice([2.0, 10.0, 25.0])])),
        mu_resolution=random.choice([0, 0.01, 1.0]),
        min_layer_mu=random.choice([0, 0, 150.0]),
        paintings=int(random.choice([1, 1, 2])),
        timing=TIMING,
    )
    options = {"effort": "fast", "seed": seed, "arc": bool(has["arc"])}
    options |= {"max_time": random.uniform(15, 90)} if has["time"] else {}
    options |= {"max_layers": int(random.integers(9, 16))} if has["layers"] else {}
    options |= {"normalize": "D50"} if has["normal"] and is_protocol is None else {}
    return on_machine(case, machine, "M"), options


def broken_limits(plan, options):
    """From the weights and the machine alone."""
    machine, layout, mu = plan.case.machine, plan.case.spots.layout, plan.mu[plan.weights > 0]
    layers, totals = np.unique(layout.layer[plan.weights > 0]), np.bincount(layout.layer, plan.mu)
    steps = mu / machine.paintings / (machine.mu_resolution or np.inf)
    beams = [layout.beam[layout.layer == layer][0] for layer in layers]
    checks = {
        "minimum": mu.min() / machine.paintings >= machine.min_mu.values[0] * (1 - 1e-9),
        "resolution": np.allclose(steps, steps.round(), rtol=0, atol=1e-6),
        "layer minimum": totals[layers].min() >= machine.min_layer_mu * (1 - 1e-9),
        "layers": layers.size <= options.get("max_layers", np.inf),
        "arc": not options["arc"] or len(set(beams)) == len(beams),
    }
    return [name for name, is_kept in checks.items() if not is_kept]


@pytest.mark.parametrize("seed", range(24))
def test_a_plan_keeps_every_limit_or_says_so_and_as_a_start_never_gets_worse(seed):
    case, options = drawn(seed)
    plan = mmu_bridge.optimize(case, **options)
    assert broken_limits(plan, options) == []
    again = mmu_bridge.summarize(mmu_bridge.evaluate(case, plan.weights, arc=options["arc"]))
    is_late = again["delivery_time"]["total_s"] > options.get("max_time", np.inf)
    said = " ".join(mmu_bridge.summarize(plan)["cautions"])
    assert is_late == ("delivery within" in said) == (not plan.constraints_met)
    assert (not all(goal.met for goal in plan.evaluation.goals)) == ("GOAL MISSED" in said)
    if "normalize" in options:
        assert again["structures"][0]["d50_gy"] == pytest.approx(60, rel=0.01)

    second = mmu_bridge.optimize(case, **options | {"seed": seed + 100, "start": plan.weights})
    assert broken_limits(second, options) == [] and second.passes >= plan.passes
    if plan.passes and not (plan.held_voxels.size or plan.cold_spots):  # else more than the objective is at stake
        assert second.objective <= 1.003 * plan.objective or floor_of(second) > floor_of(plan)


def floor_of(plan):
    return min(plan.dose[plan.case.whole_voxels[0]].min(), 0.85 * 2) * plan.case.has_protocol


def random_goal(random, rank):
    texts = [f"Dmean <= {random.uniform(2, 20):.1f} Gy", f"Dmax <= {random.uniform(15, 50):.1f} Gy", "V10Gy <= 20%"]
    return RankedGoal(text=random.choice(texts).item(), rank=rank)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_rank_is_never_lost_to_a_later_one_or_to_an_objective(seed):
    """Under random minimums and limits on layers and time, in arcs too."""
    case, options = drawn(seed, is_protocol=True)
    random = np.random.default_rng(seed)
    alone = with_goals(case, Organ=(random_goal(random, 2),))
    beside = with_goals(alone, Body=(random_goal(random, 3),) * (seed % 3 > 0))
    beside = changed(beside, "Body", objectives=(objective("MeanDose", 0, 1e4),) * (seed % 3 != 1))
    before, after = (mmu_bridge.optimize(own, **options) for own in (alone, beside))
    for one, other in zip(before.evaluation.goals, after.evaluation.goals, strict=False):
        if other.met > one.met:  # an earlier rank has gained, which a later one may pay for
            break
        assert other.met == one.met and other.goal.side * (other.achieved - one.achieved) < 0.5 + 100 * one.met
    assert after.constraints_met >= before.constraints_met


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_tighter_limit_never_gives_more_dose(seed):
    """From a limit that does not bind, over one that may just be met, to one that is far out of reach."""
    case, options = drawn(seed, is_protocol=True)
    figure, random = ("Dmean", "Dmax", "D20%")[seed % 3], np.random.default_rng(seed)

    def achieved(limit):
        goal = RankedGoal(text=f"{figure} <= {limit:.2f} Gy", rank=2)
        return mmu_bridge.optimize(with_goals(case, Organ=(goal,)), **options).evaluation.goals[1].achieved

    free = achieved(60)
    tighter, tightest = achieved(random.uniform(0.75, 1) * free), achieved(random.uniform(0, 0.3) * free)
    assert tighter <= free + 0.5 and tightest <= min(free, tighter) + 0.5


def test_limits_that_do_not_bind_or_cannot_be_met_do_not_steer_the_choice_of_layers():
    case, options = drawn(3, is_protocol=True)
    plans = [
        mmu_bridge.optimize(with_goals(case, Organ=(RankedGoal(text=f"Dmean <= {limit} Gy", rank=2),)), **options)
        for limit in (40, 20, 4, 1)
    ]
    assert "max_layers" in options and [plan.evaluation.goals[1].met for plan in plans] == [True, True, False, False]
    np.testing.assert_array_equal(plans[0].weights, plans[1].weights)
    np.testing.assert_array_equal(plans[2].weights, plans[3].weights)


@pytest.mark.parametrize("seed", [9, 14])
def test_a_tighter_limit_on_a_volume_gives_no_more_of_it(seed):
    """The organ has 160 points, so the leeway is five of them."""
    case, options = drawn(seed, is_protocol=True)
    plans = (with_goals(case, Organ=(RankedGoal(text=f"V5Gy <= {limit}%", rank=2),)) for limit in (50, 30, 12))
    achieved = np.array([mmu_bridge.optimize(own, **options).evaluation.goals[1].achieved for own in plans])
    assert (achieved <= np.minimum.accumulate(achieved) + 3.2).all(), achieved
