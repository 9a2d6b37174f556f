"""Run one optimisation from end to end."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.dose_rate import rate_goals
from mmu_bridge.model.delivery.limits import Limits
from mmu_bridge.model.goals.fine_limits import has_fine_dose
from mmu_bridge.model.goals.formulation import Formulation, formulate
from mmu_bridge.model.plan import Plan
from mmu_bridge.model.solution import FineMiss
from mmu_bridge.options.choices import Method
from mmu_bridge.options.planning import SolverOptions
from mmu_bridge.solve.attempt import Attempt, Outcome
from mmu_bridge.solve.checkpoint import Checkpoint
from mmu_bridge.solve.checks import check_case, check_delivery, refuse_empty_plan, warn_of_useless_plan
from mmu_bridge.solve.explaining import Solved
from mmu_bridge.solve.fine_margins import with_fine_margins
from mmu_bridge.solve.groups.rates import RateSearch
from mmu_bridge.solve.incumbent import Candidate, Incumbent
from mmu_bridge.solve.ranking import solve_by_rank
from mmu_bridge.solve.tuning import EFFORTS


def solve(
    case: Case,
    limits: Limits,
    options: SolverOptions,
    start: Floats | Checkpoint | None = None,
    progress: Callable[[float, float], None] | None = None,
    formulation: Formulation | None = None,
) -> tuple[Floats, tuple[tuple[float, float], ...], Solved]:
    """Return deliverable weights on the machine's MU grid, (seconds, objective) along the way, and the solve's end.

    `formulation` stands in for the case's own. `progress` gets the share that is done, and the objective.
    """
    started, history = time.perf_counter(), list[tuple[float, float]]()
    # How many stages it takes is not known, so the share only approaches 1.
    usual_stages = EFFORTS[options.effort].anneal.stages * (3 if limits.delivery.is_limited or case.has_protocol else 1)

    def report(objective: float, is_last: bool = False) -> None:
        history.append((time.perf_counter() - started, objective))
        if progress is not None:
            progress(1.0 if is_last else len(history) / (len(history) + usual_stages / 2), objective)

    if formulation is None:
        check_case(case, options.method)
    check_delivery(limits.delivery, options.method)
    single_field = limits.max_weight > 0 if options.single_field else None
    whole = formulation or formulate(case, guarded=options.is_guarded, single_field=single_field)
    # Scaling and the search for a dose rate come after the ranks, and would undo what the fine grid has asked.
    is_final = formulation is None and options.normalize is None and not rate_goals(case)
    if is_final and case.has_protocol and options.method is Method.GRADUATED and has_fine_dose(case):
        whole = replace(whole, is_checked_finely=True)
    attempt = Attempt(case, limits, options, report, start)

    if (found := _best_plan(attempt, whole)) is None:
        raise next(iter(attempt.refusals), None) or refuse_empty_plan(case, whole, limits, options.method)
    # A goal on the rate is not to be lost to a later rank either.
    rank = _first_missed_rate(attempt, found[1])
    if whole.ranks and whole.ranks[0] <= rank < whole.ranks[-1]:
        fewer = _best_plan(attempt, whole.up_to(rank))
        if fewer and _first_missed_rate(attempt, fewer[1]) > rank:
            judged = attempt.judged(whole, fewer[0]._replace(candidate=fewer[1]))
            found = judged, judged.candidate
    outcome, best = found
    if formulation is None:
        warn_of_useless_plan(outcome.problem, limits, best.weights, options.method)
    end = replace(outcome.checkpoint, weights=best.weights)
    missed = (
        {}
        if rate_goals(case) or options.normalize
        else {own.key: own.rank for own in outcome._replace(candidate=best).missed()}
    )
    fine_misses: list[FineMiss] = []
    if whole.is_checked_finely:  # trials and later solves go on from the plan before, whose goals still show what binds
        outcome = outcome if best is outcome.candidate else attempt.judged(whole, outcome._replace(candidate=best))
        outcome, fine_misses = with_fine_margins(attempt, outcome)
        best = outcome.candidate
    report(best.objective, is_last=True)
    return best.weights, tuple(history), Solved(case, whole, limits, end, missed, fine_misses)


def _best_plan(attempt: Attempt, asked: Formulation) -> tuple[Outcome, Candidate] | None:
    """Solve rank by rank, and then search for the dose rate. Return the first solve, and the best plan of all."""
    case, limits, start = attempt.case, attempt.limits, attempt.start

    def run(own: Limits, price: Floats | float) -> Outcome | None:
        return _normalized_by_rank(replace(attempt, limits=own, price=price), asked)

    if (outcome := run(limits, 0.0)) is None:
        return None
    best, incumbent, offered = outcome.candidate, Incumbent(outcome.problem, limits, attempt.options), None
    if start is not None and not isinstance(start, Checkpoint) and (rate_goals(case) or len(asked.ranks) > 1):
        offered = incumbent.offer(start)  # the solves have weighed it only for their own ranks
    if not rate_goals(case):
        return outcome, offered if offered and offered.beats(best) else best
    search = RateSearch(
        outcome.workspace, limits, incumbent.ranks, lambda own, price: (found := run(own, price)) and found.candidate
    )
    return outcome, search.run(*filter(None, (offered, best)))


def _normalized_by_rank(attempt: Attempt, asked: Formulation) -> Outcome | None:
    """Solve rank by rank. Scaling comes last, or a goal that it breaks would seem lost to the later ranks."""
    scales_last = attempt.options.normalize is not None and len(asked.ranks) > 1
    plain = replace(attempt, options=replace(attempt.options, normalize=None)) if scales_last else attempt
    if (found := solve_by_rank(plain, asked)) is None:
        return None
    found = found if found.formulation is asked else attempt.judged(asked, found)
    if not scales_last:
        return found
    incumbent = Incumbent(found.problem, attempt.limits, attempt.options)
    scaled = incumbent.offer(found.candidate.weights, found.candidate.iterate.task.offset)
    if scaled and not scaled.late_s:
        return found._replace(candidate=scaled)
    return replace(attempt, start=found.candidate.weights).run(asked)  # which sees the time that scaling takes


def _first_missed_rate(attempt: Attempt, candidate: Candidate) -> float:
    """Return the earliest rank in which a plan misses a goal on the dose rate."""
    results = Plan(attempt.case, candidate.weights, attempt.limits).rate_results if rate_goals(attempt.case) else ()
    return min((own.goal.rank for own in results if not own.met), default=math.inf)
