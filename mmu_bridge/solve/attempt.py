"""Run one solve for a formulation under the machine's limits, from nothing or from an earlier outcome."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import partial
from importlib import import_module
from typing import NamedTuple

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.limits import Limits
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.goals.formulation import Formulation
from mmu_bridge.options.choices import Method
from mmu_bridge.options.planning import SolverOptions
from mmu_bridge.solve.annealing import touch_up
from mmu_bridge.solve.checkpoint import Checkpoint
from mmu_bridge.solve.descent import SolverWorkspace
from mmu_bridge.solve.groups.selection import Selection
from mmu_bridge.solve.incumbent import Candidate, Incumbent
from mmu_bridge.solve.kernels.tiles import Singles
from mmu_bridge.solve.methods.graduated import resume
from mmu_bridge.solve.problem import Iterate, Problem
from mmu_bridge.solve.terms.limits import Limit
from mmu_bridge.solve.terms.term import Level


class Kept(Enum):
    """This says what a solve keeps of the plan that it carries on from."""

    NOTHING = auto()
    LAYERS = auto()
    SPOTS = auto()
    SHAPE = auto()
    """It keeps its spots, and they are not shaken, so the dose moves little even between the voxels."""


class Outcome(NamedTuple):
    """An outcome is a deliverable plan, with the problem that it was judged in."""

    formulation: Formulation
    problem: Problem
    candidate: Candidate
    workspace: SolverWorkspace

    @property
    def checkpoint(self) -> Checkpoint:
        return Checkpoint.of(self.workspace, self.candidate.iterate)

    @property
    def rows(self) -> Singles:
        return self.candidate.iterate.values.rows

    def missed(self) -> list[Limit]:
        """List the goals, safeguards and constraints that it misses."""
        return [own for own in self.candidate.missed if own.rank or own in self.problem.constraints]


@dataclass(frozen=True, eq=False)
class Attempt:
    """An attempt holds all that the solves of one run have in common."""

    case: Case
    limits: Limits
    options: SolverOptions
    report: Callable[[float], None]
    start: Floats | Checkpoint | None = None
    """Weights are only where a whole solve starts. A checkpoint is carried on from, with its multipliers."""
    price: Floats | float = 0.0
    """Of a unit of each spot's weight."""
    is_promising: Callable[[Iterate], bool] = lambda _: True
    """Given the plan with all layers open and no minimum, it says whether a search for layers is worth its time."""
    refusals: list[InputError] = field(default_factory=list)
    """Why plans could not be normalised."""

    def run(
        self, formulation: Formulation, levels: Mapping[Hashable, Level] | None = None, kept: Kept = Kept.NOTHING
    ) -> Outcome | None:
        limits, options, start = self.limits, self.options, self.start
        problem = Problem(self.case, formulation, limits, levels)
        workspace, incumbent = SolverWorkspace(problem, options.seed, self.report), Incumbent(problem, limits, options)
        method = import_module(f"mmu_bridge.solve.methods.{options.method.name.lower()}")
        task, solve = replace(problem.task(limits), price=self.price), partial(method.solve, workspace, options=options)
        if isinstance(start, Checkpoint):
            weights, solve, task = start.weights, partial(resume, workspace), start.restore(workspace, task)
            solve = partial(touch_up, workspace) if kept is Kept.SHAPE else solve
            if kept in (Kept.SPOTS, Kept.SHAPE):
                task = replace(task, low=task.low * (weights > 0), high=task.high * (weights > 0))
        elif start is None:
            weights = problem.uniform_start() * (not getattr(method, "STARTS_EMPTY", False))
        else:
            incumbent.offer(start)
            weights = problem.scaled_down(start)
        first = problem.evaluate(task, weights)
        self.report(first.merit.objective)
        selection = Selection(workspace, incumbent, limits, options.effort)
        if kept is Kept.NOTHING:
            selection.run(first, solve, self.is_promising, comes_first=options.method is not Method.GRADUATED)
        else:
            selection.run_on_same_layers(first, solve, is_brief=kept is not Kept.LAYERS or workspace.is_large)
        self.refusals.extend(filter(None, [incumbent.refusal]))
        return incumbent.best and Outcome(formulation, problem, incumbent.best, workspace)

    def carried_on(self, outcome: Outcome) -> "Attempt":
        return replace(self, start=outcome.checkpoint)

    def judged(self, formulation: Formulation, outcome: Outcome) -> Outcome:
        """Return an outcome's plan as another formulation sees it."""
        problem = Problem(self.case, formulation, self.limits)
        incumbent = Incumbent(problem, self.limits, replace(self.options, normalize=None))
        workspace = SolverWorkspace(problem, self.options.seed, self.report)
        known = outcome.checkpoint.restore(workspace, problem.task(self.limits)).offset
        candidate = incumbent.offer(outcome.candidate.weights, known)
        assert candidate is not None
        return Outcome(formulation, problem, candidate, workspace)
