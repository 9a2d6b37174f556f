"""Build the doses and maps that the viewer can lay over the CT."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Literal, NamedTuple

import numpy as np

from mmu_bridge.analysis.beam_doses import BeamDose, beam_doses
from mmu_bridge.analysis.comparison import CRITERIA, Comparison
from mmu_bridge.analysis.dose_rate import FLASH_GY_PER_S, KINDS
from mmu_bridge.analysis.dvh import scenario_dvhs
from mmu_bridge.analysis.gamma import HIGHEST_GAMMA
from mmu_bridge.analysis.let import averaged_let, physical_and_let_dose
from mmu_bridge.analysis.robustness import WORST_CASES
from mmu_bridge.analysis.scorecard import goal_cells, ranked_results, scorecard
from mmu_bridge.analysis.viewer.phases import phase_layer_name
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.biology.equivalent import Equivalent
from mmu_bridge.model.biology.quantities import UNITS
from mmu_bridge.model.course import Course
from mmu_bridge.model.delivery.interplay import Interplay
from mmu_bridge.model.geometry.distribution import Distribution
from mmu_bridge.model.goals.clinical import RankedGoal
from mmu_bridge.model.goals.demands import AnyCriterion
from mmu_bridge.model.goals.objective import Quantity, Robustness
from mmu_bridge.model.goals.protocol import GoalResult
from mmu_bridge.model.goals.scope import PLAN_ONLY, WHOLE, Scope
from mmu_bridge.model.judged_dose import JudgedDose
from mmu_bridge.model.plan import Plan

ONLY_PLAN = "Plan"
"""The label of a plan that is shown by itself."""
_WASH_TOP, _COVERED, _HOT = 1.1, 0.95, 1.07
"""Of a prescription. The last two are the ICRU's bounds for a target."""
_MOST_POINTS = 300_000
"""In all but a plan's own dose, the curve of a larger structure counts dose voxels. That is quick."""
_MOST_OVERLAID = 3
_QUANTITIES = {Quantity.LET_DOSE: "LET \u00d7 dose", Quantity.DIRTY_DOSE: "dirty dose"}


class GoalMark(NamedTuple):
    """This is where a goal's limit lies in a histogram. A mean or an EUD has no volume."""

    structure: int
    dose: float
    percent: float | None
    side: int
    met: bool
    text: str


@dataclass(frozen=True, eq=False, repr=False)
class ViewerLayer:
    name: str
    values: Floats
    """One for each voxel number of the dose grid, and NaN where none is known. A dose is for the course."""
    unit: str
    kind: Literal["dose", "difference", "map", "gamma"] = "dose"
    """The CT is cropped to the doses, and they alone have histograms. A difference alone has two signs."""
    top: float = 0.0
    """Where the usual colours end; by default at the highest value."""
    lines: Sequence[float] = ()
    """The isolines that are drawn at first."""
    on: Course | None = None
    """The course whose dose grid it is on, if that is not the viewer's own."""
    prescribed: float = 0.0
    """What a level in percent refers to; by default the highest value."""
    curves: Callable[[int], Sequence[Distribution]] | None = None
    """Gives a structure's values in each scenario, or none if it has no curve. By default they come from `values`."""
    curve_scale: float = 1.0
    goals: Sequence[GoalMark] = ()
    beside: Sequence[str] = ()
    """The layers whose histograms are drawn with its own, or in their place if it has none."""
    series: Sequence[str] = ()
    """The layers that share its scale, with itself, in the order in which a reader steps through them."""


class Look(NamedTuple):
    """A look says which of a plan's doses is meant."""

    quantity: Quantity = Quantity.DOSE
    scope: Scope = WHOLE
    equivalent: Equivalent | None = None
    worst: str = ""
    """A key of WORST_CASES, or none for the nominal dose."""

    @classmethod
    def of(cls, case: Course, criterion: AnyCriterion, worst: str = "") -> "Look":
        quantity = Quantity.DOSE if criterion.quantity.is_dose else criterion.quantity
        has_parts = criterion.scope.beam is not None or (case.earlier and quantity is Quantity.DOSE)
        equivalent = criterion.spelled.equivalent if isinstance(criterion, RankedGoal) else None
        return cls(quantity, criterion.scope if has_parts else WHOLE, equivalent, worst)

    def is_sum(self, case: Course) -> bool:
        return bool(case.earlier and self.scope.has_earlier and self.quantity is Quantity.DOSE)

    def name(self, label: str, case: Course) -> str:
        part = "sum" if self.is_sum(case) else "this plan alone" * self.scope.is_plan_only
        return layer_name(
            label,
            part if self.scope.beam is None else f"beam {self.scope.beam}",
            _QUANTITIES.get(self.quantity, ""),
            str(self.equivalent or ""),
            WORST_CASES.get(self.worst, "").lower(),
        )

    def values(self, plan: JudgedDose) -> Floats:
        """Return it per fraction, before any conversion to an equivalent dose."""
        if not self.worst:
            return plan.in_scenario(0, self.quantity, self.scope)
        return reduce(np.maximum if self.worst == "max" else np.minimum, plan.doses_of(self.scope, self.quantity))


def layer_name(label: str, *parts: str) -> str:
    if label == ONLY_PLAN and (name := ", ".join(filter(None, parts))):
        return name[0].upper() + name[1:]
    return ", ".join(filter(None, (label, *parts)))


def dose_layer(case: Course, name: str, course_gy: Floats, *, is_alone: bool = False) -> ViewerLayer:
    """Build the layer of a dose, which is held against the prescriptions if they are about it."""
    prescribed = sorted({gy * case.fractions for gy in case.targets.values()})
    if not prescribed or (case.earlier and case.prescribed.is_plan_only and not is_alone):
        return _part(name, course_gy, case.dose_unit)
    lines = [prescribed[0] / 2, *(_COVERED * gy for gy in prescribed), _HOT * prescribed[-1]]
    top = _WASH_TOP * prescribed[-1]
    return ViewerLayer(name, course_gy, case.dose_unit, top=top, lines=lines, prescribed=prescribed[-1])


def judged_layer(label: str, plan: JudgedDose, look: Look | None = None) -> ViewerLayer:
    """Build the layer of one of a plan's doses, with its histograms and the goals that are about it."""
    case, look = plan.case, look or Look()
    values, name = look.values(plan), look.name(label, case)
    shown = _converted(case, look, values) if look.equivalent else values
    course = case.fractions * shown
    if look.equivalent or look.quantity is not Quantity.DOSE:
        layer = _part(name, course, f"Gy {look.equivalent.kind}" if look.equivalent else UNITS.get(look.quantity, "Gy"))
    elif look.scope == (case.prescribed if case.earlier else WHOLE):
        layer = dose_layer(case, name, course, is_alone=True)
    else:
        layer = _part(name, course, case.dose_unit)

    def curves(index: int) -> list[Distribution]:
        if not case.points(index).has_figures:
            return []
        if look == Look():
            return [dvh.curve for dvh in scenario_dvhs(plan, index)]
        if _is_large(case, index):
            return voxel_curves(case, shown, index)
        return [case.summed_points(index, look.quantity, look.scope, look.equivalent).distribution(values)]

    return replace(layer, on=case, curves=curves, curve_scale=case.fractions, goals=goal_marks(plan, look))


def _converted(case: Course, look: Look, values: Floats) -> Floats:
    assert look.equivalent is not None
    if not (case.earlier and look.is_sum(case)):
        return look.equivalent.of(values)
    converted, had = look.equivalent.of(np.maximum(values - case.earlier.gy, 0)), np.flatnonzero(case.earlier.gy)
    converted[had] += case.earlier.at(case.dose_grid.positions_mm(had), look.equivalent)
    return converted


def _is_large(case: Course, index: int) -> bool:
    return case.points(index).count > _MOST_POINTS and case.whole_voxels[index].size > 0


def voxel_curves(case: Course, values: Floats, index: int) -> list[Distribution]:
    """Return a structure's curve of any map, or none if the map does not cover it."""
    own = values[case.whole_voxels[index]]
    if np.isnan(own).any() or not case.points(index).has_figures:
        return []
    if _is_large(case, index):
        return [Distribution.of([own[own > 0]], own.size)]
    return [case.points(index).distribution(np.asarray(values, np.float64))]


def goal_marks(plan: JudgedDose, look: Look) -> list[GoalMark]:
    """List the goals whose limits lie in the histogram of this dose."""
    case, marks = plan.case, []
    for result, entry in zip(ranked_results(plan), (scorecard(plan) or {}).get("goals", ()), strict=True):
        if not isinstance(result, GoalResult) or not (goal := result.goal).spelled.is_dose or goal.ranked.is_open:
            continue
        worst = worst_end(goal.side) if goal.ranked.robustness is Robustness.VWWC else ""
        if look in (Look.of(case, goal.ranked), Look.of(case, goal.ranked, worst)):
            text = "{1} {2}: {3}, {4}".format(*goal_cells(entry, case.dose_unit))
            percent = 100 * goal.share if goal.is_voxel_wise else None
            marks.append(GoalMark(goal.structure, goal.spelled.course_dose_gy, percent, goal.side, entry["met"], text))
    return marks


def worst_end(side: int) -> str:
    return "max" if side > 0 else "min"


def in_series(layers: Sequence[ViewerLayer]) -> list[ViewerLayer]:
    """Give doses that are compared one scale, and each other's histograms. Many are each held against the first."""
    names, first = [layer.name for layer in layers], layers[0]
    top = first.top or max(float(np.nanmax(layer.values)) for layer in layers)
    shared = names if len(names) <= _MOST_OVERLAID else names[:1]
    return [
        replace(own, top=top, lines=first.lines, series=names, beside=[name for name in shared if name != own.name])
        for own in layers
    ]


def difference_layer(dose: ViewerLayer, other: ViewerLayer, difference_gy: Floats, top: float) -> ViewerLayer:
    name = f"{dose.name} \u2212 {other.name}"
    return ViewerLayer(name, difference_gy, dose.unit, "difference", top=top, beside=[dose.name, other.name])


def compared_layers(dose: ViewerLayer, reference: ViewerLayer, comparison: Comparison) -> list[ViewerLayer]:
    """Return the difference of two doses and their gamma. Neither has a value where the reference has none."""
    difference = difference_layer(dose, reference, comparison.difference, 0.1 * float(comparison.reference.max()))
    name = "Gamma {:g} % / {:g} mm against ".format(*CRITERIA[0]) + reference.name
    gamma = comparison.course.dose_grid.to_flat(comparison.gammas[0])
    return [difference, ViewerLayer(name, gamma, "", "gamma", HIGHEST_GAMMA, [1], beside=difference.beside)]


def beam_layers(case: Course, beams: Iterable[BeamDose], label: str = ONLY_PLAN) -> list[ViewerLayer]:
    unit, kind = ("Gy", "physical") if case.biology.model else (case.dose_unit, "")
    return [
        _part(layer_name(label, beam.name.replace("Beam ", "beam "), kind), beam.dose_gy, unit)
        for beam in beams
        if beam.dose_gy is not None
    ]


def further_layers(label: str, plan: JudgedDose) -> list[ViewerLayer]:
    """List the parts of a plan's sum, its worst cases, and every other dose that one of its goals is about."""
    case, layers = plan.case, []
    if earlier := case.earlier:
        layers.append(judged_layer(label, plan, Look(scope=PLAN_ONLY)))
        name = ": ".join(filter(None, ["Earlier dose", ", ".join(own.file.name for own in earlier.parts if own.file)]))
        curves = partial(_earlier_curves, case, earlier.gy)
        layer = _part(name, earlier.gy * case.fractions, case.dose_unit)
        layers.append(replace(layer, curves=curves, curve_scale=case.fractions))
    looks = [Look(worst=end) for end in WORST_CASES if case.scenario_count > 1]
    looks += [Look.of(case, result.goal.ranked) for result in plan.evaluation.goals]
    known = Look(), Look(scope=PLAN_ONLY)
    return layers + [judged_layer(label, plan, look) for look in dict.fromkeys(looks) if look not in known]


def _earlier_curves(case: Course, earlier_gy: Floats, index: int) -> list[Distribution]:
    return [case.summed_points(index).distribution(earlier_gy)] if case.points(index).has_figures else []


def breathing_layers(first: ViewerLayer, plan: JudgedDose, interplay: Interplay | None) -> list[ViewerLayer]:
    """List the worst fraction with its interplay, and each phase's dose. `first` is the plan's own layer."""
    case, layers = plan.case, []
    if interplay:
        worst_gy, mean_gy = (case.fractions * own for own in (interplay.worst_dose, interplay.moving.gy))
        worst = dose_layer(case, "Worst fraction \u00d7 fractions", worst_gy, is_alone=True)
        layers.append(replace(worst, beside=[first.name]))
        layers.append(
            replace(difference_layer(worst, first, worst_gy - mean_gy, 0.2 * mean_gy.max()), name="Interplay")
        )
    names = list(map(phase_layer_name, case.phase_scenarios))
    for name, index in zip(names, case.phase_scenarios.values(), strict=True):
        own = dose_layer(case, name, case.fractions * plan.in_scenario(index))
        top = first.top or float(first.values.max())
        layers.append(replace(own, top=top, lines=first.lines, series=names, beside=[first.name]))
    return layers


def layers_of(plans: Mapping[str, Plan], comparison: Comparison | None = None) -> list[ViewerLayer]:
    """List each plan's dose, and all else of the first. Where the page has no room for all, the last are left out.

    `comparison` holds the first of two plans against the second.
    """
    label, plan = next(iter(plans.items()))
    case = plan.case
    first, *others = layers = in_series([judged_layer(name, own) for name, own in plans.items()])
    if comparison:
        layers += compared_layers(first, others[0], comparison)
    else:
        top = 0.1 * float(first.values.max())
        layers += [difference_layer(first, other, first.values - other.values, top) for other in others]
    layers += [*breathing_layers(first, plan, plan.interplay), *further_layers(label, plan)]
    if case.biology.let:
        let = averaged_let(*physical_and_let_dose(plan))
        layers.append(ViewerLayer(layer_name(label, "dose-averaged LET"), let, "keV/\u00b5m", "map"))
    if plan.dose_rates:
        layers += [rate_layer(label, plan, kind) for kind in KINDS]
    return layers + (beam_layers(case, beam_doses(plan), label) if len(plan.schedule.beams) > 1 else [])


def rate_layer(label: str, plan: Plan, kind: str) -> ViewerLayer:
    from scipy.ndimage import maximum_filter

    rates, grid = plan.dose_rates, plan.case.dose_grid
    assert rates is not None
    # With a voxel around it, so that the points that count have all their neighbours.
    is_shown = grid.to_flat(maximum_filter(grid.to_cube(rates.dose_gy > rates.counted_gy), 3))
    rate = np.where(is_shown, getattr(rates, kind), np.nan)
    return ViewerLayer(rate_layer_name(label, kind), rate, "Gy/s", "map", 5 * FLASH_GY_PER_S, [FLASH_GY_PER_S])


def rate_layer_name(label: str, kind: str) -> str:
    return layer_name(label, "dose rate", KINDS[kind].lower())


def _part(name: str, values: Floats, unit: str) -> ViewerLayer:
    return ViewerLayer(name, values, unit, lines=[share * float(np.nanmax(values)) for share in (0.5, 0.9)])
