from dataclasses import replace

import numpy as np
import pydicom
import pytest
from dicom_builder import item
from edited import assert_is_an_edited_copy
from plans import bare_case, read_spots, validator_errors
from pydicom import uid

import mmu_bridge
from mmu_bridge.dicom.read.scanned_plan import read_scanned_plan
from mmu_bridge.dicom.write.edited_plan import edit_ion_plan
from mmu_bridge.dicom.write.instance import save
from mmu_bridge.model.delivery.spots import StatedOrder

PUBLIC = ("clinic/ramp/RP*", "dicom/head_eclipse/RN*", "dicom/plan_raystation/RP*", "dicom/plan_particle_units/*.dcm")
ODD = ("replan_changes_setup/export", "replan_splits_beam/export", "shifter_plates/export", "bolus_per_beam/export")


def case_in_order(rows):
    """The spots in the order of their file, as `replan` reads them."""
    case = bare_case(rows[:, 2], rows[:, 3], rows[:, 1], rows[:, 0].astype(int) - 1)
    layers, numbers = np.cumsum(np.diff(rows[:, :2], axis=0, prepend=0).any(axis=1)), range(1, int(rows[-1, 0]) + 1)
    order = StatedOrder(layers, np.ones(len(rows), int), tuple(numbers), tuple(map(str, numbers)))
    return replace(case, spots=replace(case.spots, layout=replace(case.spots.layout, stated=order)))


def thinned(path, out, cautions=()):
    """Without each beam's first layer and every third one, if it has several, and with other weights for the rest."""
    rows = read_spots(path)
    case = case_in_order(rows)
    rng, layout = np.random.default_rng(0), case.spots.layout
    within = layout.layer - np.array([layout.layer[layout.beam == beam].min() for beam in layout.beam])
    is_kept = ((within % 3 > 0) | (within.max() == 0)) & (rng.uniform(size=len(rows)) < 0.7)
    plan = mmu_bridge.evaluate(case, is_kept * rng.uniform(1, 9, len(rows)))
    save(edit_ion_plan(path, 1, plan, 1, cautions), out)
    rows[:, 4] = plan.weights * (1e6 if pydicom.dcmread(path).IonBeamSequence[0].PrimaryDosimeterUnit == "NP" else 1)
    return rows[is_kept]


@pytest.mark.parametrize("pattern", [*PUBLIC, *(f"faults/{name}/RP.dcm" for name in ODD)])
def test_only_spots_layers_metersets_approval_and_identity_change(shared, tmp_path, tool, pattern):
    (path,), out = shared.glob(pattern), tmp_path / "plan.dcm"
    meant = thinned(path, out)
    assert_is_an_edited_copy(path, out)
    assert read_spots(out) == pytest.approx(meant, rel=1e-6)
    assert read_scanned_plan(out)[1] == []
    assert set(validator_errors(tool("dciodvfy"), out)) <= set(validator_errors(tool("dciodvfy"), path))


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ExplicitVRBigEndian])
def test_a_terse_plan_with_a_set_up_beam_in_another_encoding(shared, tmp_path, syntax):
    """Its control points state only what changes, so a dropped one hands that on."""
    plan = pydicom.dcmread(shared / "faults/replan_changes_setup/export/RP.dcm")
    beam, points = plan.IonBeamSequence[0], plan.IonBeamSequence[0].IonControlPointSequence
    beam.RangeShifterSequence = [item(RangeShifterNumber=n, RangeShifterID=f"RS{n}") for n in (1, 2)]
    settings = [item(ReferencedRangeShifterNumber=n, RangeShifterSetting="IN") for n in (1, 2, 2)]
    settings[1].RangeShifterSetting, settings[1].IsocenterToRangeShifterDistance = "OUT", 222
    points[0].RangeShifterSettingsSequence, points[2].RangeShifterSettingsSequence = settings[:2], settings[2:]
    for point in points[1:]:
        point.pop("ScanSpotTuneID", None)
    points[1].SnoutPosition = 111
    plan.SpecificCharacterSet, beam.BeamName = "ISO_IR 100", "Schräg"
    setup = item(BeamNumber=9, TreatmentDeliveryType="SETUP", IonControlPointSequence=[item(GantryAngle=90)] * 2)
    plan.walk(lambda *_: None)
    plan.file_meta.TransferSyntaxUID, path, out = syntax, tmp_path / "old.dcm", tmp_path / "new.dcm"
    encoding = {"implicit_vr": False, "little_endian": syntax.is_little_endian, "force_encoding": True}
    pydicom.dcmwrite(path, plan, **encoding)
    meant = thinned(path, out)
    assert read_spots(out) == pytest.approx(meant, rel=1e-6)
    plan.IonBeamSequence.append(setup)
    pydicom.dcmwrite(tmp_path / "with.dcm", plan, **encoding)
    case = case_in_order(read_spots(path))
    weights = 1.0 * (case.spots.layout.layer % 4 > 0)
    save(edit_ion_plan(tmp_path / "with.dcm", 1, mmu_bridge.evaluate(case, weights), 1, ["DRIFTED: 脳"]), out)
    assert_is_an_edited_copy(tmp_path / "with.dcm", out)
