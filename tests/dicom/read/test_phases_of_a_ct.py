"""The phases of a 4D CT, as each maker marks them."""

import logging

import pydicom
import pytest
from dicom_builder import SERIES, Z, box, item, roi, write_ct, write_rois

import mmu_bridge
from mmu_bridge.dicom.read.folder import scan
from mmu_bridge.dicom.read.phases import find_phases, mark_of


@pytest.mark.parametrize(
    ("attributes", "name"),
    [
        ({"SeriesDescription": "10.0%", "ImageComments": "10.0%"}, "10 %"),
        ({"SeriesDescription": "Thorax", "ImageComments": "62,5 %"}, "62.5 %"),
        ({"SeriesDescription": "T=50%,PR=44% -> 54%,AR(cm)=1.2"}, "50 %"),
        ({"SeriesDescription": "PR=95% -> 4%,T=0%"}, "0 %"),
        ({"SeriesDescription": "P4^P100^S300^I00003, Gated, 0.0%A"}, "0 %"),
        ({"SeriesDescription": "RespLow 3.0 B31f 40% Ex"}, "40 % ex"),
        ({"SeriesDescription": "4DCT 2.0 - 20% In"}, "20 % in"),
        ({"SeriesDescription": "ASiR 40% Gated 70%"}, "70 %"),
        ({"SeriesDescription": "CT_Phase_03"}, "3"),
        ({"NominalPercentageOfRespiratoryPhase": 30.0, "SeriesDescription": "Thorax"}, "30 %"),
        ({"SeriesDescription": "Ave-IP(10) T=0%"}, None),
        ({"SeriesDescription": "MIP(10) 0%"}, None),
        ({"SeriesDescription": "RespLow 3.0 B31f 0 - 90 %"}, None),
        ({"SeriesDescription": "0%-90%"}, None),
        ({"SeriesDescription": "50%", "ImageType": ["DERIVED", "SECONDARY", "AXIAL", "AVERAGE"]}, None),
        ({"SeriesDescription": "Thorax ASiR-V 50%"}, None),
        ({"SeriesDescription": "Phantom 3.0"}, None),
    ],
)
def test_a_mark_is_read(attributes, name):
    mark = mark_of(item(**attributes))
    assert (mark and mark.name) == name


def write_series(folder, descriptions, **attributes):
    for number, description in enumerate(descriptions, 1):
        own = {
            "SeriesInstanceUID": f"{SERIES}.{number}",
            "SeriesNumber": 100 + number,
            "SeriesDescription": description,
        }
        write_ct(folder / f"s{number}", Z[:2], **own | attributes)
    return scan(folder)


def found_in(contents, *named):
    return find_phases(contents, contents.series[0], named)


def test_phases_are_sorted_and_other_series_are_left_out(tmp_path, caplog):
    found = found_in(write_series(tmp_path, ["4D 50%", "4D AVG", "4D 0%", "4D 75%", "Contrast 30%", "4D 25%"]))
    assert [own.number for own in found.series] == ["103", "106", "101", "104"]
    assert [own.label for own in found.others] == ["4D AVG", "Contrast 30%"]
    assert not caplog.text


def test_amplitudes_rise_and_then_fall(tmp_path, caplog):
    found = found_in(write_series(tmp_path, ["50% Ex", "50% In", "100% In", "0% In", "25% Ex", "75% Ex"]))
    assert found.names == ["0 % in", "50 % in", "100 % in", "75 % ex", "50 % ex", "25 % ex"]
    assert "does not tell how long each lasts" in caplog.text


def test_a_missing_phase_is_said(tmp_path, caplog):
    found_in(write_series(tmp_path, ["0%", "25%", "75%"]))
    assert "as if one were missing" in caplog.text


@pytest.mark.parametrize("named", [["103,101,102"], ["s3", "s1", "s2"], ["C, third", "a", "B"]])
def test_the_user_gives_the_order(tmp_path, named):
    contents = write_series(tmp_path, ["A", "B", "C, third"])
    assert [own.number for own in found_in(contents, *named).series] == ["103", "101", "102"]
    with pytest.raises(mmu_bridge.InputError, match=r"(?s)no series in this CT's frame is marked.*series 102 'B'"):
        found_in(contents)


@pytest.mark.parametrize(
    ("descriptions", "named", "cause"),
    [
        (["0%"], [], "only one CT series"),
        (["0%", "50%", "50%"], [], "a phase twice"),
        (["0%", "50%"], ["0,60"], "not exactly one series '60'"),
        (["0%", "50%"], ["0,102"], "named in several ways"),
        (["0%", "40%", "50%"], ["40,50"], "drawn on phase 0 %"),
        (["0%", "50%"], ["0,0"], "each only once"),
    ],
)
def test_unclear_phases_are_refused(tmp_path, descriptions, named, cause):
    with pytest.raises(mmu_bridge.InputError, match=cause):
        found_in(write_series(tmp_path, descriptions), *named)


def test_one_series_may_hold_all_phases(tmp_path, caplog):
    for percent in (0, 50):
        paths = write_ct(
            tmp_path, prefix=f"p{percent}_", hu=lambda x, y, z, hu=percent: 0 * x + hu, ImageComments=f"{percent}%"
        )
    drawn = pydicom.dcmread(path := write_rois(tmp_path, roi("PTV", box(-9, 9, 110, 130, Z[2:5]), "PTV")))
    series = drawn.ReferencedFrameOfReferenceSequence[0].RTReferencedStudySequence[0].RTReferencedSeriesSequence[0]
    series.ContourImageSequence = [item(ReferencedSOPInstanceUID=pydicom.dcmread(paths[0]).SOPInstanceUID)]
    drawn.save_as(path)
    assert found_in(scan(tmp_path)).names == ["0 %", "50 %"]
    assert (mmu_bridge.read_patient(tmp_path).ct.hu == 50).all()
    with caplog.at_level(logging.WARNING):
        mmu_bridge.convert_dicom(tmp_path, tmp_path / "case.mat")
    assert "a 4D CT of 2 phases" in caplog.text


def test_some_phases_may_be_named_for_structures_on_an_average(tmp_path):
    assert found_in(write_series(tmp_path, ["AVG", "0%", "40%", "50%"]), "40,50").names == ["40 %", "50 %"]
