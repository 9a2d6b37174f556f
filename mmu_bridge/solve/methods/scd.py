"""This is the paper's algorithm: Cai, Chen, Fan and Gao, Phys Med Biol 67 (2022), section 2.4."""

import numpy as np

from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.options.planning import SolverOptions
from mmu_bridge.runtime.compiled import kernel
from mmu_bridge.runtime.lanes import aligned_zeros, load, spread, store, total
from mmu_bridge.runtime.parallel import in_parallel, parts
from mmu_bridge.solve.descent import Descent, SolverWorkspace
from mmu_bridge.solve.kernels.surrogate import derivatives_of_tile
from mmu_bridge.solve.kernels.sweep import Bounds, Columns, Rows
from mmu_bridge.solve.kernels.tiles import Singles, add_blocks, add_dose, partial_sums, prefetch_block
from mmu_bridge.solve.problem import Iterate

STARTS_EMPTY = True
_POWER_ITERATIONS = 8
_BLOCKS_WORTH_THREADS = 50_000


def solve(workspace: SolverWorkspace, start: Iterate, options: SolverOptions) -> Iterate:
    """Run the paper's rounds, and keep the best iterate, as the objective can rise when the active voxels change."""
    settings, descent = options.settings(), Descent(workspace, start)
    steps, momentum = int(settings["steps"]), float(settings["momentum"])
    for _ in range(int(settings["rounds"])):
        fix_active_voxels(descent)
        descent.sweep(descent.all_spots, np.ones(1))
        in_use = np.flatnonzero(descent.weights)
        if steps and (largest := _largest_curvature(descent, in_use)) > 0:
            _projected_gradient(descent, in_use, 1 / largest, momentum, steps)
        descent.end_stage()
    return descent.best


def fix_active_voxels(descent: Descent) -> None:
    """Hold the set of penalised voxels, which leaves ||Ax - b||^2. Each column's head is then its column of A."""
    descent.begin_stage()
    descent.problem.surrogate.freeze_knees()
    descent.differentiate(0.0, packs=False)
    descent.survey(descent.all_spots, 0.0)


def _largest_curvature(descent: Descent, spots: Ints) -> float:
    """Find the Hessian's largest eigenvalue on these spots by power iteration. Its inverse is the step 1 / ||A||^2."""
    direction, largest = np.zeros(descent.weights.size), 0.0
    direction[spots] = 1
    for _ in range(_POWER_ITERATIONS):
        dose = aligned_zeros(descent.gradient.shape, np.float32)
        add_dose(*descent.columns[:5], spots, direction, dose)
        dose *= descent.row_curvature
        image = descent.problem.matrix.transposed(dose, spots)
        if not image.any():
            return 0.0
        largest = float(np.sqrt(np.square(image).sum() / np.square(direction).sum()))
        direction[spots] = image / image.max()
    return largest


def _projected_gradient(descent: Descent, spots: Ints, step_size: float, momentum: float, steps: int) -> None:
    """Step by the paper's Eq. 26 and 27. All spots step from the same dose, so the parts can step at the same time."""
    columns, rows = descent.columns, descent.rows
    gradient = aligned_zeros(rows.dose.shape, np.float32)
    blocks = int((columns.ends[spots] - columns.starts[spots]).sum())
    changes = aligned_zeros((partial_sums(blocks, rows.live_tiles.size or 1), rows.dose.size), np.float32)
    velocity = np.zeros(descent.weights.size)
    shares = [(spots[part], change) for part, change in zip(parts(spots.size, len(changes)), changes, strict=True)]

    def step(share: tuple[Ints, Singles]) -> None:
        _step(columns, descent.bounds, gradient, step_size, momentum, *share, velocity, descent.weights)

    is_large = blocks > _BLOCKS_WORTH_THREADS
    for _ in range(steps):
        _gather(rows, changes, gradient)
        if is_large:
            in_parallel(step, shares)
        else:
            for share in shares:
                step(share)


@kernel
def _gather(rows: Rows, changes: Singles, gradient: Singles) -> None:
    """Move the parts' changes into the dose, and find its gradient."""
    table, entries, dose, live_tiles, _ = rows
    for tile in live_tiles:
        now = load(dose, tile)
        for part in range(changes.shape[0]):
            now = now + load(changes, part * entries.size + tile)
            store(changes, part * entries.size + tile, spread(0.0))
        store(dose, tile, now)
        store(gradient, tile, derivatives_of_tile(table, entries[tile], now)[0])


@kernel
def _step(
    columns: Columns,
    bounds: Bounds,
    gradient: Singles,
    step_size: float,
    momentum: float,
    spots: Ints,
    change: Singles,
    velocity: Floats,
    weights: Floats,
) -> None:
    starts, tiles, counts, unit_gy, ends, tail_gradient, _ = columns
    for index, spot in enumerate(spots):
        first, last = np.uint64(starts[spot]), np.uint64(ends[spot])
        ahead = starts[spots[min(index + 1, spots.size - 1)]] - starts[spot]
        sums = spread(0.0)
        for block in range(first, last):
            prefetch_block(tiles, counts, np.int64(block) + ahead)
            sums = sums + load(counts, block) * load(gradient, tiles[block])
        velocity[spot] = total(sums) * unit_gy[spot] + tail_gradient[spot] + momentum * velocity[spot]
        stepped = min(max(weights[spot] - step_size * velocity[spot], bounds.low[spot]), bounds.high[spot])
        if stepped != weights[spot]:
            add_blocks(tiles, counts, first, last, (stepped - weights[spot]) * unit_gy[spot], change)
            weights[spot] = stepped
