"""Run one inner solve: sweeps of coordinate descent on a surrogate that is renewed at each stage."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.runtime.lanes import WIDTH, aligned_zeros
from mmu_bridge.runtime.parallel import in_parallel, parts
from mmu_bridge.solve.kernels import sweep as kernels
from mmu_bridge.solve.kernels.bands import FigureRows, sweeps_in_bands
from mmu_bridge.solve.kernels.packing import PackedColumn, Packing
from mmu_bridge.solve.kernels.survey import survey
from mmu_bridge.solve.kernels.tiles import add_dose, live_tiles
from mmu_bridge.solve.problem import Iterate, Problem
from mmu_bridge.solve.tuning import SWEEPS


class SolverWorkspace:
    """This holds what the inner solves of a run reuse. It holds no plan."""

    def __init__(
        self, problem: Problem, seed: int, report: Callable[[float], None] = lambda _: None, *, is_try: bool = False
    ) -> None:
        """Allocate the arrays of a run. `report` gets the objective after each stage.

        A try runs beside others, which take the cores, so it does not sweep in bands.
        """
        self.problem, self.report, self._seed, count = problem, report, seed, problem.case.spots.count
        matrix = problem.matrix.shared
        self.rooms = np.diff(matrix.starts) + problem.matrix.figure_tiles
        """The blocks that each spot's head may take. Only those that it does take are ever in memory."""
        heads = np.empty(self.rooms.sum(), np.int32), aligned_zeros((int(self.rooms.sum()), WIDTH), np.uint16)
        starts, ends = np.zeros((2, count), np.int64)
        self.columns = kernels.Columns(starts, *heads, matrix.unit_gy, ends, np.zeros(count), np.zeros(count))
        self.typical_curvature, self.is_large = 0.0, problem.is_large
        self.spot_gradient, self.pool_count = np.zeros(count), 0
        """The gradient that pools are chosen by, which serves for several."""
        self.block_visits = 0
        """The work done in sweeps, as a clock that is the same on every machine."""
        self.bands = problem.layout.bands if self.is_large and problem.goals and not is_try else None
        self.reseed(0)

    def sibling(self, stream: int) -> "SolverWorkspace":
        """Return a workspace for a try that runs beside others."""
        own = SolverWorkspace(self.problem.sibling(), self._seed, is_try=True)
        own.reseed(stream)
        return own

    def reseed(self, stream: int) -> None:
        first = np.random.SeedSequence(self._seed).generate_state(1, np.uint64).astype(np.uint64)
        self.random = first + np.uint64(stream)


def undecided(weights: Floats, low: Floats) -> Ints:
    """Return the spots between 0 and their minimum."""
    return np.flatnonzero((weights > 0) & (weights < low))


def better(one: Iterate, other: Iterate) -> Iterate:
    """Return the better of two iterates in the same task. One that keeps its minimums beats any that does not."""
    return min(one, other, key=lambda each: (undecided(each.weights, each.task.low).size > 0, each.merit))


class Descent:
    """A descent holds the moving weights of one inner solve."""

    def __init__(self, workspace: SolverWorkspace, start: Iterate) -> None:
        self.workspace, self.problem, self.columns = workspace, workspace.problem, workspace.columns
        self.now = self.best = start
        self.weights, self.all_spots = start.weights.copy(), np.arange(start.weights.size)
        self.bounds = kernels.Bounds(start.task.low.copy(), start.task.high.copy(), np.zeros(self.weights.size))
        self._velocity, self._sweeps_since_halt = start.momentum or (np.zeros(self.weights.size), 0)

    def halt(self) -> None:
        self._velocity, self._sweeps_since_halt = np.zeros(self.weights.size), 0

    def renew(self, tolerance: float) -> None:
        """Bring the offset up to date. Merits under two offsets cannot be compared, so the best one gets it too."""
        if (now := self.problem.renewed(self.now, tolerance)) is not self.now:
            self.best, self.now = self.problem.evaluate(now.task, self.best.weights), now

    def begin_stage(self, maturity: float = 1.0) -> None:
        self.price = self.problem.linearise(self.now, maturity)

    def end_stage(self) -> Iterate:
        now = self.problem.evaluate(self.now.task, self.weights)
        self.best, self.now = better(self.best, now), replace(now, momentum=(self._velocity, self._sweeps_since_halt))
        self.workspace.report(now.merit.objective)
        return self.now

    def differentiate(self, margin_gy: float, *, packs: bool = True) -> None:
        """Take the surrogate's derivatives. One-sided terms within the margin of their knee count as switched on."""
        surrogate, matrix, sparse = (
            self.problem.surrogate,
            self.problem.matrix,
            self.problem.sparse_tiles[: None if packs else 0],
        )
        self.gradient, self.row_curvature = surrogate.derivatives(margin_gy)
        self._is_live = live_tiles(self.gradient) | live_tiles(self.row_curvature)
        self._is_live[: matrix.figure_tiles] = True
        self._packing = packing = Packing.of(self.row_curvature, sparse, matrix.tile_count)
        self._is_live[sparse] = False
        live = np.append(np.flatnonzero(self._is_live), matrix.tile_count + np.arange(packing.tile_count))
        self._is_live[sparse] = packing.lanes[sparse] > 0
        surrogate.pack(packing)
        self.rows = kernels.Rows(surrogate.whole_table, surrogate.entries(live), surrogate.whole_dose, live)

    def survey(self, spots: Ints, negligible_share: float) -> None:
        """Prepare these spots for sweeps."""
        matrix, curvature, workspace, packing = (
            self.problem.matrix,
            self.columns.curvature,
            self.workspace,
            self._packing,
        )
        derivatives = packing.extended(self.gradient), packing.extended(self.row_curvature)
        columns = matrix.shared.arrays, matrix.shared.ends_for(self._is_live), matrix.figures
        thresholds, longest = (negligible_share, 2 * self.problem.scale.voxel_penalty), 2 * int(workspace.rooms.max())

        def of_part(part: slice) -> None:
            room = PackedColumn.blank(longest * bool(packing.rows.size), packing), np.empty(longest + 1, np.uint32)
            free, shares = int(workspace.rooms[spots[: part.start]].sum()), np.empty(longest, np.float32)
            survey(
                *columns,
                spots[part],
                free,
                self._is_live,
                *derivatives,
                *thresholds,
                packing,
                self.columns,
                *room,
                shares,
            )

        in_parallel(of_part, parts(spots.size))
        self.columns.tail_gradient[spots] += self.price[spots]
        self.problem.require_finite(curvature)
        if not workspace.typical_curvature:
            found = curvature[curvature > 0]
            # Weighting by curvature keeps a crowd of spots that barely graze the target from setting the scale.
            workspace.typical_curvature = float(np.average(found, weights=found)) if found.size else 0.0
        np.maximum(curvature, SWEEPS.flattest * (workspace.typical_curvature or 1.0), out=curvature)

    @property
    def _figures(self) -> FigureRows:
        counts = self.problem.matrix.figures
        return FigureRows(counts, self.row_curvature[: counts.shape[1]])

    def sweep(self, pool: Ints, hardness: Floats, noise: float = 0.0, momentum: float = 0.0) -> None:
        """Run one sweep over the surveyed pool for each hardness, coasting between them."""
        weights, workspace, packing = self.weights, self.workspace, self._packing
        dose = self.rows.dose[: (packing.first_tile + packing.tile_count) * WIDTH]
        velocity = self._velocity * (weights != 0)
        earlier = kernels.Earlier(weights - velocity, np.empty_like(weights), aligned_zeros(dose.shape, np.float32))
        earlier.dose[:] = dose
        add_dose(*self.columns[:5], pool, -velocity, earlier.dose)
        schedule = kernels.SweepSchedule(
            hardness, noise, momentum, SWEEPS.sweeps_per_offer if workspace.is_large else 1
        )
        problem = self.columns, self.bounds, self.rows, pool.copy()
        run = kernels.sweeps if workspace.bands is None else partial(sweeps_in_bands, workspace.bands, self._figures)
        self._sweeps_since_halt, visits = run(
            *problem, schedule, self._sweeps_since_halt, workspace.random, weights, earlier
        )
        workspace.block_visits += visits
        dose[packing.rows] = dose[packing.slots]
        self._velocity = weights - earlier.weights
