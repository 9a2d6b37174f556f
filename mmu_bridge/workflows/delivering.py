"""Turn the options about delivery into a case's limits, and back into what weights.mat records."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mmu_bridge.matrad.matfile.opening import read_matfile
from mmu_bridge.model.arrays import Bools
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.arc import Track, track_of
from mmu_bridge.model.delivery.delivery_time import Clock
from mmu_bridge.model.delivery.limits import DeliveryRequest, Limits, resolve_limits
from mmu_bridge.model.delivery.spots import SpotLayout
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.geometry.iec import to_patient_angles
from mmu_bridge.model.machine.machine import Machine
from mmu_bridge.model.plan import Setting
from mmu_bridge.options.planning import DeliveryOptions, SpotLimits
from mmu_bridge.options.spec import Kind
from mmu_bridge.runtime.assumptions import assume, recorded_assumptions
from mmu_bridge.runtime.spelling import give_stf, spell

log = logging.getLogger(__name__)

_DEG_PER_UP_SWITCH = 50.0
_NEED_TIMING = ("max_time", "flash_dose")
_PLAIN: dict[Kind, Callable[[Any], Any]] = {
    Kind.FLAG: bool,
    Kind.WHOLE: int,
    Kind.NUMBER: float,
    Kind.ID: lambda own: own,
}
_OF_PAINTINGS = ("paintings", "max_interplay")
"""weights.mat has each spot's paintings, so these are not read back."""


def limits_of(case: Case, limit_options: SpotLimits) -> Limits:
    limits = resolve_limits(
        case, **{name: getattr(limit_options, name) for name in vars(limit_options) - DeliveryOptions.options().keys()}
    )
    asked, layout = [name for name in delivery_settings(limit_options) if name not in _OF_PAINTINGS], case.spots.layout
    if case.patient.breathing and limit_options.flash_dose is not None:
        raise _no_dose_rate()
    if limit_options.flash_dose is None and (
        rated := [(s, goal) for s, own in zip(case.structures, case.demands, strict=True) for goal in own.rate_goals]
    ):
        raise InputError(
            f"the goal '{rated[0][1].text}' on '{rated[0][0].name}' is about the voxels over a dose in one "
            f"fraction; give that dose, as in {spell('flash_dose', 4)}",
            option="flash_dose",
        )
    if not asked:
        return limits
    if layout is None:
        raise InputError(f"{case.name}: {spell(asked[0])} needs each spot's beam and energy; {give_stf()}")
    for name in _NEED_TIMING:
        if name in asked and Clock.of(case) is None:
            raise lacking_timing(name)
    if limit_options.max_up_switches is not None and not limit_options.arc:
        raise InputError(f"only an arc switches up; add {spell('arc', True)}", option="max_up_switches")
    track = None
    with recorded_assumptions() as assumed:
        if limit_options.arc:
            with located(case.name):
                track = _track(case, layout)
            limits = limits.only(_of_one_shifter(layout, limits.max_weight > 0))
    asks = (
        limit_options.max_layers,
        limit_options.max_time,
        track,
        limit_options.max_up_switches,
        limit_options.flash_dose,
    )
    return replace(limits, delivery=DeliveryRequest(*asks, tuple(assumed)))


def check_moving_target(asked: DeliveryOptions, *, is_breathing: bool) -> None:
    """Refuse the options about delivery that do not go with breathing, or with the lack of it."""
    if is_breathing and asked.flash_dose is not None:
        raise _no_dose_rate()
    if asked.chooses_paintings and not is_breathing:
        raise InputError(
            f"the paintings are chosen against the interplay, which needs a 4D CT; give `plan`, `prepare` or `replan` "
            f"{spell('breathing', True)}, or give a number",
            option="paintings",
        )
    if asked.chooses_paintings and asked.arc:
        raise InputError("an arc's layers have no time to spare, as the gantry turns on; give a number", "paintings")


def _no_dose_rate() -> InputError:
    return InputError(
        f"dose rates are computed only for a patient at rest; drop this or {spell('breathing', True)}", "flash_dose"
    )


def require_timing(machine: Machine | None, option: str) -> None:
    if machine is None or machine.timing is None:
        raise lacking_timing(option)


def lacking_timing(option: str) -> InputError:
    return InputError(
        f"there are no times to go by; give {spell('machine')} a file with a [timing] table", option=option
    )


def with_default_up_switches(case: Case, limits: Limits) -> Limits:
    """Give an arc a default limit on switches up. A time bounds them only if the machine says what one takes."""
    delivery, clock = limits.delivery, Clock.of(case)
    is_timed = delivery.max_time_s is not None and clock is not None and clock.timing.layer_switch_up_s is not None
    if delivery.track is None or delivery.max_up_switches is not None or is_timed:
        return limits
    count = round(float(delivery.track.steps_deg.sum()) / _DEG_PER_UP_SWITCH)
    return replace(limits, delivery=replace(delivery, max_up_switches=count))


def _track(case: Case, layout: SpotLayout) -> Track:
    timing, travel = case.machine.timing if case.machine else None, None
    if timing and timing.gantry_travel_deg:
        low, high = timing.gantry_travel_deg
        middle = (to_patient_angles((low + high) / 2, 0, case.study.patient_position)[0] + 180) % 360 - 180
        travel = middle - (high - low) / 2, middle + (high - low) / 2
    track = track_of(layout, travel)
    if timing:
        stated = {
            "layer_switch_up_s": timing.layer_switch_up_s is not None,
            "gantry_deg_per_s": timing.gantry_deg_per_s < np.inf,
        }
        if lacking := [key for key, is_stated in stated.items() if not is_stated]:
            assume(f"The machine's [timing] has no {' and no '.join(lacking)}, so the arc's time is too short.")
    return track


def _of_one_shifter(layout: SpotLayout, is_usable: Bools) -> Bools:
    """Keep the spots of the commonest range shifter setting, which cannot be changed while the gantry turns."""
    thickness_mm = np.array([*(shifter.water_thickness_mm for shifter in layout.shifters), 0])[layout.shifter]
    settings, counts = np.unique(thickness_mm[is_usable], return_counts=True)
    if settings.size < 2:
        return is_usable
    kept = settings[counts.argmax()]
    assume(
        f"An arc cannot change its range shifter, so it uses {f'the one of {kept:g} mm' if kept else 'none'}, and "
        f"{counts.sum() - counts.max():,} spots with another setting cannot be used. Check the target's coverage."
    )
    return np.asarray(is_usable & (thickness_mm == kept))


def delivery_settings(asked: DeliveryOptions) -> dict[str, Setting]:
    known, changed = DeliveryOptions.options(), asked.changed()
    return {name: _PLAIN[each.kind](getattr(asked, name)) for name, each in known.items() if name in changed}


def with_recorded_delivery(case: Case, limit_options: SpotLimits, path: Path) -> SpotLimits:
    """Add the delivery options that one of our weights files was optimised for, unless an option says otherwise."""
    is_ours = {"minWeight", "settings"} <= read_matfile(path, ()).keys()  # anybody's workspace may have settings
    node = read_matfile(path, ("settings",))["settings"] if is_ours else None
    fields = node.value if node is not None and isinstance(node.value, dict) else {}
    given, recorded = delivery_settings(limit_options), {}
    for name, each in DeliveryOptions.options().items():
        if node is None or name not in fields or name in (*given, *_OF_PAINTINGS):
            continue
        if case.spots.layout is None or (name in _NEED_TIMING and Clock.of(case) is None):
            log.warning("%s was made with %s, which cannot be checked without stf and timing.", path, spell(name))
        else:
            recorded[name] = _PLAIN[each.kind](node[name].number())
    with located(path):
        return replace(limit_options, **recorded)
