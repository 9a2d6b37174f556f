"""Groups fade under a rising price until the rules allow them. See docs/how-it-works/method.md."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.delivery.limits import Limits
from mmu_bridge.options.choices import Effort
from mmu_bridge.solve.annealing import approach, conceded_levels, harden, open_up, relax
from mmu_bridge.solve.checkpoint import Checkpoint
from mmu_bridge.solve.descent import SolverWorkspace
from mmu_bridge.solve.groups.arcs import ArcRule, within_reach
from mmu_bridge.solve.groups.exchange import Exchange
from mmu_bridge.solve.groups.groups import Groups, Review, Rule, Stage
from mmu_bridge.solve.groups.minimums import Forecaster, Tables
from mmu_bridge.solve.groups.rules import at_most, by_the_second, heavy_enough
from mmu_bridge.solve.incumbent import Incumbent
from mmu_bridge.solve.methods.graduated import search
from mmu_bridge.solve.problem import Iterate
from mmu_bridge.solve.side_by_side import Try, side_by_side
from mmu_bridge.solve.terms.limits import Limit
from mmu_bridge.solve.terms.term import Level, Levels, Status
from mmu_bridge.solve.tuning import EFFORTS, RANKING, REHEAT, SELECTION, SPARE_PATHS, Path


class Draft(NamedTuple):
    """A draft is a plan on the first `taken` groups of an order, whose spots keep no minimum yet."""

    iterate: Iterate
    order: Ints
    taken: int
    cost: float
    tables: Tables | None
    """None if time is no matter."""

    def forecast(self, seconds: float) -> tuple[float, float]:
        """Return how late it would be, and its cost with the minimums that it needs."""
        if self.tables is None:
            return (0.0 if self.iterate.weights.any() else math.inf), self.cost
        minimums = self.tables.within(seconds)
        return max(minimums.total_s - seconds, 0.0), self.cost + minimums.loss


class Selection:
    """A selection offers the incumbent the best plans that it finds on allowed sets of layers."""

    def __init__(self, workspace: SolverWorkspace, incumbent: Incumbent, limits: Limits, effort: Effort) -> None:
        self._workspace, self._problem, self._incumbent, self._effort = workspace, workspace.problem, incumbent, effort
        self._limits, self._limit_s = limits, limits.delivery.max_time_s or math.inf
        self._aim_s = (1 - SELECTION.negligible) * self._limit_s
        self._is_plain = not (limits.delivery.is_limited or limits.min_layer_mu)
        self._harden: Callable[[Iterate], Iterate] = lambda now: search(workspace, now, effort)[0]

    def run(
        self,
        start: Iterate,
        ordinary_solve: Callable[[Iterate], Iterate],
        is_promising: Callable[[Iterate], bool] = lambda _: True,
        *,
        comes_first: bool,
    ) -> None:
        """Search for a plan within all limits. An ordinary solve comes first if it may keep them, and then settles it.

        The paper's methods always come first, since they cannot choose layers. The loop then goes on from their result.
        """
        workspace, limits, clock = self._workspace, self._limits, self._incumbent.clock
        if self._is_plain or comes_first:
            start = ordinary_solve(start)
            if self._incumbent.offer(start.weights, start.task.offset) or self._is_plain:
                return
        groups, opening = self._set_up(start), self._conceded(self._opening(start))
        if not (opening.weights.any() and is_promising(opening)):
            return
        opening_visits = workspace.block_visits / SELECTION.small
        is_small = opening_visits < EFFORTS[self._effort].spare_visits
        self._ruined = self._cost(opening) + SELECTION.ruinous * self._problem.scale.empty_objective
        if self._nearly_fits(opening) and not comes_first:
            found = self._incumbent.offer(ordinary_solve(opening).weights)
            if found and not found.late_s:
                return
        if clock and clock.track:
            reachable = np.flatnonzero(within_reach(clock, groups.totals(opening.weights), self._limit_s))
            opening = self._relaxed(opening, reachable) if reachable.size < groups.count else opening
        paths = EFFORTS[self._effort].paths + SPARE_PATHS * (is_small and limits.delivery.is_limited)
        self._finish(draft := self._best_draft(opening, paths, SELECTION.spares * is_small))
        is_late = self._incumbent.best is not None and self._incumbent.best.late_s > 0
        lost = [goal.rank for goal in self._lost_goals(opening)] if limits.delivery.is_limited and not is_late else []
        # An earlier rank is left to `solve_by_rank`, which solves without the later ones and then adds them again.
        if lost and min(lost) >= math.floor(max(goal.rank for goal in self._problem.goals)):
            is_small = opening_visits < EFFORTS[Effort.NORMAL].spare_visits
            before = self._incumbent.best
            self._regain_goals(opening, draft, min(lost), is_small=is_small)
            if (best := self._incumbent.best) and best is not before:  # the safeguards get what those groups allow
                used = np.flatnonzero(groups.totals(best.weights))
                self._finish(self._draft(replace(opening, weights=best.weights), used, used.size))

    def run_on_same_layers(self, start: Iterate, resume: Callable[[Iterate], Iterate], *, is_brief: bool) -> None:
        """Optimise a finished plan again on the layers that it uses. A brief solve stays near its weights."""
        self._harden = resume if is_brief else self._harden
        if self._is_plain:
            end = self._harden(start)
            self._incumbent.offer(end.weights, end.task.offset)
            return
        used = np.flatnonzero(self._set_up(start).totals(start.weights))
        opening = self._conceded(approach(self._workspace, self._restricted(start, used)))
        self._ruined = -math.inf  # so that no layer is dropped
        self._finish(self._draft(opening, used, used.size))

    def _set_up(self, start: Iterate) -> Groups:
        spots, clock = self._problem.case.spots, self._incumbent.clock
        assert spots.layout is not None
        self._groups = Groups(spots.layout.layer, spots.layout.layer_count, spots, self._limits, start.task)
        self._timed = (clock, Forecaster(self._workspace, self._groups, clock)) if clock else None
        return self._groups

    def _conceded(self, opening: Iterate) -> Iterate:
        """Ease the goals that are out of reach, as prices are shares of the cost and must not grow with a limit."""
        levels = conceded_levels(self._problem, opening, -SELECTION.still_asked)
        eased = self._problem.with_levels(opening, levels) if levels else opening
        self._sunk_cost = opening.merit.cost - eased.merit.cost
        return eased

    def _opening(self, start: Iterate) -> Iterate:
        """Optimise with all groups open, and go on while a goal that seems out of reach is still coming nearer."""
        workspace, stages = self._workspace, SELECTION.stages_to_adapt
        now = relax(workspace, approach(workspace, open_up(workspace, start)), stages)
        for _ in range(RANKING.patience):
            before, levels = now, conceded_levels(self._problem, now, -SELECTION.still_asked)
            missed = [goal for goal in self._problem.goals if goal in levels]
            now = relax(workspace, now, stages) if missed else now
            if not any(now.miss(goal) < RANKING.closing_in * before.miss(goal) for goal in missed):
                break
        return now

    def _best_draft(self, opening: Iterate, paths: tuple[Path, ...], spares: int = 0) -> Draft:
        checkpoint, drafts = Checkpoint.of(self._workspace, opening), list[tuple[Draft, Checkpoint]]()
        # Each path has its own random numbers, so that a looser limit is an earlier stop on the same way.
        for tried in side_by_side(self._workspace, [Try(checkpoint, opening, partial(self._along, p)) for p in paths]):
            drafts.append((tried.found._replace(iterate=tried.end), tried.checkpoint))
            if self._forecast(tried.found) <= (0, (1 + SELECTION.negligible) * self._cost(opening)):
                break
        draft, checkpoint = min(drafts, key=lambda own: self._forecast(own[0]))
        checkpoint.restore(self._workspace, draft.iterate.task)
        draft = self._widened(draft, spares)
        if np.any(draft.iterate.task.price):  # the price on MU costs quality, which there may be time for
            return min(draft, self._draft(draft.iterate.priced(0.0), draft.order, draft.taken), key=self._forecast)
        return draft

    def _along(self, path: Path, workspace: SolverWorkspace, opening: Iterate) -> tuple[Iterate, Draft]:
        """Follow one path to a draft, in a workspace of its own."""
        own = copy(self)
        own._workspace, own._problem = workspace, workspace.problem
        own._timed = self._timed and (self._timed[0], self._timed[1].for_workspace(workspace))
        draft = own._thinned(own._widened(own._follow(opening, path), 1))
        return draft.iterate, draft

    def _lost_goals(self, opening: Iterate) -> list[Limit]:
        """List the goals that the best plan misses, and that hold or come much nearer with all groups open."""
        missed, lost = self._incumbent.best.missed if self._incumbent.best else {}, []
        for goal in (goal for goal in missed if goal in self._problem.goals):
            least = opening.miss(goal) + opening.task.level(goal).slack_gy / goal.scale_gy
            if least < RANKING.within_reach or missed[goal] / goal.scale_gy > least + SELECTION.worth_regaining:
                lost.append(goal)
        return lost

    def _regain_goals(self, opening: Iterate, draft: Draft, rank: float, *, is_small: bool) -> None:
        """Choose groups for the goals up to a rank alone, since otherwise they fade by a cost that all goals share."""
        problem, delivery = self._problem, self._limits.delivery
        later: Levels = dict.fromkeys((goal for goal in problem.goals if goal.rank > rank), Level(Status.IGNORED))
        opening = relax(self._workspace, problem.with_levels(opening, later), SELECTION.stages_to_adapt)
        paths = (SPARE_PATHS + EFFORTS[Effort.NORMAL].paths)[: None if is_small else 1]
        best = self._incumbent.best
        for path in paths if delivery.track or self._timed or is_small else ():
            self._finish(own := self._best_draft(opening, (path,)))
            if all(goal.rank > rank for goal in self._lost_goals(opening)):
                return
            if self._incumbent.best is not best:  # the exchange starts from the best set so far
                draft, best = own, self._incumbent.best
        if not delivery.track:
            held = problem.hard_limits + problem.goals
            exchange = Exchange(
                self._workspace, self._groups, opening, lambda now: sum(map(now.miss, held)), is_thorough=is_small
            )
            start = problem.with_levels(draft.iterate, later)
            chosen = exchange.best_near(tuple(sorted(draft.order[: draft.taken].tolist())), start)
            self._incumbent.offer(self._raised(exchange.finished[chosen].weights))
            self._finish(self._draft(exchange.finished[chosen], np.array(chosen), len(chosen)))

    def _nearly_fits(self, opening: Iterate) -> bool:
        delivery, totals = self._limits.delivery, self._groups.totals(self._groups.spots.to_mu(opening.weights))
        count, nearly = np.count_nonzero(totals), SELECTION.nearly
        if self._timed:
            self._timed[1].time_moves(opening.weights)
            if self._timed[1].tables(opening.weights).choose(0.0).total_s > nearly * self._limit_s:
                return False
        are_heavy = count == np.count_nonzero(totals >= max(self._limits.min_layer_mu, 1e-300))
        return delivery.track is None and bool(are_heavy and count <= nearly * (delivery.max_layers or math.inf))

    def _rules(self, path: Path) -> list[Rule]:
        groups, delivery, rules = self._groups, self._limits.delivery, list[Rule]()
        if delivery.track:
            rules.append(ArcRule(groups, path.power, self._timed))
        elif self._timed:
            rules.append(by_the_second(groups, self._timed[1], self._timed[0]))
        if self._limits.min_layer_mu:
            rules.append(heavy_enough(groups))
        return rules + [at_most(delivery.max_layers or 0)] * bool(delivery.max_layers and not delivery.track)

    def _follow(self, now: Iterate, path: Path) -> Draft:
        """Return the best plan on one way down, while light groups fade and their neighbours take over."""
        groups, rules, earlier, aim = self._groups, self._rules(path), now, math.inf
        price, rank, best_score = SELECTION.first_price * self._cost(now), np.arange(groups.count), (math.inf,) * 3
        most_mu = groups.totals(groups.spots.to_mu(now.task.high))
        usable = (most_mu > 0) & (most_mu >= self._limits.min_layer_mu)
        for _ in range(SELECTION.most_stages):
            totals, cost = groups.totals(now.weights), self._cost(now)
            rank = np.argsort(order := np.lexsort((rank, -totals)))  # those that faded last come first among the closed
            stage, order, count = Stage(now, totals, price, cost), order[usable[order]], int(np.count_nonzero(totals))
            review = reduce(lambda so_far, rule: rule(stage, so_far), rules, Review(order, order.size))
            is_timed = self._timed and not self._limits.delivery.track  # an arc's rule sees to its own time
            tables = self._timed[1].tables(now.weights) if self._timed and is_timed else None
            score = (review.excess, *Draft(now, order, count, cost, tables).forecast(self._limit_s))
            if score < best_score:
                best, best_score = (review, earlier, now), score
            is_done = not best_score[0] and (cost > self._ruined or (not best_score[1] and cost >= best_score[2]))
            if is_done or count == 1:
                break
            aim = min(aim * (1 - path.pace), count * (1 + path.pace))
            price *= math.exp(min(max(SELECTION.price_gain * math.log(count / aim), 0), SELECTION.fastest_rise))
            # The slope of a logarithm: a light group pays most, yet one that has closed can come back.
            slopes = price * review.shares / (totals + path.softness * totals[totals > 0].mean())
            earlier, now = now, relax(self._workspace, now.priced(slopes[groups.of_spot] + review.spot_prices), 1)
            if not now.weights.any():
                break
        review, earlier, now = best
        between = replace(now.priced(review.spot_prices), weights=(earlier.weights + now.weights) / 2)
        return self._draft(between, review.order, review.taken)

    def _widened(self, draft: Draft, tries: int) -> Draft:
        """Add those of the next groups in a draft's order that pay, until so many have not."""
        failures = 0
        while failures < tries and draft.taken + failures < draft.order.size:
            order = np.insert(np.delete(draft.order, at := draft.taken + failures), draft.taken, draft.order[at])
            wider = self._draft(draft.iterate, order, draft.taken + 1)
            if self._forecast(wider) < self._forecast(draft):
                draft = wider
            else:
                failures += 1
        return draft

    def _thinned(self, draft: Draft) -> Draft:
        """Drop groups from a draft, while that is cheaper than the minimums that they need."""
        while draft.taken > 1:
            late_s, cost = self._forecast(draft)
            if not (late_s or self._limits.min_layer_mu or cost > (1 + SELECTION.worth_thinning) * draft.cost):
                break
            order = draft.order.copy()
            order[: draft.taken] = sorted(order[: draft.taken], key=(-self._groups.totals(draft.iterate.weights)).item)
            thinner = self._draft(draft.iterate, order, draft.taken - 1)
            if thinner.cost > self._ruined or self._forecast(thinner) >= (late_s, cost):
                break
            draft = thinner
        return draft

    def _finish(self, draft: Draft) -> None:
        """Harden a draft. Each outcome corrects the forecast of the time, until one keeps the limit closely."""
        workspace, now, was_in_time = self._workspace, draft.iterate, False
        error_s, margin_s = 0.0, SELECTION.negligible * self._limit_s if self._timed else 0.0
        for number in range(SELECTION.most_corrections):
            minimums = draft.tables.within(self._limit_s - margin_s - error_s) if draft.tables else None
            opened = draft.tables.order if draft.tables else draft.order[: draft.taken]
            now = self._restricted(now, opened, minimums.mu if minimums else None)
            is_anew = number == 0 or self._problem.goals
            now = self._harden(now) if is_anew else harden(workspace, now, REHEAT)[0]
            found = self._incumbent.offer(self._raised(now.weights))
            if found is None and self._incumbent.best is None and draft.taken < draft.order.size:
                draft = self._draft(now.priced(0.0), draft.order, draft.taken + 1)  # too poor even to be normalised
                now = draft.iterate
                continue
            if found is None or minimums is None or draft.tables is None:
                return
            was_hopeless = minimums.total_s > self._limit_s - margin_s - error_s
            error_s, margin_s = found.seconds - minimums.total_s, margin_s * (2 if found.late_s else 1)
            self._aim_s = self._limit_s - margin_s - error_s
            gain = minimums.loss - draft.tables.within(self._aim_s).loss
            is_fair = (self._incumbent.best or found).cost - self._sunk_cost < SELECTION.disappointing * draft.cost
            if (was_in_time and is_fair) or (not found.late_s and gain < SELECTION.negligible * draft.cost):
                return
            was_in_time = not found.late_s
            if found.late_s and (thinner := self._thinned(draft)).taken < draft.taken:
                draft, now = thinner, thinner.iterate
            elif found.late_s and was_hopeless:
                return

    def _draft(self, start: Iterate, order: Ints, count: int) -> Draft:
        now, tables = self._relaxed(start, order[:count]), None
        if self._limits.min_layer_mu:
            now = self._problem.evaluate(now.task, self._raised(now.weights))
        if self._timed and now.weights.any():
            self._timed[1].time_moves(now.weights)
            tables = self._timed[1].tables(now.weights)
        return Draft(now, order, count, self._cost(now), tables)

    def _relaxed(self, start: Iterate, opened: Ints) -> Iterate:
        return relax(self._workspace, self._restricted(start, opened), SELECTION.stages_to_adapt)

    def _restricted(self, start: Iterate, opened: Ints, least_mu: Floats | None = None) -> Iterate:
        task = self._groups.restricted(start.task, opened, least_mu)
        if self._problem.layer_minimum:
            closed = np.where(self._groups.totals(task.high) > 0, 0, np.inf)
            task = task.with_levels({self._problem.layer_minimum: Level(allowances_gy=closed)})
        return self._problem.evaluate(task, self._raised(start.weights))

    def _raised(self, weights: Floats) -> Floats:
        """Scale a layer that still ends under its minimum up to it, or close it if its spots cannot take that."""
        groups, limits = self._groups, self._limits
        mu = groups.totals(groups.spots.to_mu(weights))[groups.of_spot]
        weights = np.minimum(
            weights * np.maximum(limits.min_layer_mu / np.where(mu > 0, mu, np.inf), 1), limits.max_weight
        )
        return np.where(np.isin(groups.of_spot, limits.light_layers(groups.spots, weights)), 0.0, weights)

    def _forecast(self, draft: Draft) -> tuple[float, float]:
        return draft.forecast(self._aim_s)

    def _cost(self, iterate: Iterate) -> float:
        """Return a cost above 0. Goals that are all met may leave none, but prices are shares of it."""
        merit, scale = iterate.merit, self._problem.scale
        return max(merit.cost, SELECTION.least_cost * scale.empty_objective)
