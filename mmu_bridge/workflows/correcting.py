"""Optimise a pencil-beam plan again until Monte Carlo agrees that it meets its goals."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mmu_bridge.dose import MonteCarlo, Simulation, require_known_physics
from mmu_bridge.intake.setup import Setup
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.limits import round_to_resolution
from mmu_bridge.model.delivery.spots import SpotLayout
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.goals.formulation import Scale, formulate
from mmu_bridge.model.goals.margins import with_margins
from mmu_bridge.model.goals.metrics import PointDose
from mmu_bridge.model.goals.objective import Objective
from mmu_bridge.model.goals.parts import TermGroup
from mmu_bridge.model.goals.views import View
from mmu_bridge.model.machine.particle import Particle
from mmu_bridge.model.matrix import CorrectedMatrix, Matrix
from mmu_bridge.model.monte_carlo import WANTED_NOISE_PERCENT
from mmu_bridge.model.plan import Plan
from mmu_bridge.options.choices import Method
from mmu_bridge.options.planning import SolverOptions, SpotLimits
from mmu_bridge.runtime.spelling import spell
from mmu_bridge.workflows.beams import assuming
from mmu_bridge.workflows.planning import optimized_plan

Progress = Callable[[float, float], None] | None

_MOST_CORRECTIONS = 3
_CORRECTING_NOISE_PERCENT = 1.5
"""The difference is filtered, so a run that only corrects needs under half the protons of the last."""
_SAME_MEAN = 0.005
"""Of a target's prescription."""
_IMPROVING = 0.7
"""A round that leaves more of the shortfall than this is fitting noise, or meets a limit of the spots."""
_MARGIN_SHARES = (1.0, 0.5, 0.0)
_KEEPING_SHARE = 0.1
"""Of the target's penalty. It keeps beams from trading dose, which would outdate their differences, and no more."""
_SOLVING_SHARE, _CORRECTING_SHARE = 0.03, 0.25
"""Of the work that is left, for the progress."""


def corrected_plan(
    first_solve: Callable[[Progress], Plan],
    engine_for: Callable[[SpotLayout], MonteCarlo],
    limit_options: SpotLimits,
    solver_options: SolverOptions,
    progress: Progress,
) -> Plan:
    """Return the corrected plan, whose nominal dose is that of a last Monte Carlo run that had no part in making it."""
    steps = _Steps(progress)
    plan = first_solve(steps.next(_SOLVING_SHARE))
    assert plan.case.spots.layout is not None
    return _Correction(plan.case, engine_for(plan.case.spots.layout), limit_options, solver_options, steps).of(plan)


def check_correctable(setup: Setup, solver_options: SolverOptions) -> None:
    if setup.model or setup.arrangement.source.particle is not Particle.PROTONS:
        raise InputError(
            "Monte Carlo gives the physical dose of protons, so it cannot correct ions or a variable RBE; plan "
            "protons with a constant RBE, or drop it",
            option="mcsquare",
        )
    if solver_options.method is not Method.GRADUATED:
        raise InputError(f"only the default method can be corrected by Monte Carlo; drop {spell('method')}")
    require_known_physics(setup.arrangement.source, setup.layout.energy_mev)


@dataclass
class _Steps:
    """This reports one progress for steps whose number is not known."""

    progress: Progress
    left: float = 1.0
    objective: float = 0.0

    def next(self, share: float) -> Callable[..., None]:
        """Return the callback for a step that takes this share of the work that is left."""
        size = share * self.left
        self.left = left = self.left - size

        def report(done: float, objective: float | None = None) -> None:
            self.objective = self.objective if objective is None else objective
            if self.progress:
                self.progress(1 - left - size * (1 - done), self.objective)

        return report


class _Correction:
    """A correction adds the difference between the engines to the dose of each beam, or of a whole arc."""

    def __init__(
        self, case: Case, engine: MonteCarlo, limit_options: SpotLimits, solver_options: SolverOptions, steps: _Steps
    ) -> None:
        assert case.spots.layout is not None
        self._case, self._engine, self._limit_options, self._solver_options = (
            case,
            engine,
            limit_options,
            solver_options,
        )
        layout, self._step = case.spots.layout, steps.next
        # Candidates that were not chosen have no spots, and need no difference of their own.
        beams = np.unique(layout.beam * (not limit_options.arc))
        self._groups = np.searchsorted(beams, np.arange(len(layout.beams))).clip(max=beams.size - 1)
        self._beams, self._group_of_spot = beams.tolist(), self._groups[layout.beam]

    def of(self, first: Plan) -> Plan:
        latest, (checked, noise_percent) = first, self._checked(first)
        best, least, count, seconds = first, math.inf, 0, first.solve_seconds or 0.0
        for number in range(1, _MOST_CORRECTIONS + 1):
            latest = self._optimized(latest, checked.case, min(noise_percent, WANTED_NOISE_PERCENT))
            seconds += latest.solve_seconds or 0.0
            checked, noise_percent = self._checked(latest)
            shortfall, before = _shortfall(first, latest, checked), least
            if shortfall < least:
                best, least, count = latest, shortfall, number
            if not 0 < shortfall < _IMPROVING * before:
                break
        last = self._engine.simulate(best.weights, groups=self._groups, progress=self._step(1.0))
        run = replace(last.run, corrections=count, has_scenarios=self._case.has_scenarios)
        case = self._corrected(best.weights, last, is_last=True)
        plan = replace(best, case=case, settings=first.settings, solve_seconds=seconds, monte_carlo=run)
        return plan if self._solver_options.normalize is None else self._normalized(plan)

    def _normalized(self, plan: Plan) -> Plan:
        """Scale the weights so that the last run's dose, which is the one reported, has the figure that was asked."""
        from mmu_bridge.solve.normalize import normalize

        assert plan.monte_carlo is not None
        case, limits, volume_percent = plan.case, plan.limits, self._solver_options.normalized_volume
        try:
            weights = round_to_resolution(case.spots, limits, normalize(case, limits, plan.weights, volume_percent))
        except InputError:
            obstacle = "the limits of the spots"
        else:
            run = replace(plan.monte_carlo, scaling=float(weights.sum() / plan.weights.sum()))
            scaled = replace(plan, weights=weights, monte_carlo=run)
            if len(scaled.schedule.misses) <= len(plan.schedule.misses):
                return scaled
            obstacle = "the limits on delivery"
        figure_gy = case.normalized_figure_gy(plan.dose, volume_percent) * case.fractions
        sentence = (
            f"The Monte Carlo dose is not normalised, as {obstacle} allow no such scaling: its "
            f"{self._solver_options.normalize} is {figure_gy:.4g} {case.dose_unit}."
        )
        return replace(plan, case=assuming(case, sentence))

    def _optimized(self, last: Plan, case: Case, noise_percent: float) -> Plan:
        """Optimise for this case's dose, from the last weights. The margins for noise must not cost a goal."""
        solver_options, usable = replace(self._solver_options, start=last.weights), last.limits.max_weight > 0
        exact = formulate(
            case, guarded=solver_options.is_guarded, single_field=usable if solver_options.single_field else None
        )
        exact = replace(exact, parts=[*exact.parts, *self._keeping(last, exact.scale)])
        plans, kept = [], (last.beam_choice, last.limits)
        for share in _MARGIN_SHARES:
            stricter = with_margins(exact, share * noise_percent / 100)
            plans.append(
                optimized_plan(case, self._limit_options, solver_options, self._step(_SOLVING_SHARE), stricter, *kept)
            )
            if _verdicts(plans[-1]) >= _verdicts(last):
                break
        return max(plans, key=_verdicts)

    def _keeping(self, last: Plan, scale: Scale) -> Iterator[TermGroup]:
        """Ask each of several beams to give the targets the dose that it was last meant to."""
        case, used = last.case, np.unique(self._group_of_spot[last.weights > 0]).tolist()
        voxels = np.unique(np.concatenate([case.whole_voxels[index] for index in case.targets]))
        objective = Objective(PointDose(), scale.dose_gy, _KEEPING_SHARE * scale.penalty)
        for group in used if len(used) > 1 else ():
            beam, meant_gy = self._beams[group], case.dose(last.weights * (self._group_of_spot == group))
            yield TermGroup((View(voxels, beams=(beam,), offset=scale.dose_gy - meant_gy),), (objective,))

    def _checked(self, plan: Plan) -> tuple[Plan, float]:
        """Return the same weights with their filtered dose by Monte Carlo, and the run's noise."""
        result = self._engine.simulate(
            plan.weights,
            groups=self._groups,
            noise_percent=_CORRECTING_NOISE_PERCENT,
            progress=self._step(_CORRECTING_SHARE),
        )
        return replace(plan, case=self._corrected(plan.weights, result)), result.run.noise_percent

    def _corrected(self, weights: Floats, result: Simulation, *, is_last: bool = False) -> Case:
        """Return the case with the corrected dose. Each scenario gets the nominal difference; LET stays the pencil
        beam's."""
        case, parts = self._case, [weights * (self._group_of_spot == group) for group in range(len(result.doses))]
        pencil_beam = [case.scenarios[0].dose(part) for part in parts]

        def plus(matrices: Sequence[Matrix], differences: Floats) -> tuple[Matrix, ...]:
            if not matrices:
                return ()
            first = CorrectedMatrix.at(matrices[0], self._group_of_spot, weights, differences)
            return tuple(replace(first, matrix=matrix) for matrix in matrices)

        filtered = np.array([result.difference_from(dose, group) for group, dose in enumerate(pencil_beam)])
        nominal = np.array(list(result.group_doses())) - pencil_beam if is_last else filtered
        scenarios = plus(case.scenarios[:1], nominal) + plus(case.scenarios[1:], filtered)
        if not (let := case.biology.let):
            return replace(case, scenarios=scenarios)
        ratios = [
            let[0].dose(part) / np.where(own > 0, own, np.inf) for part, own in zip(parts, pencil_beam, strict=True)
        ]
        biology = replace(case.biology, let=plus(let[:1], nominal * ratios) + plus(let[1:], filtered * ratios))
        return replace(case, scenarios=scenarios, biology=biology)


def _verdicts(plan: Plan) -> list[int]:
    """Count how many hard constraints are met, and then how many goals of each rank."""
    goals, ranks = plan.evaluation.goals, sorted({result.goal.ranked.rank for result in plan.evaluation.goals})
    by_rank = [sum(result.met for result in goals if result.goal.ranked.rank == rank) for rank in ranks]
    return [sum(result.met for result in plan.evaluation.constraints), *by_rank]


def _shortfall(first: Plan, expected: Plan, found: Plan) -> float:
    """Sum what Monte Carlo takes away of what the optimiser had reached, as shares of the prescription."""
    case, misses = found.case, []
    assert case.prescription is not None
    evaluations = first.evaluation, expected.evaluation, found.evaluation
    for *earlier, goal in zip(*(own.goals for own in evaluations), strict=True):
        if any(one.met for one in earlier) and not goal.met:
            doses = found.values(goal.goal.ranked.quantity, goal.goal.ranked.scope)
            misses.append(max(goal.goal.miss_gy(doses), 0) / case.prescription[1])
    for *former, constraint in zip(*(own.constraints for own in evaluations), strict=True):
        if any(one.met for one in former) and not constraint.met:
            misses.append(constraint.miss / (constraint.miss + max(constraint.achieved)))
    for index, dose_gy in case.targets.items():
        if (voxels := case.whole_voxels[index]).size:
            misses.append(max(abs((found.dose - expected.dose)[voxels].mean()) / dose_gy - _SAME_MEAN, 0))
    return float(sum(misses))
