import subprocess

import numpy as np
import pydicom
import pytest
from converted import convert, in_box
from dicom_builder import ORIENTATIONS, X, Y, Z, box, ct_slice, ramp, roi, save, write_ct, write_rois

from mmu_bridge import InputError


@pytest.mark.parametrize("position", ORIENTATIONS)
def test_each_patient_position_gives_the_same_anatomy(tmp_path, position):
    write_ct(tmp_path, position=position)
    # The second box has its outline on voxel centres, where rounding could tip the result.
    write_rois(tmp_path, roi("Box", box(-20, -4, 105, 115, Z[:3])), roi("Ties", box(-15, -6, 104, 110, Z[5:])))
    case = convert(tmp_path)
    assert [case.x.tolist(), case.y.tolist(), case.z.tolist()] == [X.tolist(), Y.tolist(), Z.tolist()]
    assert np.array_equal(case.hu, ramp(*case.centres))
    assert np.array_equal(case.masks["Box"], in_box(case.centres, -20, -4, 105, 115, -10, -2))
    assert np.array_equal(case.masks["Ties"], in_box(case.centres, -15.1, -6.1, 103.9, 109.9, 5, 13))
    assert case.ct["dicomInfo"]["PatientPosition"] == position
    assert case.ct["dicomInfo"]["ImagePositionPatient"].tolist() == [X[0], Y[0], Z[0]]


def test_each_slice_has_its_own_rescale(tmp_path):
    for n, z in enumerate(Z):
        save(ct_slice(z, slope=[1, 0.5, 0.25][n % 3], intercept=-100 * n), tmp_path / str(n))
    case = convert(tmp_path)
    assert np.array_equal(case.hu, ramp(*case.centres))


def test_fractional_and_very_high_hu_are_kept(tmp_path):
    for n, z in enumerate(Z):
        save(
            ct_slice(z, hu=lambda x, y, z: x / 3 + 40000 * (z > 0), slope=0.5, intercept=40000 * int(z > 0)),
            tmp_path / str(n),
        )
    case = convert(tmp_path)
    assert np.array_equal(case.hu[:, 0], X / 3 + 40000 * (Z[:, None] > 0))


def test_uneven_gaps_are_resampled_and_contours_stay_on_their_slices(tmp_path, caplog):
    write_ct(tmp_path, [0, 3, 6, 9, 15, 21, 27, 33])
    write_rois(tmp_path, roi("Box", box(-20, -4, 105, 115, [6, 9, 15, 21])))
    case = convert(tmp_path)
    assert case.z.tolist() == list(range(0, 34, 3))
    assert np.array_equal(case.hu, ramp(*case.centres))
    # From half-way between 3 and 6 to half-way between 21 and 27, where a tie goes to the higher slice.
    assert np.array_equal(case.masks["Box"], in_box(case.centres, -20, -4, 105, 115, 4.5, 24))
    assert "uneven" in caplog.text
    assert "missing" not in caplog.text


def test_a_missing_slice_is_interpolated_with_a_warning(tmp_path, caplog):
    write_ct(tmp_path, np.delete(Z, 3))
    write_rois(
        tmp_path, roi("All", box(-20, -4, 105, 115, Z[1:6])), roi("Rest", box(-20, -4, 105, 115, Z[[1, 2, 4, 5]]))
    )
    case = convert(tmp_path)
    assert np.array_equal(case.hu, ramp(*case.centres))
    for mask in case.masks.values():
        assert np.array_equal(mask, in_box(case.centres, -20, -4, 105, 115, -7, 7))
    assert "missing in 1 place(s): between z = -3 and 3" in caplog.text


def test_many_missing_slices_are_refused(tmp_path):
    write_ct(tmp_path, [0, 3, 6, 21, 24])
    with pytest.raises(InputError, match="missing between z = 6 and 21"):
        convert(tmp_path)


def test_rounded_positions_are_evened_out(tmp_path, caplog):
    write_ct(tmp_path, np.round(0.625 * np.arange(9), 1))
    assert np.allclose(convert(tmp_path).z, 0.625 * np.arange(9))
    assert "uneven" not in caplog.text


def test_copies_of_slices_count_once_but_rivals_are_refused(tmp_path):
    write_ct(tmp_path)
    write_ct(tmp_path / "copy")
    assert convert(tmp_path).z.tolist() == Z.tolist()
    save(ct_slice(Z[2], hu=lambda x, y, z: x), tmp_path / "rival")
    with pytest.raises(InputError, match="same position"):
        convert(tmp_path)


@pytest.mark.parametrize(
    ("orientation", "cause"),
    [
        ([1, 0, 0, 0, 0.9962, 0.0872], "tilted by 5.00 degrees"),
        ([0.9962, 0.0872, 0, -0.0872, 0.9962, 0], "rotated by 5.00 degrees"),
        ([1, 0, 0, 0, 0, -1], "tilted by 90.00 degrees"),
        ([1, 0, 0, 1, 0, 0], "perpendicular"),
    ],
)
def test_planes_that_are_not_axial_are_refused(tmp_path, orientation, cause):
    write_ct(tmp_path, ImageOrientationPatient=orientation)
    with pytest.raises(InputError, match=cause):
        convert(tmp_path)


def test_rounding_in_the_orientation_is_tolerated(tmp_path):
    write_ct(tmp_path, ImageOrientationPatient=[0.999999, 1e-4, 0, -1e-4, 1, 2e-5])
    case = convert(tmp_path)
    assert np.array_equal(case.hu, ramp(*case.centres))


@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        ({"y": Y + 4}, "shifted sideways by 4 mm"),
        ({"x": X[:-1]}, "another size"),
        ({"position": "HFP"}, "orientation"),
        ({"RescaleType": "Z_EFF"}, "not Hounsfield"),
        ({"RescaleIntercept": None}, "RescaleIntercept"),
        ({"PixelSpacing": [0, 0]}, "PixelSpacing"),
    ],
)
def test_a_slice_that_does_not_fit_is_refused_by_name(tmp_path, odd, cause):
    write_ct(tmp_path, Z[:-1])
    save(ct_slice(Z[-1], **odd), tmp_path / "odd.dcm")
    with pytest.raises(InputError, match=rf"odd\.dcm.*{cause}"):
        convert(tmp_path)


@pytest.mark.parametrize(
    "command",
    [
        ["dcmcjpeg"],
        ["dcmcjpeg", "+el"],
        ["dcmcjpls"],
        ["dcmcrle"],
        *(["dcmconv", f] for f in ("+te", "+tb", "+td", "-F")),
    ],
    ids=" ".join,
)
def test_compressed_and_other_encodings(tmp_path, tool, command):
    stored = tmp_path / "stored"
    stored.mkdir()
    # With this intercept some stored values are negative.
    files = write_ct(tmp_path / "plain", Z[:3], intercept=50)
    for path in [*files, write_rois(tmp_path / "plain", roi("Box", box(-20, -4, 105, 115, Z[:2])))]:
        program = command if path in files or command[0] == "dcmconv" else ["dcmconv"]
        subprocess.run([tool(program[0]), *program[1:], path, stored / path.stem], check=True)
    case = convert(stored)
    assert np.array_equal(case.hu, ramp(*case.centres))
    assert np.array_equal(case.masks["Box"], in_box(case.centres, -20, -4, 105, 115, -10, -5))


def test_meta_information_without_a_preamble(tmp_path):
    for path in write_ct(tmp_path):
        path.write_bytes(path.read_bytes()[132:])
    case = convert(tmp_path)
    assert np.array_equal(case.hu, ramp(*case.centres))


def test_padding_becomes_air_only_outside_the_scanned_area(tmp_path):
    def hu(x, y, _z):
        return np.where((x < -25) | ((x == 0) & (y == 120)), 3000, 40)

    for path in write_ct(tmp_path, hu=hu):
        image = pydicom.dcmread(path)
        image.add_new("PixelPaddingValue", "SS", 4024)
        image.save_as(path)
    case = convert(tmp_path)
    x, y, z = case.centres
    assert np.array_equal(case.hu, np.where(x < -25, -1024, hu(x, y, z)) + 0 * z)


@pytest.mark.parametrize("resolution", [1, 4, (2, 3, 5)])
def test_resampling_keeps_hu_and_contours_in_place(tmp_path, resolution):
    write_ct(tmp_path, position="FFDL")
    write_rois(tmp_path, roi("Box", box(-20.2, -4.2, 105.2, 115.2, Z[:3])))
    case = convert(tmp_path, resolution=resolution)
    assert list(case.ct["resolution"].values()) == np.broadcast_to(resolution, 3).tolist()
    within = (np.clip(centre, axis[0], axis[-1]) for centre, axis in zip(case.centres, (X, Y, Z), strict=True))
    assert np.allclose(case.hu, ramp(*within), atol=1e-3)
    assert np.array_equal(case.masks["Box"], in_box(case.centres, -20.2, -4.2, 105.2, 115.2, -10.5, -1.5))
