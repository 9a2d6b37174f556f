"""Which of a protocol's goals can be held. docs/protocols.md has the rules."""

from collections.abc import Callable

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.solve.descent import Descent
from mmu_bridge.solve.terms.ranked_goals import RankedLimit, Stand

_WITHIN_REACH = 0.004
"""A goal that is missed by less than this share will be met as the solve goes on."""
_IN_DOUBT = 0.01
"""And by less than this, it may."""
_WORTH_A_RETRY, _NARROW = 0.2, 0.04
_MOST_STAGES, _PATIENCE, _STRAINED_PATIENCE, _PROGRESS = 24, 8, 4, 0.85


class Negotiation:
    def __init__(self, descent: Descent, run_stage: Callable[[], object]) -> None:
        """`run_stage` improves the plan a little, with no minimum."""
        self._descent, self._run_stage, self._goals = descent, run_stage, descent.problem.goals

    def choose(self) -> None:
        """All at once if they can be. Otherwise rank by rank, letting go of the farthest until the others hold."""
        for goal in self._goals:
            goal.hold()
        ranks = sorted({goal.rank for goal in self._goals})
        # Often only the last rank has to yield.
        if missed := self._thin_out([goal for goal in self._goals if goal.rank == ranks[-1]], blame=False):
            for rank in ranks[ranks.index(min(goal.rank for goal in missed)) :]:
                own = [goal for goal in self._goals if goal.rank == rank]
                for goal in self._goals:
                    if goal.rank > rank:
                        goal.stand = Stand.ASIDE
                    elif goal.rank == rank:
                        goal.hold()
                self._thin_out(own, blame=True)
                for goal in _let_go_among(own) if rank != ranks[-1] else ():
                    goal.hold_as_achieved()
        self._judge_anew()

    def _thin_out(self, own: list[RankedLimit], *, blame: bool) -> list[RankedLimit]:
        """Let go of few of these, and give what is still missed. With `blame`, also of such as only pull."""
        order = []
        while missed := self._try():
            rivals = [g for g in own if g.stand is Stand.HELD and (g in missed or (blame and g.is_pulling))]
            if not rivals:
                return missed
            order.append(max(rivals, key=lambda goal: goal.miss))
            order[-1].let_go()
        for goal in order[:-1]:
            if goal.miss < _WORTH_A_RETRY:  # it may have been blamed for another's fault
                self._exchange([], [goal])
        for goal in own:
            if len(let_go := _let_go_among(own)) > 1 and goal.stand is Stand.HELD and goal.is_pulling:
                self._exchange([goal], let_go)
        return []

    def _exchange(self, given: list[RankedLimit], taken: list[RankedLimit]) -> None:
        """Let go of some to hold others, if more are then met."""
        descent, before = self._descent, self._descent.weights.copy()
        for goal in given:
            goal.let_go()
        for goal in taken:
            goal.hold()
        missed = self._try()
        while lost := [goal for goal in missed if goal in taken]:
            max(lost, key=lambda goal: goal.miss).let_go()
            if len(taken) - len(_let_go_among(taken)) <= len(given):
                break
            missed = self._try()
        if missed:
            for goal in given:
                goal.hold()
            for goal in taken:
                goal.let_go()
            descent.move_to(before)
            self._try()

    def _try(self) -> list[RankedLimit]:
        """Optimise until the held goals are within reach or come no closer, and give those that are not."""
        self._descent.refresh(0)
        sums: list[float] = []
        while missed := [goal for goal in self._goals if goal.stand is Stand.HELD and goal.miss > _WITHIN_REACH]:
            sums.append(sum(goal.miss for goal in missed))
            patience = _STRAINED_PATIENCE if any(goal.is_strained for goal in missed) else _PATIENCE
            # The first is from before the change that is being tried.
            if len(sums) > _MOST_STAGES or min(sums[-patience:]) > _PROGRESS * min(sums[1:-patience], default=np.inf):
                return [goal for goal in missed if goal.miss > _IN_DOUBT]
            self._run_stage()
        return []

    def give_way(self) -> bool:
        """If the machine's limits have cost a held goal, let one go, the latest first, and say so."""
        descent = self._descent
        descent.move_to(descent.best_weights)
        descent.consider(descent.weights)
        held = [goal for goal in self._goals if goal.stand is Stand.HELD]
        missed = [goal for goal in held if goal.miss]
        if not missed:
            return False
        first = min(goal.rank for goal in missed)
        rivals = [goal for goal in held if goal in missed or (goal.rank > first and goal.is_pulling)]
        soft = [goal for goal in self._goals if goal.stand is Stand.LET_GO and goal.rank >= first and goal.is_pulling]
        for goal in soft:
            goal.hold_as_achieved()
        if not soft:
            max(rivals, key=lambda goal: (goal.rank, goal.is_lowered, goal.miss)).let_go()
        self._judge_anew()
        return True

    def win_back(self, optimise: Callable[[], None]) -> None:
        """Hold again each goal that the finished plan misses only narrowly, if the others can then be held too."""
        descent = self._descent
        for goal in self._goals:
            before = descent.best_weights
            descent.move_to(before)
            if descent.consider(before).violation:
                return
            if goal.stand is Stand.LET_GO and not goal.is_lowered and goal.miss < _NARROW:
                goal.hold()
                self._judge_anew()
                if descent.best_merit.violation:
                    optimise()
                if descent.best_merit.violation:
                    goal.let_go()
                    self._judge_anew(before)

    def _judge_anew(self, best: Floats | None = None) -> None:
        descent, best = self._descent, self._descent.best_weights if best is None else best
        descent.forget_best()
        if best.any():
            descent.consider(best)
        descent.refresh(0)


def _let_go_among(goals: list[RankedLimit]) -> list[RankedLimit]:
    return [goal for goal in goals if goal.stand is Stand.LET_GO]
