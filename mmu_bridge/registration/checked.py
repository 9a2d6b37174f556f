"""Find or take a registration, measure it, and refuse it if it is bad. docs/reference/rescans.md lists the limits."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.registration import Correspondence, Fit
from mmu_bridge.model.geometry.transform import Transform
from mmu_bridge.registration.deformable import register_deformably
from mmu_bridge.registration.measures import NEAR_MM, distance_mm, measured_fit
from mmu_bridge.registration.rigid import register_rigidly
from mmu_bridge.registration.scan import Scan, coarsened
from mmu_bridge.registration.target import carrying, missed_moves
from mmu_bridge.runtime.assumptions import assume
from mmu_bridge.runtime.spelling import spell

_SAME_PATIENT, _GOOD = 0.7, 0.87
"""Correlations. Around large targets, other patients are under the first, and changed anatomy over the second."""
_SURELY_SAME, _WIDE_MM = 0.93, 100.0
_NOT_MIRRORED = 0.95
_CLEARLY_BETTER = 0.01
_LEAST_COVERED_PERCENT = 95.0
_GOOD_DICE = 0.9
_DOUBTFUL_MM, _WRONG_MM = 2.0, 5.0
"""A set-up is good to the first, and the second is more than plans allow for."""
_NUDGE_MM = (2.0, -2.0, 2.0)
"""The way back starts so far off. If the images leave a direction open, it stays there."""
_FOLDED_PERCENT, _MOST_FOLDED_PERCENT = 0.1, 2.0
_FIELD_DOUBTFUL_MM, _FIELD_WRONG_MM = 3.0, 10.0
_FIELD_VOXEL_MM = 3.0
_SAMPLES = 20_000


class UnclearMatch(InputError):
    """The images leave the rigid match open."""


def own_rigid(fixed: Scan, moving: Scan, target_mm: Floats, *, is_same_frame: bool = False) -> Correspondence:
    """Match the bone near the target. CTs in one frame of reference stay as they are, unless that is clearly worse."""
    found, fit = _best_match(fixed, moving, target_mm, Transform() if is_same_frame else None)
    _require_same_patient(fixed, moving, target_mm, found, fit)
    if is_same_frame:
        unmoved = measured_fit(fixed, moving, Transform(), target_mm)
        off_mm = distance_mm(found(target_mm), target_mm)
        if off_mm < _DOUBTFUL_MM and 1 - unmoved.agreement <= 1.1 * (1 - fit.agreement) + 1e-6:
            unmoved = replace(unmoved, from_bone_match_mm=off_mm)
            return _accepted(Transform(), "as the CTs' shared frame of reference has it", unmoved)
        assume(f"The CTs share a frame of reference, but the patient has moved by {off_mm:.1f} mm in it.")
    start = Transform(Transform.rigid(np.eye(3), np.array(_NUDGE_MM)).matrix @ found.inverse().matrix)
    mapped_mm = found(target_mm)
    round_trip_mm = distance_mm(register_rigidly(moving, fixed, mapped_mm, start)(mapped_mm), target_mm)
    if round_trip_mm > _DOUBTFUL_MM:
        doubt = f"the match there and the match back differ by {round_trip_mm:.1f} mm at the target"
        if round_trip_mm > _WRONG_MM:
            raise UnclearMatch(f"the CTs have no clear rigid match, as {doubt}; {_by_hand()}")
        assume(f"The CTs leave the rigid match in doubt: {doubt}. Check it in the report's viewer.")
    if fit.bone_correlation is None:
        assume("There is too little bone near the target, so the CTs are matched on their outline and soft tissue.")
    what = "the outline and soft tissue" if fit.bone_correlation is None else "bone near the target"
    return _accepted(found, f"matched on {what}", replace(fit, round_trip_mm=round_trip_mm))


def given_rigid(fixed: Scan, moving: Scan, target_mm: Floats, given: Transform, source: str) -> Correspondence:
    """Take a registration as it is, after holding it against our own match."""
    fit = measured_fit(fixed, moving, given, target_mm)
    found, best = _best_match(fixed, moving, target_mm, given)
    off_mm = distance_mm(found(target_mm), given(target_mm))
    _require_same_patient(
        fixed, moving, target_mm, *((found, best) if best.agreement > fit.agreement else (given, fit))
    )
    if off_mm > _WRONG_MM and fit.agreement < _SAME_PATIENT:
        raise InputError(
            f"the registration {source} does not fit these CTs: near the target they correlate by {fit.agreement:.2f}, "
            f"and by {best.agreement:.2f} when moved {off_mm:.1f} mm from it. It may be of other scans, or backwards; "
            f"export it again, or give {spell('registration', 'rigid')} to match on bone"
        )
    if off_mm > _DOUBTFUL_MM and best.agreement > fit.agreement + _CLEARLY_BETTER:
        assume(
            f"The registration is used as it is, though the CTs match better {off_mm:.1f} mm from it. Unless it was "
            f"made on soft tissue or markers, give {spell('registration', 'rigid')}."
        )
    return _accepted(given, source, replace(fit, from_bone_match_mm=off_mm))


def unregistered(fixed: Scan, moving: Scan, target_mm: Floats, by_hand: Transform) -> Correspondence:
    """Measure a set-up that the user answers for, so that a poor one gives only a caution."""
    return _accepted(by_hand, "with no registration", measured_fit(fixed, moving, by_hand, target_mm))


def _best_match(fixed: Scan, moving: Scan, target_mm: Floats, start: Transform | None) -> tuple[Transform, Fit]:
    """Match from `start`, and search afresh if that leads to no good match."""
    tried = []
    for own in (start, None) if start else (None,):
        found = register_rigidly(fixed, moving, target_mm, own)
        tried.append((found, measured_fit(fixed, moving, found, target_mm)))
        if tried[-1][1].agreement >= _GOOD and tried[-1][1].covered_percent:
            break
    return max(tried, key=lambda pair: pair[1].agreement * bool(pair[1].covered_percent))


def _by_hand() -> str:
    return f"to set the patient up by hand, give {spell('registration', 'none')}"


def _require_same_patient(fixed: Scan, moving: Scan, target_mm: Floats, found: Transform, best: Fit) -> None:
    what = "images" if best.bone_correlation is None else "bones"
    finding = f"at best, their {what} near the target correlate by {best.agreement:.2f}"
    is_other = best.agreement < _SAME_PATIENT
    if not is_other and best.agreement < _SURELY_SAME:
        # Two people's vertebrae can match well. Their whole skeletons do not, even when they are deformed.
        wide_mm = fixed.places_mm(fixed.body & fixed.around(target_mm, _WIDE_MM), _SAMPLES)
        if measured_fit(fixed, moving, found, wide_mm).agreement < _GOOD:
            deformed = measured_fit(fixed, moving, register_deformably(fixed, moving, found), wide_mm).agreement
            is_other, finding = deformed < _SURELY_SAME, f"{finding}, and farther off by {deformed:.2f} when deformed"
    if is_other:
        raise InputError(
            f"the CTs seem to show another patient or another part of the body: {finding}. Check the folders. For a "
            f"phantom, give {spell('registration', 'phantom')}; {_by_hand()}"
        )
    # A body is so nearly symmetric that its mirror image passes for a changed anatomy.
    if best.agreement < _NOT_MIRRORED:
        _, mirrored = _best_match(fixed, moving.mirrored(), target_mm, None)
        if 1 - mirrored.agreement < (1 - best.agreement) / 2:
            raise InputError(
                f"one CT seems to be mirrored: they correlate by {best.agreement:.2f} as they are, and by "
                f"{mirrored.agreement:.2f} with left and right swapped; export both again"
            )


def _accepted(transform: Transform, source: str, fit: Fit) -> Correspondence:
    if fit.covered_percent < _LEAST_COVERED_PERCENT:
        raise InputError(
            f"only {fit.covered_percent:.0f} % of the target lies within both CTs, {source}; give a CT that shows all "
            "of it"
        )
    if fit.agreement < _GOOD or fit.outline_dice < _GOOD_DICE:
        assume(
            f"The CTs agree {'badly' if fit.agreement < _SAME_PATIENT else 'only loosely'} near the target, with a "
            f"correlation of {fit.agreement:.2f} and a Dice of {fit.outline_dice:.2f} for the outline. Check in the "
            "report's viewer that it is the anatomy that has changed."
        )
    return Correspondence(transform, transform.inverse(), source, fit)


def own_deformable(fixed: Scan, moving: Scan, target_mm: Floats, rigid: Transform) -> Correspondence:
    """Register each way separately, so that the way there and back is a test of both."""
    there, way_back = register_deformably(fixed, moving, rigid), rigid.inverse()
    if moves := missed_moves(fixed, moving, target_mm, rigid, there):
        there = register_deformably(fixed, moving, carrying(fixed, rigid, moves))
        way_back = carrying(moving, way_back, [move.reversed(rigid) for move in moves])
        if (off_mm := max(move.off_mm(rigid, there) for move in moves)) > _FIELD_DOUBTFUL_MM:
            assume(
                f"A target by itself matches best {off_mm:.1f} mm from where the deformable registration takes it. "
                "Hold its motion against what you see in the CTs."
            )
    back = register_deformably(moving, fixed, way_back)
    return _checked_field(fixed, moving, target_mm, rigid, Correspondence(there, back, "by symmetric demons"))


def given_deformable(
    fixed: Scan,
    moving: Scan,
    target_mm: Floats,
    rigid: Transform,
    given: tuple[Transform | None, Transform | None],
    source: str,
) -> Correspondence:
    """Take the fields there and back, of which one may be missing."""
    there, back = given
    if there is None:
        assert back is not None
        there = back.inverse(coarsened(fixed.hu, fixed.grid, _FIELD_VOXEL_MM)[1])
    back = back or there.inverse(coarsened(moving.hu, moving.grid, _FIELD_VOXEL_MM)[1])
    return _checked_field(fixed, moving, target_mm, rigid, Correspondence(there, back, source))


def _checked_field(
    fixed: Scan, moving: Scan, target_mm: Floats, rigid: Transform, found: Correspondence
) -> Correspondence:
    places_mm = fixed.places_mm(fixed.body & fixed.around(target_mm, NEAR_MM), _SAMPLES)
    places_mm = places_mm if len(places_mm) else target_mm
    mapped_mm, fit = found.there(places_mm), measured_fit(fixed, moving, found.there, target_mm)
    folded_percent = max(_folded_share(found.there, places_mm), _folded_share(found.back, mapped_mm)) * 100
    trip_mm, before = distance_mm(found.back(mapped_mm), places_mm), measured_fit(fixed, moving, rigid, target_mm)
    voxel_mm = max(*fixed.grid.spacing_mm, *moving.grid.spacing_mm)
    findings = [  # each with whether it is wrong, and whether it is doubtful
        (
            f"the CTs correlate by {fit.correlation:.2f} with it, and by {before.correlation:.2f} rigidly",
            fit.correlation < max(_SAME_PATIENT, before.correlation - 5 * _CLEARLY_BETTER),
            fit.correlation < max(_GOOD, before.correlation - _CLEARLY_BETTER),
        ),
        (
            f"their bones correlate by {fit.agreement:.2f} with it",
            fit.bone_correlation is not None and fit.bone_correlation < _SAME_PATIENT,
            False,
        ),
        (
            f"it folds {folded_percent:.1f} % of the tissue",
            folded_percent > _MOST_FOLDED_PERCENT,
            folded_percent > _FOLDED_PERCENT,
        ),
        (
            f"the way there and back misses by {trip_mm:.1f} mm",
            trip_mm > _FIELD_WRONG_MM,
            trip_mm > max(_FIELD_DOUBTFUL_MM, voxel_mm),
        ),
    ]
    if wrong := [words for words, is_wrong, _ in findings if is_wrong]:
        raise InputError(
            f"the deformable registration {found.source} cannot be trusted near the target: {', and '.join(wrong)}; "
            f"give another with {spell('registration')}, or draw the structures and map the dose elsewhere"
        )
    if doubts := [words for words, _, is_doubtful in findings if is_doubtful]:
        assume(f"The deformable registration is in doubt near the target: {', and '.join(doubts)}.")
    return replace(found, fit=replace(fit, round_trip_mm=trip_mm, folded_percent=folded_percent))


def require_unfolded(transform: Transform, places_mm: Floats, path: Path) -> None:
    """Refuse a field that folds. It is all that can be checked without the images."""
    if (percent := 100 * _folded_share(transform, places_mm)) > _MOST_FOLDED_PERCENT:
        raise InputError(f"{path}: its field folds {percent:.1f} % of the target; give another registration")


def _folded_share(transform: Transform, places_mm: Floats) -> float:
    return float((transform.volume_ratios(places_mm) <= 0).mean())
