"""Which of a protocol's goals can be held. docs/protocols.md has the rules."""

from collections.abc import Callable

from mmu_bridge.solve.descent import Descent
from mmu_bridge.solve.terms.ranked_goals import RankedLimit, Stand

_WITHIN_REACH = 0.004
"""A goal that is missed by less than this share will be met as the solve goes on."""
_MOST_STAGES, _PATIENCE, _PROGRESS = 24, 4, 0.85


class Negotiation:
    def __init__(self, descent: Descent, run_stage: Callable[[], object]) -> None:
        """`run_stage` improves the plan a little, with no minimum."""
        self._descent, self._run_stage, self._goals = descent, run_stage, descent.problem.goals

    def choose(self) -> None:
        """All at once if they can be. Otherwise rank by rank, letting go of the farthest until the others hold."""
        for goal in self._goals:
            goal.hold()
        ranks = sorted({goal.rank for goal in self._goals})
        missed = self._try()
        while hopeful := [goal for goal in missed if goal.rank == ranks[-1]]:  # often that is all there is to it
            max(hopeful, key=lambda goal: goal.miss).let_go()
            missed = self._try()
        if missed:
            for rank in ranks[ranks.index(min(goal.rank for goal in missed)) :]:
                self._choose_in(rank, is_last=rank == ranks[-1])
        self._judge_anew()

    def _choose_in(self, rank: int, *, is_last: bool) -> None:
        own = [goal for goal in self._goals if goal.rank == rank]
        for goal in self._goals:
            if goal.rank > rank:
                goal.stand = Stand.ASIDE
            elif goal.rank == rank:
                goal.hold()
        let_go: list[RankedLimit] = []
        while missed := self._try():
            rivals = [goal for goal in own if goal.stand is Stand.HELD and (goal in missed or goal.is_pulling)]
            if not rivals:
                break
            let_go.append(max(rivals, key=lambda goal: goal.miss))
            let_go[-1].let_go()
        for goal in let_go[:-1]:  # it may have been blamed for another's fault
            goal.hold()
            if self._try():
                goal.let_go()
                self._try()
        for goal in own if not is_last else ():
            if goal.stand is Stand.LET_GO:
                goal.hold_as_achieved()

    def _try(self) -> list[RankedLimit]:
        """Optimise until the held goals are within reach or come no closer, and give those that are not."""
        self._descent.refresh(0)
        worst: list[float] = []
        while True:
            missed = [goal for goal in self._goals if goal.stand is Stand.HELD and goal.miss > _WITHIN_REACH]
            worst.append(sum(goal.miss for goal in missed))
            is_stuck = len(worst) > _PATIENCE + 1 and worst[-1] > _PROGRESS * worst[-1 - _PATIENCE]
            if not missed or is_stuck or len(worst) > _MOST_STAGES:
                return missed
            self._run_stage()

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

    def _judge_anew(self) -> None:
        descent, best = self._descent, self._descent.best_weights
        descent.forget_best()
        if best.any():
            descent.consider(best)
        descent.refresh(0)
