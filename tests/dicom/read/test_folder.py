import numpy as np
import pytest
from converted import convert
from dicom_builder import (
    PATIENT_ID,
    PATIENT_NAME,
    Z,
    box,
    ct_slice,
    instance,
    ion_plan,
    roi,
    save,
    write_ct,
    write_rois,
)
from pydicom import uid

from mmu_bridge import InputError, convert_dicom
from mmu_bridge.intake.inspection import describe
from mmu_bridge.matrad.ct import read_study
from mmu_bridge.matrad.workspace import read_variables

BOX = box(-20, -5, 105, 115, Z[:3])


def write_second_series(folder, **options):
    return write_ct(folder, Z[:4], prefix="b", SeriesInstanceUID="1.2.3.77", SeriesNumber=7, **options)


def test_files_are_found_at_any_depth_among_others(tmp_path):
    for n, z in enumerate(Z):
        save(ct_slice(z), tmp_path / f"ä {n % 2}" / "deep" / f"IM{n}.txt")
    write_rois(tmp_path / "x", roi("Box", BOX), name="1.2.3")
    (tmp_path / "x" / "copy").write_bytes((tmp_path / "x" / "1.2.3").read_bytes())
    save(
        ct_slice(0, ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"], ImageOrientationPatient=[1, 0, 0, 0, 0, -1]),
        tmp_path / "s",
    )
    save(instance(uid.MRImageStorage, "MR"), tmp_path / "mr.dcm")
    (tmp_path / "notes.dcm").write_text("not DICOM at all " * 20)
    (tmp_path / "empty").touch()
    (tmp_path / "x" / "loop").symlink_to(tmp_path)
    case = convert(tmp_path)
    assert case.z.tolist() == Z.tolist()
    assert list(case.masks) == ["Box"]


def test_the_structure_set_chooses_its_series(tmp_path):
    write_ct(tmp_path)
    write_second_series(tmp_path)
    write_rois(tmp_path, roi("Box", BOX), series="1.2.3.77")
    assert convert(tmp_path).z.size == 4
    assert convert(tmp_path, series="2").z.size == 8


def test_stale_references_fall_back_on_the_frame_of_reference(tmp_path):
    write_ct(tmp_path)
    write_second_series(tmp_path, FrameOfReferenceUID="1.9")
    write_rois(tmp_path, roi("Box", BOX), series="1.2.3.999")
    assert convert(tmp_path).z.size == 8
    with pytest.raises(InputError, match="another frame of reference"):
        convert(tmp_path, series="7")


def test_undecided_series_are_listed_without_the_patient(tmp_path):
    write_ct(tmp_path, SeriesDescription=f"Head {PATIENT_ID} secretname")
    write_second_series(tmp_path, SeriesDescription="Phase 50%")
    with pytest.raises(InputError, match=r"(?s)2 CT series.*with series.*series 7 'Phase 50%'.*'Head \*\*\* \*\*\*'"):
        convert(tmp_path)
    for name in ("7", "phase 50%", "1.2.3.77"):
        assert convert(tmp_path, series=name).z.size == 4
    with pytest.raises(InputError, match="no CT series '9'; choose one of"):
        convert(tmp_path, series="9")


def test_the_plan_chooses_its_structure_set_and_says_so(tmp_path, caplog):
    write_ct(tmp_path)
    write_rois(tmp_path, roi("Old", BOX), name="old.dcm", StructureSetLabel="draft")
    write_rois(tmp_path, roi("New", BOX), name="new.dcm", SOPInstanceUID="1.2.9")
    with pytest.raises(InputError, match=r"(?s)with structure_set.*new\.dcm.*old\.dcm"):
        convert(tmp_path)
    save(ion_plan([(0, 0)]), tmp_path / "plan")
    assert list(convert(tmp_path).masks) == ["New"]
    assert "references point to new.dcm" in caplog.text
    for name in ("old.dcm", "DRAFT", str(tmp_path / "old.dcm")):
        assert list(convert(tmp_path, structure_set=name).masks) == ["Old"]


@pytest.mark.parametrize("stale", [False, True])
def test_nothing_chooses_between_two_patients(tmp_path, stale):
    write_ct(tmp_path)
    write_rois(tmp_path, roi("A", BOX), SOPInstanceUID="1.2.9")
    save(ion_plan([(0, 0)]), tmp_path / "plan")
    write_second_series(tmp_path, FrameOfReferenceUID="1.9", PatientID="other")
    write_rois(
        tmp_path, roi("B", BOX), name="b.dcm", frame="1.9", series="1.4" if stale else "1.2.3.77", PatientID="other"
    )
    with pytest.raises(InputError, match="2 structure sets"):
        convert(tmp_path)


@pytest.mark.parametrize(
    ("character_set", "name", "structure"),
    [
        ("ISO_IR 100", "Müller^Jörg", "Rückenmark"),
        ("ISO_IR 192", "Wang^XiaoDong=王^小東", "脊髓 🙂"),
        ("ISO_IR 144", "Иванов^Пётр", "Спинной мозг"),
        (["", "ISO 2022 IR 87"], "Yamada^Tarou=山田^太郎", "脊髄"),
        ("GB18030", "王^小东", "脊髓"),
    ],
)
def test_any_character_set(tmp_path, character_set, name, structure):
    write_ct(tmp_path, SpecificCharacterSet=character_set, PatientName=name)
    write_rois(tmp_path, roi(structure, BOX), SpecificCharacterSet=character_set)
    variables = read_variables(convert_dicom(tmp_path, tmp_path / "case.mat"))
    assert read_study(variables["ct"]).patient_name == name
    assert variables["cst"].rows()[0][1].text() == structure
    if "🙂" not in structure:  # SciPy counts a surrogate pair as one character, MATLAB as two
        assert list(convert(tmp_path).masks) == [structure]


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_an_undeclared_character_set(tmp_path, encoding):
    write_ct(tmp_path)
    write_rois(tmp_path, roi("Rückenmark".encode(encoding), BOX))
    assert list(convert(tmp_path).masks) == ["Rückenmark"]


def test_a_folder_without_ct_says_what_it_holds(tmp_path):
    save(instance(uid.MRImageStorage, "MR"), tmp_path / "mr")
    save(instance(uid.EnhancedCTImageStorage, "CT"), tmp_path / "ct")
    with pytest.raises(InputError, match=r"no CT .*multi-frame CT, which is not supported.*1 x MR Image"):
        convert(tmp_path)
    with pytest.raises(InputError, match="no such folder"):
        convert(tmp_path / "absent", tmp_path / "case.mat")


def test_inspect_lists_series_structures_volumes_and_beams(tmp_path):
    write_ct(tmp_path)
    write_second_series(tmp_path, ImageOrientationPatient=[1, 0, 0, 0, 0.9962, 0.0872])
    structures = write_rois(tmp_path, roi("Box", BOX, "PTV"))
    save(ion_plan([(30, 10)]), tmp_path / "plan")
    shown = "\n".join(describe([tmp_path]))
    volume = f"Box: TARGET, {np.prod([15, 10, 9]) / 1000} cc"
    for expected in ("40 x 24 x 8 voxels", "tilted by 5.00", volume, "gantry 30, couch 10", "Fractions: 28"):
        assert expected in shown
    assert PATIENT_ID not in shown
    assert PATIENT_NAME.split("^")[0] not in shown
    assert volume in "\n".join(describe([structures]))
