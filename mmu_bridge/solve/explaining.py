"""Explain why goals are missed, found by giving way on what binds and optimising again."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.limits import Limits
from mmu_bridge.model.goals.formulation import Formulation
from mmu_bridge.model.solution import Explanation, FineMiss, TradeOff
from mmu_bridge.runtime.memo import Memo
from mmu_bridge.runtime.parallel import in_parallel
from mmu_bridge.solve.annealing import relax
from mmu_bridge.solve.checkpoint import Checkpoint
from mmu_bridge.solve.descent import SolverWorkspace
from mmu_bridge.solve.problem import Iterate, Problem
from mmu_bridge.solve.tuning import EXPLAINING, RANKING


@dataclass(frozen=True, eq=False, repr=False)
class Solved:
    """This is the `Solution` that a plan of ours keeps."""

    case: Case
    formulation: Formulation
    limits: Limits
    checkpoint: Checkpoint
    missed: Mapping[Hashable, float]
    """The rank of each limit that the plan misses, by its key."""
    fine_misses: Sequence[FineMiss] = ()
    _memo: Memo = field(default_factory=Memo, init=False)

    @property
    def explanations(self) -> Mapping[Hashable, Explanation]:
        """The trials run once. A second thread that asks meanwhile waits for them."""
        return self._memo.get("explanations", (), None, self._explained)

    def _explained(self) -> dict[Hashable, Explanation]:
        ranks = sorted(
            {goal.rank for goal in self.formulation.goals if goal.key in self.missed and not goal.ranked.is_open}
        )
        return {key: own for rank in ranks[: EXPLAINING.ranks] for key, own in self._of_rank(rank).items()}

    def _of_rank(self, rank: float) -> dict[Hashable, Explanation]:
        """Try each limit that binds. A trial is compared with one of the same steps in which nothing gives way."""
        fractions, (workspace, start) = self.case.fractions, self._opened(rank)
        problem = workspace.problem
        missed = [goal for goal in problem.goals if goal.rank == rank and goal.key in self.missed]
        others = sorted(
            (own for own in problem.goals + problem.constraints if own not in missed), key=lambda own: -own.pull
        )
        least = EXPLAINING.least_pull * max(goal.pull for goal in missed)
        binding = [own for own in others if own.pull > least][: min(len(missed) + 1, EXPLAINING.most_trials)]
        given_gy = min(1.0, float(f"{EXPLAINING.most_given * problem.scale.dose_gy * fractions:.1g}"))
        earlier = [own for own in problem.goals + problem.constraints if own.rank < rank]
        trial = partial(self._trial, rank, [own.key for own in missed + earlier], given_gy / fractions)
        trials = in_parallel(trial, [None, *(own.key for own in binding)])
        plain, *loosened = (own.mean(axis=0) for own in trials)
        for own, beyond in zip(earlier, trials[0].min(axis=0)[len(missed) :], strict=True):
            if beyond > max(own.beyond(start.values.rows), 0) + 2 * RANKING.slack * own.scale_gy:
                return {}  # the trial has taken from an earlier rank, which no plan may, so it shows nothing
        conceded = RANKING.conceded * problem.scale.dose_gy
        found, is_limited = {}, bool(self.limits.min_weight.any() or self.limits.delivery.is_limited)
        for index, goal in enumerate(missed):
            reached, *with_room = (goal.shown(float(own[index]), fractions) for own in (plain, *loosened))
            trade_offs = [
                TradeOff(own.label, own.side, given_gy, reached - figure)
                for own, figure in zip(binding, with_room, strict=True)
            ]
            free = goal.shown(goal.beyond(start.values.rows) - conceded, fractions) - reached
            found[goal.key] = Explanation(sorted(trade_offs, key=lambda own: -own.gained), free * is_limited)
        return found

    def _opened(self, rank: float) -> tuple[SolverWorkspace, Iterate]:
        """Set up the plan as the ranks up to this one see it. Earlier ones that are missed keep what they have."""
        problem = Problem(self.case, self.formulation.up_to(rank), self.limits)
        workspace = SolverWorkspace(problem, 0, is_try=True)
        start = problem.evaluate(self.checkpoint.restore(workspace, problem.task(self.limits)), self.checkpoint.weights)
        held = {
            own: own.as_achieved(start.values.rows, start.term_values[own].excess_gy)._replace(strength=RANKING.firm)
            for own in problem.goals + problem.constraints
            if own.rank < rank and own.key in self.missed
        }
        return workspace, problem.with_levels(problem.renewed(start, 1.0), dict(held.items()))

    def _trial(self, rank: float, missed: list[Hashable], given_gy: float, loosened: Hashable) -> Floats:
        """Return how far some limits are missed in the last stages, if one other limit has this much more room."""
        workspace, now = self._opened(rank)
        limits = {own.key: own for own in workspace.problem.limits}
        if loosened is not None:
            looser = now.task.level(limits[loosened])._replace(given_gy=given_gy)
            now = workspace.problem.with_levels(now, {limits[loosened]: looser})
        stages, figures = EXPLAINING.stages if workspace.is_large else EXPLAINING.small_stages, []
        for _ in range(stages):
            now = relax(workspace, now, 1, stale_offset=math.inf)
            figures.append([limits[key].beyond(now.values.rows) for key in missed])
        return np.array(figures[-EXPLAINING.averaged :])
