"""These are the inner solves of graduated SCD. Each takes an iterate, works on its task, and returns another."""

from dataclasses import replace

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.solve.descent import Descent, SolverWorkspace, undecided
from mmu_bridge.solve.problem import Iterate, Problem
from mmu_bridge.solve.terms.term import Levels, Status
from mmu_bridge.solve.tuning import RANKING, SWEEPS, Anneal


def open_up(workspace: SolverWorkspace, start: Iterate) -> Iterate:
    """Run a few plain sweeps over all spots, after which most are 0."""
    descent = Descent(workspace, start)
    descent.begin_stage(0.0)
    descent.differentiate(SWEEPS.knee_margin * workspace.problem.scale.dose_gy)
    descent.survey(spots := np.flatnonzero(start.task.high), SWEEPS.negligible_share)
    descent.sweep(spots, np.zeros(SWEEPS.opening), momentum=1.0)
    return descent.end_stage()


def relax(
    workspace: SolverWorkspace,
    start: Iterate,
    stages: int,
    sweeps: int = SWEEPS.relaxed,
    *,
    stale_offset: float = SWEEPS.stale_offset,
) -> Iterate:
    """Optimise with no minimum, and return the last iterate. The halos are renewed once the dose has moved so far."""
    descent = _Stages(workspace, start)
    descent.stale_offset = stale_offset
    for _ in range(stages):
        before, after = descent.now, descent.stage(np.zeros(sweeps), 0.0, SWEEPS.momentum, 0.0)
        if _has_stalled(before, after, SWEEPS.stalled):
            break
    return descent.now


def approach(workspace: SolverWorkspace, now: Iterate) -> Iterate:
    """Optimise with no minimum until the goals are within reach, or come no closer."""
    sums: list[float] = []
    goals, patience = workspace.problem.goals, RANKING.patience
    while missed := [goal for goal in goals if now.miss(goal) > RANKING.within_reach]:
        sums.append(sum(map(now.miss, missed)))
        # The first is from before the change that is being tried.
        has_stalled = min(sums[-patience:]) > RANKING.closing_in * min(sums[1:-patience], default=np.inf)
        is_spent = len(sums) > patience // 2 and not any(now.term_values[goal].is_closing for goal in missed)
        if has_stalled or is_spent or len(sums) > 3 * patience:
            break
        now = relax(workspace, now, 1, stale_offset=SWEEPS.early_offset)
    return now


def harden(
    workspace: SolverWorkspace, start: Iterate, anneal: Anneal, *, is_first: bool = False
) -> tuple[Iterate, float]:
    """Bring the minimum in slowly, and settle. Return the best iterate that keeps it, and the least cost on the way."""
    descent, least_cost = _Stages(workspace, start, anneal.spare_share), start.merit.cost
    for number, hardness in enumerate(_ramp(anneal)):
        if is_first and number == int(RANKING.conceded_at * anneal.stages):
            descent.concede()
        before = descent.now
        # Noise helps spots to choose; once all have chosen, it would only blur the rest.
        noise = anneal.noise if descent.has_undecided or not number else 0.0
        # Near hardness 1 a step is a jump between 0 and the minimum, which momentum would carry too far.
        momentum = min(anneal.momentum, 1 - hardness[-1] ** 2)
        after = descent.stage(hardness, noise, momentum, number / anneal.stages if is_first else 1.0)
        least_cost = min(least_cost, after.merit.cost)
        if _has_stalled(before, after, SWEEPS.stalled) and not descent.has_undecided:
            break
    return descent.settle(), least_cost


def settle(workspace: SolverWorkspace, start: Iterate) -> Iterate:
    return _Stages(workspace, start).settle()


def touch_up(workspace: SolverWorkspace, start: Iterate) -> Iterate:
    """Carry on from a finished plan by convex descent alone, in which no spot comes on or goes off.

    It never returns the start, so that another call can go on from where it has come to.
    """
    descent, tried = _Stages(workspace, start), list[Iterate]()
    for _ in range(SWEEPS.touching_rounds):
        descent.begin_stage()
        descent.descend(SWEEPS.touching_sweeps)
        descent.end_stage()
        if descent.now.has_settled:  # which only the whole dose can confirm
            descent.renew(SWEEPS.exact_offset)
        if descent.now.has_settled:
            return descent.now
        tried = [min([*tried, descent.now], key=lambda own: own.merit)]
    return tried[0]


def spot_gains(workspace: SolverWorkspace, start: Iterate) -> Floats:
    """Return what each spot, open or not, would gain if it alone were raised."""
    descent = Descent(workspace, start)
    descent.begin_stage()
    descent.differentiate(0.0)
    gradient = workspace.problem.matrix.transposed(descent.gradient) + descent.price
    return np.asarray(np.minimum(gradient, 0) ** 2 / (2 * workspace.columns.curvature))


def confirm(workspace: SolverWorkspace, best: Iterate) -> Iterate:
    """Settle again while the whole dose breaks limits that held with an earlier offset."""
    for _ in range(SWEEPS.confirmations):
        exact = workspace.problem.renewed(best)
        was_met = [goal for goal in workspace.problem.goals if not best.miss(goal)]
        if exact.merit.violation <= 2 * best.merit.violation and not any(map(exact.miss, was_met)):
            return exact
        best = settle(workspace, exact)
    return best


def conceded_levels(problem: Problem, now: Iterate, share: float) -> Levels:
    """Return levels that move each limit that is out of reach to its figure, and on by a share of the prescription."""
    step_gy = share * problem.scale.dose_gy
    return {
        goal: level._replace(slack_gy=level.slack_gy + found.excess_gy + step_gy)
        for goal in problem.goals
        for level, found in [(now.task.level(goal), now.term_values[goal])]
        if level.status is Status.RELAXED and found.excess_gy > 2 * abs(step_gy) and not found.is_closing
    }


class _Stages(Descent):
    """This descent's stages sweep only a pool: the spots in use, and the most promising others."""

    def __init__(self, workspace: SolverWorkspace, start: Iterate, spare_share: float = Anneal.spare_share) -> None:
        super().__init__(workspace, start)
        self._spare_share, self.stale_offset = spare_share, SWEEPS.stale_offset

    @property
    def has_undecided(self) -> bool:
        return undecided(self.weights, self.bounds.low).size > 0

    def stage(self, hardness: Floats, noise: float, momentum: float, maturity: float) -> Iterate:
        self.renew(self.stale_offset)
        self.begin_stage(maturity)
        pool = self._pool(hardness[0], maturity, 0.0)
        self.sweep(pool, hardness, noise, momentum)
        return self.end_stage()

    def concede(self) -> None:
        """Ask of each goal that is plainly out of reach a little less than it has come to."""
        if levels := conceded_levels(self.problem, self.now, RANKING.conceded):
            self.now = replace(self.problem.with_levels(self.now, levels), momentum=self.now.momentum)
            self.best = self.problem.with_levels(self.best, levels)

    def settle(self) -> Iterate:
        """Alternate the paper's hard sweep with convex descent on the spots that are on, until neither helps."""
        self.renew(SWEEPS.stale_offset / 2)
        problem, bounds, violations = self.problem, self.bounds, []
        # With this margin the curvature also covers the knees that one spot's jump can cross.
        jump_gy = float((bounds.low * problem.matrix.peak_gy).max())
        is_constrained = problem.is_constrained or problem.layer_minimum or self.now.merit.violation
        for number in range(SWEEPS.constrained_rounds if is_constrained else SWEEPS.settling_rounds):
            before = self.now
            self.begin_stage()
            self.halt()
            self.sweep(self._pool(1.0, 1.0, jump_gy), np.ones(SWEEPS.hard))
            self.descend(2 * SWEEPS.relaxed)
            has_stalled = _has_stalled(before, after := self.end_stage(), SWEEPS.settled)
            if problem.goals and not self.best.merit.violation:
                gain = before.merit.cost - after.merit.cost
                is_closing = self.best.is_closing and number < SWEEPS.patience
                has_stalled = not is_closing and gain < SWEEPS.settled_goals * after.merit.objective
            violations.append(self.best.merit.violation)
            if has_stalled or (
                number >= SWEEPS.patience and violations[-1] > SWEEPS.closing_in * violations[-1 - SWEEPS.patience]
            ):
                break
        return self.best

    def descend(self, sweeps: int) -> None:
        """Optimise the spots that are on, and keep each at its minimum or above."""
        self.halt()
        bounds, in_use = self.bounds, np.flatnonzero(self.weights)
        bounds.floor[in_use] = bounds.low[in_use]
        self.differentiate(SWEEPS.knee_margin * self.problem.scale.dose_gy)
        self.survey(in_use, SWEEPS.negligible_share)
        self.sweep(in_use, np.zeros(sweeps), momentum=SWEEPS.momentum)
        bounds.floor[:] = 0

    def _pool(self, hardness: float, maturity: float, least_margin_gy: float) -> Ints:
        problem, bounds, curvature, workspace = self.problem, self.bounds, self.columns.curvature, self.workspace
        self.differentiate(max(SWEEPS.knee_margin * problem.scale.dose_gy, least_margin_gy))
        size = int(np.count_nonzero(self.weights) * (1 + self._spare_share)) + SWEEPS.spare_spots
        if problem.is_guarded:  # the guard watches only voxels near their ceiling, so none may rise far in one stage
            step = SWEEPS.trust_radius**maturity * problem.scale.dose_gy / problem.matrix.peak_gy
            np.minimum(self.now.task.high, np.maximum(self.weights, bounds.low) + step, out=bounds.high)
        pool = np.flatnonzero(bounds.high)
        if size < pool.size:
            if workspace.pool_count % SWEEPS.stages_per_gradient == 0:
                workspace.spot_gradient = np.zeros(bounds.high.size) + self.price
                workspace.spot_gradient[pool] += problem.matrix.transposed(self.gradient, pool)
            workspace.pool_count += 1
            promise = (-workspace.spot_gradient - hardness * curvature * bounds.low / 2) / np.sqrt(curvature)
            promise[self.weights > 0] = np.inf
            pool = np.sort(pool[np.argpartition(-promise[pool], size)[:size]])
        self.survey(pool, SWEEPS.negligible_share)
        return pool


def _ramp(anneal: Anneal) -> Floats:
    """Return the hardness of each sweep, with a row for each stage."""
    slow = np.geomspace(
        anneal.softest, anneal.decided, (anneal.stages - anneal.closing) * anneal.sweeps, endpoint=False
    )
    quick = np.geomspace(anneal.decided, 1, anneal.closing * anneal.sweeps, endpoint=False)
    return np.concatenate([slow, quick]).reshape(anneal.stages, -1)


def _has_stalled(before: Iterate, after: Iterate, share: float) -> bool:
    is_open = before.merit.violation or after.merit.violation or after.is_closing
    return not is_open and abs(before.merit.cost - after.merit.cost) <= share * after.merit.cost
