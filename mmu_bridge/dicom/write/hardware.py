"""Describe the machine that a plan names, from the template first, then the machine file, then stf."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from mmu_bridge.dicom.write.instance import dataset
from mmu_bridge.dicom.write.shifters import PlacedShifter, choose_device, place_shifter, warn_of_guesses
from mmu_bridge.dicom.write.template import Template
from mmu_bridge.model.arrays import Floats, Ints
from mmu_bridge.model.delivery.spots import Beam, RangeShifter, SpotLayout
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.machine.machine import Machine, Tune
from mmu_bridge.runtime.spelling import spell

log = logging.getLogger(__name__)

_NOMINAL_SNOUT_MM = 400.0


@dataclass(frozen=True, eq=False)
class Hardware:
    common: Template
    """What all beams share."""
    shifters: dict[tuple[Beam, RangeShifter], PlacedShifter]
    tune_ids: dict[int, str]
    """By focus index."""
    fwhm_mm: Floats
    """Each spot's size along X and Y; NaN where it is unknown."""


def choose_hardware(layout: SpotLayout, spots: Ints, machine: Machine | None, template: Template | None) -> Hardware:
    """Choose the hardware for a plan of `spots`, and refuse a device that they need and the machine file lacks."""
    own = template or Template()
    known = machine or Machine(layout.machine_name or "Unknown")
    named = own.identity.get("TreatmentMachineName")
    if named and machine is None:
        log.warning(
            "The plan names the template's machine '%s', but without %s its MU are not that one's.",
            named,
            spell("machine"),
        )
    elif named and named != known.name:
        log.warning("The plan names the template's machine '%s', but its MU are those of '%s'.", named, known.name)
    identity = {
        "TreatmentMachineName": known.name,
        "Manufacturer": known.manufacturer,
        "ManufacturerModelName": known.model,
        "PatientSupportType": "TABLE",
    }
    if own.left_out:
        log.warning("The template has %s, which the dose and the plan do not.", ", ".join(own.left_out))
    snout_mm = next(mm for mm in (own.snout_position_mm, known.snout_position_mm, _NOMINAL_SNOUT_MM) if mm is not None)
    common = replace(
        own,
        identity={keyword: value for keyword, value in identity.items() if value} | own.identity,
        source_distances_mm=own.source_distances_mm or known.source_distances_mm,
        snout=own.snout or (dataset(SnoutID=known.snout_id) if known.snout_id else None),
        snout_position_mm=snout_mm,
    )
    with located(f"machine '{named or known.name}'"):
        uses = np.unique(np.column_stack([layout.beam[spots], layout.shifter[spots]]), axis=0).tolist()
        pairs = [(layout.beams[beam], layout.shifters[shifter]) for beam, shifter in uses if shifter >= 0]
        devices = {one: choose_device(one, own.range_shifters, machine) for one in dict.fromkeys(s for _, s in pairs)}
        shifters = {(beam, one): place_shifter(one, beam, devices[one], snout_mm) for beam, one in pairs}
        warn_of_guesses(shifters)
        tune_ids, fwhm_mm = {}, np.full((layout.beam.size, 2), np.nan)
        for focus in np.unique(layout.focus[spots]).tolist():
            if known.tunes and focus >= len(known.tunes):
                raise InputError(f"stf uses focusIx {focus + 1}, but it has {len(known.tunes)} tunes; add [[tunes]]")
            tune = known.tunes[focus] if known.tunes else Tune()
            # A template shows one tune only, so the machine file's name for a focus comes first.
            tune_ids[focus] = tune.id or (own.tune_id if focus == 0 else "") or f"Focus{focus + 1}"
            members = spots[layout.focus[spots] == focus]
            for axis, table in enumerate((tune.fwhm_x_mm, tune.fwhm_y_mm)):
                if table is not None:
                    is_repeat = axis == 1 and table is tune.fwhm_x_mm
                    energies = layout.energy_mev[members]
                    fwhm_mm[members, axis] = fwhm_mm[members, 0] if is_repeat else known.look_up(table, energies)
    return Hardware(common, shifters, tune_ids, fwhm_mm)
