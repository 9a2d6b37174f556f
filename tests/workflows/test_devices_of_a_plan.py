"""What a plan's beams say of range and size, and what an RT Dose covers."""

import shutil

import numpy as np
import pydicom
import pytest
from dicom_builder import item
from plans import write

import mmu_bridge
from mmu_bridge import InputError, recompute

pytestmark = pytest.mark.usefixtures("pyradplan")


class Export:
    """A copy of one of the reference data's small studies, to be edited and computed."""

    def __init__(self, shared, folder, name):
        self.folder = shutil.copytree(shared / "faults" / name / "export", folder / name)
        self.out, self.plan = folder / "out", pydicom.dcmread(self.folder / "RP.dcm")
        self.beam = self.plan.IonBeamSequence[0]
        self.points = self.beam.IonControlPointSequence
        shutil.copy(shared / "clinic/dcpt_beam_model.csv", folder)
        self.machine = write(folder / "room.toml", (shared / "clinic/dcpt.toml").read_text())

    def set_in_machine(self, old, new):
        write(self.machine, self.machine.read_text().replace(old, new))

    def run(self, **options):
        self.plan.save_as(self.folder / "RP.dcm")
        summary = recompute(self.folder, self.out, machine=self.machine, force=True, **{"report": False} | options)
        self.said = " ".join(summary["cautions"])
        return summary

    def dose(self, name="dose.dcm"):
        file = pydicom.dcmread(self.out / name)
        return file.pixel_array * float(file.DoseGridScaling)

    def end_mm(self, name="dose.dcm"):
        """Along y, where the dose over each plane has fallen to 80 %."""
        file, curve = pydicom.dcmread(self.out / name), self.dose(name).sum(axis=(0, 2))
        last = np.flatnonzero(curve >= 0.8 * curve.max())[-1]
        rows = last + (curve[last] - 0.8 * curve.max()) / (curve[last] - curve[last + 1])
        return file.ImagePositionPatient[1] + rows * file.PixelSpacing[0]


@pytest.fixture
def export(shared, tmp_path):
    return lambda name: Export(shared, tmp_path, name)


def test_each_beam_goes_through_its_own_bolus(export):
    study = export("bolus_per_beam")
    summary = study.run(beam_doses=True, dose_resolution=(3, 1, 3))
    assert [beam["boli"] for beam in summary["beams"]] == [["Bolus"], []]
    assert study.end_mm("beam_doses/beam_2.dcm") - study.end_mm("beam_doses/beam_1.dcm") == pytest.approx(15.5, abs=0.7)
    with pytest.raises(InputError, match="ROI 3 as its bolus"):
        study.run(exclude="Bolus")
    del study.beam.ReferencedBolusSequence
    with pytest.raises(InputError, match="does not say which ROI"):
        study.run()
    study.beam.NumberOfBoli = 0
    study.run(beam_doses=True)
    assert np.array_equal(*(study.dose(f"beam_doses/beam_{n}.dcm") for n in (1, 2))) and "No beam" in study.said


@pytest.mark.parametrize("way", ["plan", "angles", "converted"])
def test_a_plan_made_through_a_bolus_refers_to_it(export, tmp_path, way):
    study, goals = export("bolus_per_beam"), write(tmp_path / "goals.toml", "fractions = 10")
    source = mmu_bridge.convert_dicom(study.folder, tmp_path / "ct.mat")[0] if way == "converted" else study.folder
    options = {"gantry": None if way == "plan" else [0, 10], "machine": study.machine, "objectives": goals}
    path = mmu_bridge.compute_dose(source, tmp_path / "case.mat", spot_spacing=10, **options)
    case = mmu_bridge.read_case(path, machine=study.machine)
    plan = mmu_bridge.evaluate(case, np.full(case.spots.count, 20.0))
    mmu_bridge.write_results(plan, tmp_path / "ours", report=False)
    study.plan = pydicom.dcmread(tmp_path / "ours/plan.dcm")
    boli = [
        [one.ReferencedROINumber for one in b.get("ReferencedBolusSequence", [])] for b in study.plan.IonBeamSequence
    ]
    assert boli == [[3], [] if way == "plan" else [3]]
    assert [beam.NumberOfBoli for beam in study.plan.IonBeamSequence] == list(map(len, boli))
    study.run()
    assert (
        np.abs(study.dose() - 10 * case.dose_grid.to_cube(case.computed_region.extended(plan.dose))).max()
        < 2e-3 * study.dose().max()
    )
    mmu_bridge.write_results(plan, tmp_path / "whole", report=False, with_ct=True)
    rois = pydicom.dcmread(tmp_path / "whole/case_structures.dcm").RTROIObservationsSequence
    assert [roi.ReferencedROINumber for roi in rois if roi.RTROIInterpretedType == "BOLUS"] == [3]


@pytest.mark.parametrize(
    ("kind", "codes", "keys", "lacking"),
    [
        ("BINARY", ("100000", "110000"), "plates_mm = [20, 10, 8, 4, 2, 1]", "plates_mm"),
        ("ANALOG", ("16", "24.0"), "water_thickness_mm = 60\nmm_per_unit = 1.25", "mm_per_unit"),
    ],
)
def test_a_setting_has_the_thickness_of_its_plates_or_its_wedges(export, kind, codes, keys, lacking):
    study = export("shifter_plates")
    study.beam.RangeShifterSequence[0].RangeShifterType = kind
    settings = [study.points[index].RangeShifterSettingsSequence[0] for index in (0, 2)]
    for setting, code in zip(settings, codes, strict=True):
        setting.RangeShifterSetting = code
    with pytest.raises(InputError, match=f"no thickness for the setting '{codes[0]}'; give its {lacking}"):
        study.run()
    settings[0].RangeShifterWaterEquivalentThickness = 20
    with pytest.raises(InputError, match=f"setting '{codes[1]}'"):
        study.run()
    settings[1].RangeShifterWaterEquivalentThickness = 30
    study.run()
    stated = study.dose()
    del settings[0].RangeShifterWaterEquivalentThickness, settings[1].RangeShifterWaterEquivalentThickness
    study.set_in_machine("water_thickness_mm = 57", keys)
    assert study.run()["beams"][0]["range_shifter_mm"] == 30 and np.array_equal(study.dose(), stated)


def test_dose_chooses_plates_and_the_plan_names_them(export, shared, tmp_path):
    study, folder = export("shifter_plates"), shared / "faults/out_of_reach"
    study.set_in_machine("water_thickness_mm = 57", "plates_mm = [32, 16, 8, 4]")
    options = {"machine": study.machine, "objectives": folder / "goals.toml", "gantry": 0, "spot_spacing": 10}
    case = mmu_bridge.read_case(
        mmu_bridge.compute_dose(folder / "shallow", tmp_path / "a.mat", **options), machine=study.machine
    )
    mmu_bridge.write_ion_plan(mmu_bridge.evaluate(case, np.full(case.spots.count, 20.0)), tmp_path / "a.dcm")
    (setting,) = (
        pydicom.dcmread(tmp_path / "a.dcm").IonBeamSequence[0].IonControlPointSequence[0].RangeShifterSettingsSequence
    )
    assert 4 * int(setting.RangeShifterSetting, 2) == case.spots.layout.shifters[0].water_thickness_mm < 60


def test_a_shifter_moves_with_the_snout(export):
    study = export("replan_splits_beam")
    later = study.points[2].RangeShifterSettingsSequence[0]
    later.RangeShifterSetting, later.IsocenterToRangeShifterDistance, study.points[2].SnoutPosition = "IN", 400, 500
    study.run()
    stated = study.dose()
    del study.points[2].RangeShifterSettingsSequence
    study.run()
    assert np.array_equal(study.dose(), stated)


def test_a_beams_own_source_distances_count(export):
    study = export("source_distances")
    study.run()
    assert "6500 and 7200 mm are used, but the machine file has 2000 and 2560" in study.said
    own = study.dose()
    study.set_in_machine("[2000, 2560]", "[6500, 7200]")
    study.run()
    assert np.array_equal(study.dose(), own) and "source" not in study.said


def test_a_second_tune_is_as_much_wider_as_the_machine_file_says(export):
    study = export("source_distances")
    tunes = '[[tunes]]\nid = "4.0"\nfwhm_mm = 12\n[[tunes]]\nid = "8.0"\n{}\n[snout]'
    study.set_in_machine("[snout]", tunes.format(""))

    def variance_at_entry(tune):
        for point in study.points:
            count = point.NumberOfScanSpotPositions
            point.ScanSpotTuneID, point.ScanSpotPositionMap = tune, [0.0] * (2 * count)
        study.run(dose_resolution=1.5)
        dose = study.dose()
        across = dose[:, np.flatnonzero(dose.any(axis=(0, 2)))[1]].sum(axis=0)
        return np.cov(1.5 * np.arange(across.size), aweights=across**2, ddof=0)

    with pytest.raises(InputError, match=r"tune '8\.0' is not the beam model's"):
        variance_at_entry("8.0")
    study.set_in_machine('id = "8.0"', 'id = "8.0"\nfwhm_mm = 18')
    assert variance_at_entry("8.0") / variance_at_entry("4.0") == pytest.approx(1.5**2, rel=0.04)
    wide = variance_at_entry("8.0")
    study.set_in_machine("fwhm_mm = 18", "fwhm_mm = [[200, 18], [220, 18]]")
    with pytest.raises(InputError, match="fwhm_mm is given from 200 to 220 MeV"):
        study.run()
    study.set_in_machine("format_version = 1", "format_version = 1\nextrapolate = true")
    assert variance_at_entry("8.0") == wide and study.said.count("so it is extrapolated") == 1


@pytest.mark.parametrize(
    ("point", "attributes", "cause"),
    [
        (None, {"TotalBlockTrayWaterEquivalentThickness": 5.0}, "a tray"),
        (None, {"NumberOfRangeShifters": 1}, "does not list"),
        (0, {"RangeModulatorSettingsSequence": [item(ReferencedRangeModulatorNumber=1)]}, "range modulator"),
        (0, {"NominalBeamEnergyUnit": "MV"}, "not in MeV"),
        (1, {"TableTopLongitudinalPosition": 900}, "TableTopLongitudinalPosition changes"),
        (
            0,
            {"LateralSpreadingDeviceSettingsSequence": [item(LateralSpreadingDeviceWaterEquivalentThickness=2.0)]},
            "takes range",
        ),
    ],
)
def test_what_bears_on_the_range_and_cannot_be_computed_is_refused(export, point, attributes, cause):
    study = export("source_distances")
    (study.beam if point is None else study.points[point]).update(attributes)
    with pytest.raises(InputError, match=f"beam 1: .*{cause}"):
        study.run()


def test_a_continuation_without_a_meterset_is_not_left_out_in_silence(export):
    study = export("bolus_per_beam")
    study.beam.TreatmentDeliveryType = "CONTINUATION"
    del study.plan.FractionGroupSequence[0].ReferencedBeamSequence[0].BeamMeterset
    with pytest.raises(InputError, match="beam 1: BeamMeterset is missing"):
        study.run()


def test_a_stated_range_and_size_are_held_against_the_beam_model(export):
    study = export("source_distances")
    for depth_mm, size_mm, is_off in ((77.0, 13.0, False), (95.0, 25.0, True)):
        study.beam.DepthDoseParametersSequence = [item(DistalDepth=depth_mm)]
        study.points[0].ScanningSpotSize = [size_mm] * 2
        study.run()
        assert ("states a range" in study.said, "ScanningSpotSize" in study.said) == (is_off, is_off)


def test_fraction_groups_are_summed_or_one_is_picked(export, tmp_path):
    study, parts = export("fraction_groups"), []
    first, boost = study.plan.FractionGroupSequence
    boost.NumberOfFractionsPlanned = 3
    boost.ReferencedBeamSequence.append(
        item(ReferencedBeamNumber=1, BeamMeterset=2 * first.ReferencedBeamSequence[0].BeamMeterset)
    )
    for group in (1, 2):
        study.run(fraction_group=group, beam_doses=True)
        parts.append((study.dose(), study.dose("beam_doses/beam_1.dcm")))
        shutil.copy(study.out / "dose.dcm", tmp_path / f"RD{group}.dcm")
    assert parts[1][1].max() == pytest.approx(0.6 * parts[0][1].max(), rel=1e-4)
    for group in (1, 2):
        shutil.move(tmp_path / f"RD{group}.dcm", study.folder)
    summary = study.run(report=True)
    assert np.abs(study.dose() - parts[0][0] - parts[1][0]).max() < 1e-4 * study.dose().max()
    assert summary["fractions"] == 13 and summary["agrees"]
    assert [row["name"] for row in summary["comparisons"]] == ["Plan", "Group 1", "Group 2"]
    assert [row["name"] for row in study.run(fraction_group=2)["comparisons"]] == ["Plan"]
    with pytest.raises(InputError, match=r"no fraction group 3 \(it has 1, 2\)"):
        study.run(fraction_group=3)
    with pytest.raises(InputError, match="beam 1 is also in fraction group 1"):
        mmu_bridge.replan(study.folder, tmp_path / "new", machine=study.machine, fraction_group=2)
    case = mmu_bridge.read_case(
        mmu_bridge.compute_dose(study.folder, tmp_path / "a.mat", fraction_group=2, spot_spacing=20)
    )
    assert (case.fractions, len(case.spots.layout.beams)) == (3, 2)


def test_an_rt_doses_box_limits_only_the_comparison(export):
    study = export("organ_outside_dose_grid")
    summary = study.run(report=True)
    (row,) = summary["comparisons"]
    whole, ours, theirs = (row[key][2] for key in ("structures", "covered_structures", "reference_structures"))
    assert whole["mean_gy"] == summary["structures"][2]["mean_gy"] == pytest.approx(2.28, rel=0.01)
    assert [ours["mean_gy"], theirs["mean_gy"]] == pytest.approx([5.82, 5.82], rel=0.01)
    assert theirs["volume_cc"] == pytest.approx(whole["volume_cc"] * 0.39, rel=0.01)
    assert "39 % of 'Lung'" in summary["verdict"] and "the field" not in summary["verdict"]
    assert "the 39 % of it" in (study.out / "report.html").read_text(encoding="utf-8")
    assert "% of the field" in export("replan_outside_dose_grid").run()["verdict"]


def test_all_matter_counts_the_couch(shared, tmp_path):
    folder, ranges = shared / "faults/couch_in_body", []
    goals = write(tmp_path / "a.toml", 'fractions = 1\n[structures.Mass]\ntype = "TARGET"')
    for all_matter in (False, True):
        options = {"gantry": 180, "objectives": goals, "spot_spacing": 6, "all_matter": all_matter, "force": True}
        case = mmu_bridge.read_case(mmu_bridge.compute_dose(folder / "export", tmp_path / "a.mat", **options))
        assert ("all_matter=True" in " ".join(case.assumptions)) != all_matter
        ranges.append(0.022 * case.spots.layout.energy_mev.max() ** 1.77)
    # Two shells of 6 mm at 200 HU, and 12 mm of foam at -900 HU.
    assert ranges[1] - ranges[0] == pytest.approx(12 * 1.12 + 12 * 0.1, abs=2)
