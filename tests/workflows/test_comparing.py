"""`compare`, on doses as other programs write them."""

import copy
import json
import shutil

import numpy as np
import pydicom
import pytest
from conftest import ROOT
from outside_check import matrad_structures, read_dose
from plans import command, regridded
from scipy.special import ndtr

import mmu_bridge as mb
from mmu_bridge import Goal, InputError, Protocol
from mmu_bridge.dicom.read.dose_labels import SUM_COMMENT

PROTOCOL = ROOT / "examples/phantom_outcomes.toml"
PAROTIDS = {
    247: (47.8, 63.6),
    251: (5.5, 26.0),
    260: (41.7, 75.0),
    265: (39.3, 39.8),
    276: (17.4, 68.2),
    283: (52.5, 81.4),
}


@pytest.fixture(scope="module")
def plan(phantom):
    return mb.optimize(phantom, objectives=PROTOCOL, min_weight=5, effort="fast")


@pytest.fixture(scope="module")
def ours(plan, tmp_path_factory):
    mb.write_results(plan, folder := tmp_path_factory.mktemp("all") / "protons", with_ct=True, beam_doses=True)
    return folder


def achieved(entry):
    return [goal["achieved"] for goal in entry["scorecard"]["goals"]]


@pytest.mark.parametrize("number", PAROTIDS)
def test_the_parotids_of_the_photon_plans(shared, number):
    models = [{"name": side, "model": "dijkema-parotid", "structure": f"{side}Parotid"} for side in ("Left", "Right")]
    patient, dose = (shared / f"anatomy/{name}_{number}.mat" for name in ("hn", "photons"))
    (entry,) = mb.compare(patient, dose=dose, objectives=Protocol(ntcp=models))["doses"]
    assert [own["percent"] for own in entry["ntcp"]] == pytest.approx(PAROTIDS[number], abs=0.06)


def test_two_doses_on_their_own_grids(phantom_file, plan, ours, tmp_path):
    photons = regridded(ours / "dose.dcm", tmp_path / "photons.dcm", DoseGridScaling=1.2e-6)
    options = "--dose", photons, "--dose", ours, "--dose-fractions", "20,30", "--objectives", PROTOCOL
    run = command("compare", ours, *options, "--out", tmp_path / "out")
    assert run.returncode == 0, run.stderr
    theirs, own = json.loads((tmp_path / "out/summary.json").read_text())["doses"]
    assert (theirs["label"], own["label"]) == ("photons", "protons")
    assert achieved(own) == pytest.approx(achieved(mb.summarize(plan)), rel=2e-3)
    gy = read_dose(photons)(matrad_structures(phantom_file)[0]["Cord"])
    (before,), (after,) = theirs["ntcp"], own["ntcp"]
    assert before["percent"] == pytest.approx(100 * ndtr((np.mean(gy**10) ** 0.1 - 45) / 13.5), abs=0.1)
    assert after["change_points"] == after["percent"] - before["percent"] < 0
    assert (before["reaches_threshold"], after["reaches_threshold"]) == (None, after["change_points"] <= -5)
    cord = Protocol(goals=[Goal("Cord", "Dmean <= 9 Gy EQD2(2)")])
    (entry,) = mb.compare(ours, dose=photons, dose_fractions=20, objectives=cord)["doses"]
    assert achieved(entry) == pytest.approx([np.mean(gy * (gy / 20 + 2) / 4)], abs=0.02)
    for page in ((tmp_path / "out/report.html").read_text(encoding="utf-8"), run.stdout):
        assert "TD50 = 45 Gy, m = 0.3, n = 0.1" in page and "recommends no treatment" in page and "R50 is V50%" in page
    assert "protons \\u2212 photons" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "TD50 = 45 Gy" in (ours / "report.html").read_text(encoding="utf-8")


def test_a_plan_its_dose_its_beams_and_one_fraction_are_alike(phantom_file, plan, ours, tmp_path):
    file = pydicom.dcmread(ours / "dose.dcm")
    file.DoseSummationType, file.DoseGridScaling = "FRACTION_SESSION", f"{file.DoseGridScaling / 30:.9g}"
    file.save_as(tmp_path / "one.dcm")
    with pytest.raises(InputError, match="the dose of one fraction"):
        mb.compare(phantom_file, dose=tmp_path / "one.dcm")
    shutil.copy(ours / "plan.dcm", tmp_path)
    doses = [plan, plan.course_dose, ours / "beam_doses", tmp_path / "one.dcm"]
    for entry in mb.compare(mb.read_patient(phantom_file), dose=doses, objectives=PROTOCOL)["doses"]:
        assert achieved(entry) == pytest.approx(achieved(mb.summarize(plan)), rel=2e-3), entry["label"]


def test_a_dose_that_is_cut_off_flatters_nothing(phantom_file, ours, tmp_path):
    file = pydicom.dcmread(ours / "dose.dcm")
    half = file.pixel_array[: file.NumberOfFrames // 2]
    file.update({"NumberOfFrames": len(half), "GridFrameOffsetVector": file.GridFrameOffsetVector[: len(half)]})
    file.PixelData = half.tobytes()
    file.save_as(tmp_path / "half.dcm")
    whole, cut = mb.compare(phantom_file, tmp_path, dose=[ours, tmp_path / "half.dcm"], objectives=PROTOCOL)["doses"]
    assert whole["scorecard"]["goals"][1]["met"] and cut["scorecard"]["goals"][1]["met_in_part"]
    assert "R50 <= 6" in [own["asked"] for own in cut["scorecard"]["not_done"]]
    assert cut["ntcp"][0]["percent"] is cut["ntcp"][0]["change_points"] is None
    assert "the dose does not cover" in cut["ntcp"][0]["reason"]


@pytest.mark.parametrize(("axis", "side"), [(0, 1), (1, -1), (2, 1)])
def test_a_dose_that_is_padded_with_zeros_says_so(phantom_file, ours, tmp_path, axis, side):
    file = pydicom.dcmread(ours / "dose.dcm")
    cube = file.pixel_array.copy()
    np.moveaxis(cube, axis, 0)[::side][cube.shape[axis] // 2 :] = 0
    file.PixelData = cube.tobytes()
    file.save_as(padded := tmp_path / "padded.dcm")
    whole, cut = (json.dumps(mb.compare(phantom_file, dose=own, objectives=PROTOCOL)) for own in (ours, padded))
    assert "padded with zeros" in cut and "padded with zeros" not in whole


def test_what_cannot_be_compared_is_refused(phantom_file, ours, tmp_path):
    elsewhere = regridded(ours / "dose.dcm", tmp_path / "a.dcm", ImagePositionPatient=[900, 900, 900])
    other = regridded(ours / "dose.dcm", tmp_path / "b.dcm", FrameOfReferenceUID="1.2.3")
    for keys, said in [
        ({}, "there is no dose to judge"),
        ({"dose": elsewhere}, "has no dose in any structure"),
        ({"dose": other}, "FrameOfReferenceUID"),
        ({"dose": tmp_path}, "it holds a.dcm, b.dcm"),
        ({"dose": [ours, ours], "label": ["A"]}, "a label of its own"),
        ({"dose": ours, "dose_fractions": 2.5}, "whole number"),
        ({"dose": ours, "out": ours, "force": True}, "holds a plan"),
    ]:
        with pytest.raises(InputError, match=said):
            mb.compare(ours, **keys)


def test_a_cst_brings_its_own_objectives_and_a_sweep_shows_each_ntcp(phantom_file, plan, tmp_path):
    (entry,) = mb.compare(phantom_file, tmp_path / "out", dose=plan)["doses"]
    own = mb.summarize(mb.evaluate(mb.read_case(phantom_file), plan.weights))["terms"]
    drawn = [[term["achieved_as_drawn_gy"] for term in terms] for terms in (entry["terms"], own)]
    assert drawn[0] == pytest.approx(drawn[1]) and drawn[0]
    (row,) = mb.sweep([phantom_file], tmp_path, objectives=PROTOCOL, min_weight=[5], effort="fast")
    assert row["ntcp"][0]["percent"] == pytest.approx(mb.summarize(plan)["ntcp"][0]["percent"], rel=0.2)
    assert "TD50 = 45 Gy" in (tmp_path / "sweep.html").read_text(encoding="utf-8")
    assert "NTCP(Myelopathy),,," in (tmp_path / "scorecard.csv").read_text(encoding="utf-8-sig")


CORD_BED = Protocol(fractions=30, goals=[Goal("Cord", "Dmean <= 9 Gy BED2")])


def changed(source, path, times=1.0, **changes):
    file = pydicom.dcmread(source)
    file.update({"DoseGridScaling": f"{file.DoseGridScaling * times:.9g}"} | changes)
    file.save_as(path)
    return path


def test_a_folder_of_beams_is_held_against_its_plan(phantom_file, ours, tmp_path):
    shutil.copytree(ours / "beam_doses", tmp_path, dirs_exist_ok=True)
    first = min(tmp_path.iterdir())
    shutil.copy(ours / "plan.dcm", tmp_path)
    assert not any("holds only" in own for own in mb.compare(phantom_file, dose=tmp_path)["cautions"])
    first.unlink()
    with pytest.raises(InputError, match="lacks the dose of beam 1 of its plan"):
        mb.compare(phantom_file, dose=tmp_path)


@pytest.mark.parametrize("is_ours", [True, False])
def test_a_sum_of_courses_has_no_one_size_of_fraction(phantom_file, ours, tmp_path, is_ours):
    plan = pydicom.dcmread(ours / "plan.dcm")
    if not is_ours:
        plan.FractionGroupSequence.append(boost := copy.deepcopy(plan.FractionGroupSequence[0]))
        boost.update({"FractionGroupNumber": 2, "NumberOfFractionsPlanned": 5})
    plan.save_as(tmp_path / "plan.dcm")
    dose = changed(ours / "dose.dcm", tmp_path / "sum.dcm", **({"DoseComment": SUM_COMMENT} if is_ours else {}))
    (entry,) = mb.compare(phantom_file, dose=dose, objectives=CORD_BED)["doses"]
    assert not achieved(entry) and "size of its fractions" in entry["scorecard"]["not_done"][0]["reason"]
    assert any(
        "is a sum of" in own
        for own in mb.compare(phantom_file, dose=dose, dose_fractions=35, objectives=CORD_BED)["cautions"]
    )
    with pytest.raises(InputError, match="needs the number of fractions of this earlier dose"):
        mb.read_case(phantom_file, objectives=CORD_BED, earlier_dose=dose)


def test_a_scale_is_not_mistaken_for_a_number_of_fractions(phantom_file, ours, tmp_path):
    whole, gy = ours / "dose.dcm", read_dose(ours / "dose.dcm")(matrad_structures(phantom_file)[0]["Cord"])
    one = changed(whole, tmp_path / "one.dcm", 1 / 30, DoseSummationType="FRACTION_SESSION")

    def bed(fractions, rbe=1.0):
        return np.mean(fractions * (own := rbe * gy / 30) * (1 + own / 2))

    def earlier_bed(dose, **keys):
        case = mb.read_case(phantom_file, objectives=CORD_BED, earlier_dose=dose, **keys)
        return mb.evaluate(case, np.zeros(case.spots.count)).evaluation.goals[0].achieved

    assert earlier_bed(whole, earlier_scale=0.6, earlier_fractions=18) == pytest.approx(bed(18), rel=5e-3)
    assert earlier_bed(one, earlier_scale=1.1, earlier_fractions=30) == pytest.approx(bed(30, 1.1), rel=5e-3)
    with pytest.raises(InputError, match="give earlier_fractions"):
        earlier_bed(one, earlier_scale=5.5)
    with pytest.raises(InputError, match="give dose_fractions"):
        mb.compare(phantom_file, dose=one, dose_scale=1.1)
    shutil.copy(ours / "plan.dcm", tmp_path)
    assert earlier_bed(one, earlier_scale=1.1) == pytest.approx(bed(30, 1.1), rel=5e-3)
    with pytest.raises(InputError, match="may be their number or an RBE"):
        mb.compare(phantom_file, dose=one, dose_scale=20)


def test_an_rbe_that_is_applied_twice_and_an_index_without_coverage_are_cautions(phantom_file, plan, ours):
    asked = Protocol(prescription={"PTV": 60}, goals=[Goal("PTV", "CI <= 1.2"), Goal("PTV", "CI(Paddick) >= 0.8")])
    summary = mb.compare(phantom_file, dose=[ours, plan], dose_scale=[1.1, 0.9], objectives=asked)
    assert any("'protons' counts as weighted by an RBE already" in own for own in summary["cautions"])
    hot, cold = ([own for own in entry["cautions"] if own.startswith("NOT COVERED")] for entry in summary["doses"])
    assert not hot and len(cold) == 1 and summary["doses"][1]["unit"] == "Gy(RBE)"
    low = mb.evaluate(plan.case, 0.9 * plan.weights, objectives=asked)
    assert "NOT COVERED" in str(low) and "does not ask for coverage, so add D95% >= 60 Gy" in str(low)
