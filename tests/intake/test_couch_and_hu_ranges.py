"""A machine's couch against the depths that it adds, and structures from a range of HU."""

import numpy as np
import pytest
from dicom_builder import box, roi, write_ct, write_rois
from plans import write

import mmu_bridge
from mmu_bridge import InputError, Protocol
from mmu_bridge.dose.tracing import depths_along
from mmu_bridge.intake.machines import read_machine
from mmu_bridge.intake.medium import medium_of
from mmu_bridge.intake.patient import apply_protocol
from mmu_bridge.matrad.ct import DEFAULT_STOPPING_POWERS
from mmu_bridge.model.delivery.spots import Beam
from mmu_bridge.model.geometry.iec import to_patient_angles
from mmu_bridge.settings.machine_file import EXAMPLES

AXIS = 3.0 * np.arange(-20, 21)
SLABS = """
[[couch]]
thickness_mm = 1
stopping_power = 1.5
width_mm = 200
[[couch]]
thickness_mm = 50
stopping_power = 0.08
width_mm = 160
"""
DOWN = {"HFS": (0, 1), "FFP": (0, -1), "HFDL": (1, 0), "HFDR": (-1, 0)}


def on_scanner_couch(folder, position="HFS", more=()):
    """A cube of water of 63 mm with a pin of metal, on a dense couch 9 mm below it."""

    def hu(x, y, z):
        below = x * DOWN[position][0] + y * DOWN[position][1]
        is_water, is_pin = np.maximum(abs(x), abs(y)) < 31, (abs(x - 21) < 4) & (abs(y - 21) < 1)
        return np.select([is_pin, is_water, abs(below - 48) < 7], [3000, 0, 500], -1000)

    write_ct(folder, AXIS[10:-10], x=AXIS, y=AXIS, position=position, hu=hu)
    body, target = (
        roi("Body", box(-31.5, 31.5, -31.5, 31.5, AXIS[10:-10]), "EXTERNAL"),
        roi("PTV", box(-8, 8, -8, 8, AXIS[18:23]), "PTV"),
    )
    write_rois(folder, body, target, *more)
    return mmu_bridge.read_patient(folder)


@pytest.fixture
def room(tmp_path):
    return write(tmp_path / "room.toml", (EXAMPLES / "beam-like.toml").read_text() + SLABS)


def depth_mm(patient, gantry, **options):
    grid = patient.ct.grid
    body = medium_of(patient, np.zeros(grid.shape, bool), grid, **options).body
    beam = Beam(*to_patient_angles(gantry, 0, patient.study.patient_position), (0, 0, 0), 1e4)
    return float(depths_along(body.stopping_power, body.grid, beam, np.zeros((1, 2)), 0.0, 1.0, 1)[0][0, 0])


@pytest.mark.parametrize("all_matter", [False, True])
@pytest.mark.parametrize("position", DOWN)
def test_the_slabs_take_the_place_of_the_scanners_couch(tmp_path, room, position, all_matter):
    patient, couch = on_scanner_couch(tmp_path, position), read_machine(room).couch
    for gantry, added_mm in ((180, 5.5), (150, 5.5 / np.cos(np.radians(30))), (0, 0), (90, 0)):
        with_couch = depth_mm(patient, gantry, couch=couch, all_matter=all_matter)
        assert with_couch - depth_mm(patient, gantry) == pytest.approx(added_mm, abs=0.05)


def test_a_contoured_couch_gives_the_level_and_does_not_count_twice(tmp_path, room):
    patient = on_scanner_couch(tmp_path, more=[roi("Couch", box(-55.5, 55.5, 40.5, 55.5, AXIS[10:-10]), "SUPPORT")])
    assert depth_mm(patient, 180, couch=read_machine(room).couch) - depth_mm(patient, 0) == pytest.approx(5.5, abs=0.05)
    goals = Protocol(prescription={"PTV": 2}, fractions=1)
    case = mmu_bridge.prepare(patient, machine=room, gantry=[180], objectives=goals)
    assert any("5.5 mm of water" in own and "below y = 40.5 mm" in own for own in case.assumptions)


def test_a_structure_from_a_range_of_hu(tmp_path):
    def volumes_cc(**structures):
        derived, _ = apply_protocol(patient, Protocol(structures=structures)._file)
        return [round(own.volume_cc / 0.027) for own in derived.structures[2:]]

    patient = on_scanner_couch(tmp_path)
    assert volumes_cc(Metal={"min_hu": 2500}, Dense={"min_hu": 400, "max_hu": 600}) == [3 * 21, 5 * 41 * 21]
    assert volumes_cc(Inside={"min_hu": 400, "intersect": "Body"}, Water={"max_hu": 0, "union": "Body"}) == [
        63,
        21**3 - 63,
    ]
    assert volumes_cc(Grown={"min_hu": 2500, "margin_mm": 3}) == [(3 * 3 + 2) * 21]
    with pytest.raises(InputError, match="range of HU"):
        volumes_cc(Gold={"min_hu": 9000})


def test_a_beam_avoids_metal(tmp_path):
    def spots(**beam):
        metal = {"Metal": {"min_hu": 2500}}
        goals = Protocol(prescription={"PTV": 2}, fractions=1, structures=metal, **beam)
        case = mmu_bridge.prepare(patient, machine="beam-like", gantry=[135], objectives=goals)
        return case.spots.layout.x_mm[mmu_bridge.optimize(case, effort="fast").weights > 0]

    patient = on_scanner_couch(tmp_path)
    assert np.abs(spots()).min() < 3 < np.abs(spots(beam=[{"number": 1, "avoid": "Metal", "margin_mm": 2}])).min()


def test_a_file_can_derive_a_structure_from_its_hu_alone(tmp_path):
    on_scanner_couch(tmp_path)
    text = "fractions = 1\n[prescription]\nPTV = 2\n[structures.Metal]\nmin_hu = 2500\n[structures.Air]\nmax_hu = -900"
    case = mmu_bridge.prepare(tmp_path, machine="beam-like", gantry=[0], objectives=write(tmp_path / "p.toml", text))
    assert {own.name: own.voxels.size for own in case.structures}["Metal"] == 3 * 21


@pytest.mark.parametrize(
    ("kind", "from_mm", "added_mm"),
    [("PTV", 10.5, 0), ("DOSE_REGION", 10.5, 0), ("ORGAN", 31.5, 6), ("FIXATION", 10.5, 6)],
)
def test_only_a_device_under_the_body_lowers_the_couch(tmp_path, room, kind, from_mm, added_mm):
    # It reaches 6 mm into the scanner's couch, which stays only as a part of a device.
    patient = on_scanner_couch(tmp_path, more=[roi("Other", box(-9, 9, from_mm, 46.5, AXIS[18:23]), kind)])
    more_mm = depth_mm(patient, 180, couch=read_machine(room).couch) - depth_mm(patient, 0) - 5.5
    assert more_mm == pytest.approx(added_mm * np.interp(500, *np.transpose(DEFAULT_STOPPING_POWERS)), abs=0.1)
