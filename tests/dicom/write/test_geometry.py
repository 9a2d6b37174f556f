"""The ray test, and the refusal of a dij and an stf that do not belong together."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest
from plans import edited_matfile, varied_weights, with_beams, with_layout
from rays import LEFT_AND_HEAD, distances_from_rays
from synthetic import with_patient

import mmu_bridge
from mmu_bridge import InputError
from mmu_bridge.model.geometry import iec
from mmu_bridge.model.geometry.study import Study
from mmu_bridge.model.influence import Influence


def export(case, folder, weights=None):
    plan = mmu_bridge.evaluate(case, varied_weights(case) if weights is None else weights)
    mmu_bridge.write_ion_plan(plan, folder / "plan.dcm")
    return plan, folder / "plan.dcm"


@pytest.fixture(scope="module")
def kicked(shared):
    return mmu_bridge.read_case(shared / "matrad" / "objectives.mat")


@pytest.mark.parametrize("position", ["HFS", "HFP", "FFS", "FFP"])
def test_every_ray_meets_its_dose_with_a_couch_kick(kicked, position, tmp_path):
    assert kicked.spots.layout.beams[1].couch_deg == 325
    case = with_patient(kicked, study=Study(patient_position=position))
    assert distances_from_rays(*export(case, tmp_path)).max() < 1


@pytest.mark.parametrize("position", LEFT_AND_HEAD)
def test_every_ray_meets_its_dose_in_any_position_without_a_kick(phantom, position, tmp_path):
    case = with_patient(phantom, study=Study(patient_position=position))
    weights = varied_weights(case) * (case.spots.layout.beam == 0)
    assert distances_from_rays(*export(case, tmp_path, weights)).max() < 1


def test_the_ray_test_notices_a_wrong_position(phantom, tmp_path):
    plan, path = export(phantom, tmp_path)
    file = pydicom.dcmread(path)
    file.PatientSetupSequence[0].PatientPosition = "FFS"
    file.save_as(path)
    assert np.median(distances_from_rays(plan, path)) > 5


@pytest.mark.parametrize(("position", "reason"), [("HFDL", "lying on one side"), ("SITTING", "'SITTING'")])
def test_what_cannot_be_converted_is_refused(phantom, position, reason, tmp_path):
    with pytest.raises(InputError, match=reason):
        export(with_patient(phantom, study=Study(patient_position=position)), tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("position", LEFT_AND_HEAD)
def test_angles_convert_back(position):
    couch = 0 if "D" in position else 335
    assert iec.to_patient_angles(*iec.to_machine_angles(40, couch, position), position) == (40, couch)
    assert all(0 <= angle < 360 for angle in iec.to_machine_angles(-1e-14, -1e-14, position))


def test_matrads_own_test_case_exports(shared, tmp_path):
    case = mmu_bridge.read_case(shared / "matrad" / "protons_testData.mat")
    assert distances_from_rays(*export(case, tmp_path)).max() < 1


MISMATCHES = {
    "gantry": lambda case: with_beams(case, lambda beam: {"gantry_deg": beam.gantry_deg + 10}),
    "couch sign": lambda case: with_beams(case, lambda beam: {"couch_deg": -beam.couch_deg}),
    "isocentre": lambda case: with_beams(case, lambda beam: {"isocenter_mm": np.add(beam.isocenter_mm, (0, 0, 2))}),
    "mirrored": lambda case: with_layout(case, x_mm=-case.spots.layout.x_mm),
    "swapped": lambda case: with_layout(case, x_mm=case.spots.layout.y_mm, y_mm=case.spots.layout.x_mm),
    "spacing": lambda case: with_layout(case, x_mm=case.spots.layout.x_mm * 5 / 7),
    "energies": lambda case: with_layout(case, energy_mev=200 - case.spots.layout.energy_mev),
    "other side": lambda case: with_beams(
        with_layout(case, x_mm=-case.spots.layout.x_mm), lambda beam: {"gantry_deg": beam.gantry_deg + 180}
    ),
}


@pytest.mark.parametrize("name", MISMATCHES)
def test_an_stf_that_is_not_the_dijs_is_refused(phantom, name, tmp_path):
    with pytest.raises(InputError, match="save the stf that the dij was computed from"):
        export(MISMATCHES[name](phantom), tmp_path)


def test_a_dij_with_dose_in_the_target_alone_is_checked_roughly(phantom, tmp_path, caplog):
    inside = np.zeros(phantom.dose_grid.size)
    inside[phantom.whole_voxels[0]] = 1
    matrix = phantom.scenarios[0].to_sparse().multiply(inside[:, None]).tocsc()
    matrix.eliminate_zeros()
    export(replace(phantom, scenarios=(Influence.from_sparse(matrix),)), tmp_path)
    assert "only part of each spot's track" in caplog.text


def without_version_3_fields(variables):
    def drop(struct, *names):
        return {name: struct[name][0, 0] for name in struct.dtype.names if name not in names}

    dij = variables["dij"] = drop(variables["dij"], "minMU", "maxMU", "numParticlesPerMU", "numOfParticlesPerMU")
    dij["doseGrid"] = drop(dij["doseGrid"], "cubeCoordOffset")


def with_cube_isocentre(variables):
    # The phantom's first voxel is at (-60, -70, 10) and 2.5 mm wide, and matRad 2.10 puts it at (2.5, 2.5, 2.5).
    for beam in variables["stf"].flat:
        beam["isoCenter"][:] += [62.5, 72.5, -7.5]


def test_the_isocentre_of_matrad_2_10_is_converted(phantom_file, tmp_path):
    file = edited_matfile(
        phantom_file, tmp_path / "c.mat", lambda v: (without_version_3_fields(v), with_cube_isocentre(v))
    )
    assert distances_from_rays(*export(mmu_bridge.read_case(file), tmp_path)).max() < 1


@pytest.mark.parametrize(
    ("edit", "remedy"), [(without_version_3_fields, "62.5 72.5 -7.5"), (with_cube_isocentre, "-62.5 -72.5 7.5")]
)
def test_a_wrong_guess_of_the_version_is_refused_with_the_remedy(phantom_file, edit, remedy, tmp_path):
    case = mmu_bridge.read_case(edited_matfile(phantom_file, tmp_path / "c.mat", edit))
    with pytest.raises(InputError, match=rf"add \[{remedy}\] mm"):
        export(case, tmp_path)

    def follow(variables):
        for beam in variables["stf"].flat:
            beam["isoCenter"] = beam["isoCenter"] + np.array(remedy.split(), float)

    mended = mmu_bridge.read_case(edited_matfile(tmp_path / "c.mat", tmp_path / "mended.mat", follow))
    assert distances_from_rays(*export(mended, tmp_path)).max() < 1


@pytest.mark.parametrize("shift", [(0, 0, 0.8), (-100 * np.sin(np.pi / 3), 100 * np.cos(np.pi / 3), 0)])
def test_a_wrong_guess_is_refused_when_it_is_tiny_or_along_the_only_beam(phantom, shift, tmp_path):
    own = phantom.spots.layout.beam == 0
    matrix = phantom.scenarios[0].to_sparse().multiply(own[None, :]).tocsc()
    matrix.eliminate_zeros()
    right = with_layout(replace(phantom, scenarios=(Influence.from_sparse(matrix),)), other_isocenter_shift_mm=shift)
    export(right, tmp_path, own * 30.0)
    wrong = with_beams(right, lambda beam: {"isocenter_mm": np.add(beam.isocenter_mm, shift)})
    with pytest.raises(InputError, match="other matRad version"):
        export(with_layout(wrong, other_isocenter_shift_mm=np.negative(shift)), tmp_path / "wrong", own * 30.0)
