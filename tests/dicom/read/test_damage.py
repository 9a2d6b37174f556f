"""Damaged and absurd files give an InputError that names no patient, or the right result."""

import struct
import subprocess
import zlib
from contextlib import contextmanager

import numpy as np
import pytest
from converted import convert
from dicom_builder import PATIENT_ID, Z, box, ion_plan, ramp, roi, save, structure_set, write_ct, write_rois
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid

from mmu_bridge import InputError, convert_dicom
from mmu_bridge.dicom.read import folder as folders
from mmu_bridge.dicom.read import parsing
from mmu_bridge.dicom.read import structure_set as structure_sets
from mmu_bridge.intake.inspection import describe

BOX = box(-20, -4, 105, 115, Z[:3])


@pytest.fixture(scope="module", params=["dcmconv +ti", "dcmconv +te -e", "dcmcrle"])
def files(request, tmp_path_factory, tool):
    """A middle slice, a structure set and a plan, beside the rest of the CT."""
    folder = tmp_path_factory.mktemp("study")
    chosen = [write_ct(folder, Z[:3])[1], write_rois(folder, roi("Box", BOX)), save(ion_plan([(0, 0)]), folder / "rp")]
    program, *flags = request.param.split()
    chosen = chosen if flags else chosen[:1]
    for path in chosen:
        subprocess.run([tool(program), *flags, path, path], check=True)
    return chosen


@contextmanager
def replaced(path, content):
    original = path.read_bytes()
    path.write_bytes(content)
    try:
        yield
    finally:
        path.write_bytes(original)


@given(data=st.data())
@settings(max_examples=30)
def test_changed_bytes_never_crash(files, data):
    path = data.draw(st.sampled_from(files))
    content = bytearray(path.read_bytes())
    random = np.random.default_rng(data.draw(st.integers(0, 2**32)))
    for place in random.integers(128, min(len(content), 1300), random.integers(1, 4)):
        content[place] = random.choice([0, 255, ord("9"), ord("e"), ord("\\"), random.integers(256)])
    with replaced(path, content):
        shown = "\n".join(describe([path.parent]))
        try:
            convert_dicom(path.parent, path.parent / "case.mat", force=True)
        except InputError as error:
            shown += str(error)
    assert PATIENT_ID not in shown
    assert "Secretname" not in shown


@given(data=st.data())
@settings(max_examples=30)
def test_a_file_that_is_cut_short_never_gives_a_wrong_case(files, data):
    path = data.draw(st.sampled_from(files))
    content = path.read_bytes()
    with replaced(path, content[: data.draw(st.integers(133, len(content) - 1))]):
        try:
            case = convert(path.parent)
        except InputError:
            return
    assert np.array_equal(case.hu, ramp(*case.centres))
    assert case.z.size == 3
    assert case.masks["Box"].sum() == 11 * 5 * 3


@pytest.fixture
def folder(tmp_path):
    write_ct(tmp_path, Z[:3])
    return tmp_path


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        (b"nan  ", "finite numbers"),
        (b"1e+30", "100 m away"),
        (b"-20,5", "finite numbers"),
        (b"-2\\00", "three numbers"),
    ],
)
def test_bad_contour_numbers(folder, stored, cause):
    path = write_rois(folder, roi("Box", BOX))
    path.write_bytes(path.read_bytes().replace(b"-20.0", stored, 1))
    with pytest.raises(InputError, match=f"ROI 'Box': .*{cause}"):
        convert(folder)


@pytest.mark.parametrize("damage", ["table", "scan"])
def test_damaged_jpeg_data_is_refused(tmp_path, tool, damage):
    (path,) = write_ct(tmp_path, [0])
    subprocess.run([tool("dcmcjpeg"), path, path], check=True)
    content = bytearray(path.read_bytes())
    place = content.index(b"\xff\xc4") + 6 if damage == "table" else len(content) - 200
    content[place : place + 2] = b"\xff\xd9"
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"JPEG Lossless.*cannot be decoded"):
        convert(tmp_path)


def test_a_huge_image_is_refused_from_its_header(tmp_path):
    write_ct(tmp_path, Rows=60000, Columns=60000)
    with pytest.raises(InputError, match="limit of 8,192"):
        convert(tmp_path)
    write_ct(tmp_path, np.arange(17), Rows=8192, Columns=8192)
    with pytest.raises(InputError, match="voxels, which is the limit"):
        convert(tmp_path)


def test_a_resolution_that_is_too_fine_is_refused(folder):
    with pytest.raises(InputError, match="coarser resolution"):
        convert(folder, resolution=0.01)


@pytest.mark.parametrize(
    ("module", "limit", "value"),
    [
        (structure_sets, "MAX_ROIS", 1),
        (parsing, "MAX_ITEMS", 10),
        (parsing, "MAX_NUMBERS_BYTES", 50),
        (folders, "MAX_FILES", 3),
        (parsing, "MAX_FILE_BYTES", 999),
    ],
)
def test_limits_on_counts(folder, monkeypatch, module, limit, value):
    write_rois(folder, roi("A", BOX), roi("B", BOX))
    monkeypatch.setattr(module, limit, value)
    with pytest.raises(InputError, match="limit"):
        convert(folder)


def test_a_deflated_file_is_not_inflated_past_the_limit(folder, monkeypatch):
    dataset = structure_set([roi("Box", BOX)])
    dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    content = save(dataset, folder / "rs").read_bytes()
    start = 144 + int.from_bytes(content[140:144], "little")
    (folder / "rs").write_bytes(content[:start] + zlib.compress(bytes(2**23), wbits=-15))
    monkeypatch.setattr(parsing, "MAX_FILE_BYTES", 2**22)
    with pytest.raises(InputError, match="more than 4 MiB"):
        convert(folder)


def test_endless_nesting_is_refused(folder):
    path = write_rois(folder, roi("Box", BOX))
    opening = struct.pack("<HHIHHI", 0x3006, 0x00B0, 0xFFFFFFFF, 0xFFFE, 0xE000, 0xFFFFFFFF)
    path.write_bytes(path.read_bytes() + opening * 5000)
    with pytest.raises(InputError, match="nested too deeply"):
        convert(folder)


@pytest.mark.filterwarnings("ignore")
def test_pydicoms_complaints_about_a_name_stay_out_of_the_log(tmp_path, caplog, recwarn):
    write_ct(tmp_path, SpecificCharacterSet="ISO_IR 192", PatientName=b"Secretname\xff" * 9, PatientID="Secretname" * 9)
    caplog.clear()
    recwarn.clear()
    assert convert(tmp_path).ct["dicomMeta"]["PatientID"].startswith("Secretname")
    assert not [record for record in caplog.records if not record.name.startswith("mmu_bridge")]
    assert "Secretname" not in caplog.text
    assert not recwarn.list
