"""`recompute` by Monte Carlo, on plans that are written and judged with pydicom alone."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pydicom
import pytest
from clinic import write_machine
from dicom_builder import box, ion_plan, item, roi, save, write_ct, write_rois
from plans import command, write
from rays import LEFT_AND_HEAD
from scipy.spatial.transform import Rotation

import mmu_bridge
from mmu_bridge import InputError, recompute
from mmu_bridge.dose import find_program

ISOCENTER = np.array([14.0, 105.0, -33.0])
LAYERS = ((40, 80, 19, -13), (75, 70, -16, 22))
"""Each one's gantry angle, energy, X and Y."""
RANGES_MM = {70: 41.0, 80: 52.1}
"""PSTAR's, at 0.2 MeV more."""
LOW, HIGH = np.array([-31, 62, -76.5]), np.array([53, 142, 7.5])
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it uses a shell script and /proc")


def hu(x, y, z):
    """No mirror image of it is like it."""
    return 5 * (x - 11) - 4 * (y - 102) + 4 * (z + 34) - 50


def write_study(folder, position="HFS", couch=25):
    """One beam that turns between its two spots."""
    x, y, z = (np.arange(low + step / 2, high, step) for low, high, step in zip(LOW, HIGH, (1.5, 2, 3), strict=True))
    write_ct(folder, z, x=x, y=y, position=position, hu=hu)
    rois = write_rois(folder, roi("Body", box(LOW[0], HIGH[0], LOW[1], HIGH[1], z), "EXTERNAL"))
    plan = ion_plan([(0, 0)], position=position, fractions=1, structure_set_uid=pydicom.dcmread(rois).SOPInstanceUID)
    points = [
        item(
            GantryAngle=gantry,
            NominalBeamEnergy=energy,
            CumulativeMetersetWeight=index + is_end,
            NumberOfScanSpotPositions=1,
            ScanSpotPositionMap=[x, y],
            ScanSpotMetersetWeights=1.0 - is_end,
        )
        for index, (gantry, energy, x, y) in enumerate(LAYERS)
        for is_end in (0, 1)
    ]
    points[0].update({"PatientSupportAngle": couch, "IsocenterPosition": ISOCENTER.tolist()})
    plan.IonBeamSequence[0].update(
        {
            "ScanMode": "MODULATED",
            "PrimaryDosimeterUnit": "MU",
            "FinalCumulativeMetersetWeight": 2,
            "IonControlPointSequence": points,
        }
    )
    plan.FractionGroupSequence[0].ReferencedBeamSequence = [item(ReferencedBeamNumber=1, BeamMeterset=100)]
    save(plan, folder / "plan.dcm")
    return {"machine": write_machine(folder), "hu_table": write(folder / "hu.csv", "HU,RSP\n-1000,0\n0,1\n1000,2")}


def peak_mm(position, couch, gantry, energy, x, y):
    """By IEC 61217, and the depth in water along that ray."""
    left, head = map(np.array, LEFT_AND_HEAD[position])
    turn = Rotation.from_euler("z", -couch, degrees=True) * Rotation.from_euler("y", gantry, degrees=True)
    toward = np.arange(150, -150, -0.1)
    ray = turn.apply(np.column_stack([x * (1 - toward / 1800), y * (1 - toward / 2600), toward]))
    ray = ray @ np.array([left, np.cross(head, left), head]).T + ISOCENTER
    depths = 0.1 * np.cumsum(((ray > LOW) & (ray < HIGH)).all(axis=1) * (1 + hu(*ray.T) / 1000))
    return ray[np.flatnonzero(depths > RANGES_MM[energy] - 2)[0]]


def read_dose(path):
    file = pydicom.dcmread(path)
    assert list(file.ImageOrientationPatient) == [1, 0, 0, 0, 1, 0]
    frames, rows, columns = np.indices(file.pixel_array.shape).reshape(3, -1)
    steps = [columns * file.PixelSpacing[1], rows * file.PixelSpacing[0], np.array(file.GridFrameOffsetVector)[frames]]
    places = np.column_stack(steps).astype(float) + np.array(file.ImagePositionPatient, float)
    return places, file.pixel_array.ravel() * float(file.DoseGridScaling)


@pytest.mark.parametrize(("position", "couch"), [("HFS", 25), ("HFP", 25), ("FFS", 330), ("FFDR", 0)])
def test_the_peaks_of_an_arc_with_a_turned_couch_lie_where_the_standard_puts_them(mcsquare, tmp_path, position, couch):
    options = write_study(tmp_path / "study", position, couch) | {
        "mcsquare": mcsquare,
        "protons": 5000,
        "report": False,
    }
    recompute(tmp_path / "study", tmp_path / "out", dose_resolution=2, **options)
    places, dose = read_dose(tmp_path / "out/dose.dcm")
    for layer in LAYERS:
        expected = peak_mm(position, couch, *layer)
        near = dose * (np.linalg.norm(places - expected, axis=1) < 15)
        assert near.max() > 0.4 * dose.max()
        assert np.linalg.norm(np.average(places, 0, np.maximum(near - 0.6 * near.max(), 0)) - expected) < 2.5


def test_the_command_gives_the_reference_dose_from_paths_with_spaces_and_accents(shared, mcsquare, tmp_path):
    folder, odd = shared / "monte_carlo", tmp_path / "Données de l'été"
    program = find_program(mcsquare).path
    shutil.copytree(program.parent / "Materials", odd / "MC²/Materials")
    shutil.copyfile(program, odd / "MC²" / program.name)
    (odd / "tmp").mkdir()
    done = command(
        *("recompute", folder / "gap", "--machine", folder / "iba.toml", "--hu-table", folder / "hu.csv"),
        *("--mcsquare", odd / "MC²", "--protons", "6e4", "--out", odd / "out"),
        env=os.environ | {"TMPDIR": str(odd / "tmp")},
    )
    assert "from 60,000 protons" in done.stdout and "NOISY" in done.stdout, done.stderr
    summary = json.loads((odd / "out/summary.json").read_text(encoding="utf-8"))
    assert summary["comparisons"][0]["high_dose_ratio"] == pytest.approx(1, abs=0.015)
    assert summary["monte_carlo"]["pencil_beam"][0]["high_dose_ratio"] == pytest.approx(1, abs=0.02)
    page = (odd / "out/report.html").read_text(encoding="utf-8")
    assert "Monte Carlo against pencil beam" in page and "too noisy to be sure" in page
    assert '<div class="verdict">' not in page
    assert "MCsquare" in pydicom.dcmread(odd / "out/dose.dcm").SeriesDescription
    assert not list((odd / "tmp").iterdir())


def test_a_cluster_gives_the_same_dose(mcsquare, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = write_study(tmp_path / "study") | {"mcsquare": mcsquare, "protons": 1000, "report": False}
    recompute(tmp_path / "study", tmp_path / "here", **options)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path / "dask")}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **settings
    ) as one:
        recompute(tmp_path / "study", tmp_path / "there", scheduler=one.scheduler_address, **options)
    assert np.array_equal(*(read_dose(tmp_path / name / "dose.dcm")[1] for name in ("here", "there")))


@linux_only
@pytest.mark.parametrize(
    ("end", "cause"), [("kill -SEGV $$", "ended with status -11"), ("exit 0", "wrote no whole dose")]
)
def test_a_crash_is_an_error_with_the_log(mcsquare, tmp_path, end, cause):
    (tmp_path / "Materials").symlink_to(find_program(mcsquare).materials.source)
    write(tmp_path / "MCsquare_linux", f"#!/bin/sh\necho Reading $1\necho Out of luck\n{end}")
    with pytest.raises(InputError, match=rf"(?s)MCsquare_linux failed: it {cause}.*Out of luck"):
        recompute(tmp_path / "study", tmp_path / "out", mcsquare=tmp_path, **write_study(tmp_path / "study"))
    assert not (tmp_path / "out").exists()


@linux_only
@pytest.mark.parametrize("end", [signal.SIGINT, signal.SIGKILL] if sys.platform == "linux" else [])
def test_ctrl_c_or_a_kill_ends_the_program_and_nothing_stays(mcsquare, tmp_path, monkeypatch, end):
    machine, scratch = write_study(tmp_path / "study")["machine"], tmp_path / "tmp"
    scratch.mkdir()
    line = ["recompute", tmp_path / "study", "--machine", machine, "--mcsquare", mcsquare, "--out", tmp_path / "out"]
    with subprocess.Popen(
        [sys.executable, "-m", "mmu_bridge", *line, "--protons", "1e9"],
        env=os.environ | {"TMPDIR": str(scratch)},
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            deadline, children = time.monotonic() + 120, []
            while len(children) < 2 and process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.1)
                if list(scratch.glob("*/ct.raw")):
                    children = psutil.Process(process.pid).children()
            time.sleep(0.3)
            monkeypatch.setattr("tempfile.tempdir", str(scratch))
            folders, children = set(scratch.iterdir()), psutil.Process(process.pid).children()
            find_program(mcsquare)
            assert folders <= set(scratch.iterdir()), "a living run keeps its folders"
            process.send_signal(end)
            assert b"Traceback" not in process.communicate(timeout=15)[1]
        finally:
            process.kill()
    _, left = psutil.wait_procs(children, timeout=1)
    assert children and all(child.status() == psutil.STATUS_ZOMBIE for child in left)
    if end == signal.SIGKILL:
        assert list(scratch.iterdir())
        find_program(mcsquare)
    assert (
        process.returncode in (130, -signal.SIGKILL) and not list(scratch.iterdir()) and not (tmp_path / "out").exists()
    )


def test_protons_without_the_program_are_refused(tmp_path):
    with pytest.raises(InputError, match="give mcsquare too"):
        recompute(tmp_path, tmp_path / "out", protons=1e6)


@pytest.mark.parametrize(
    ("name", "said"), [("monte_carlo/lung", "mm of lung"), ("monte_carlo/gap", ""), ("faults/overrides/metal", "metal")]
)
def test_beams_through_lung_or_metal_get_a_caution_that_names_the_option(shared, tmp_path, name, said):
    goals = write(tmp_path / "goals.toml", "fractions = 5")
    options = {"machine": "beam-like", "gantry": 0, "spot_spacing": 15, "dose_resolution": 6, "objectives": goals}
    case = mmu_bridge.read_case(mmu_bridge.compute_dose(shared / name, tmp_path / "case.mat", **options))
    cautions = [sentence for sentence in case.assumptions if "mcsquare" in sentence]
    assert len(cautions) == bool(said) and said in "".join(cautions)


@pytest.mark.parametrize("couch", ["not contoured", "contoured", "in the outline"])
def test_a_foam_couch_is_not_lung(tmp_path, couch):
    x, y, z = 4.0 * np.arange(-8, 9), 2.0 * np.arange(60) + 1, 4.0 * np.arange(-6, 7)
    write_ct(tmp_path, z, x=x, y=y, hu=lambda x, y, z: np.select([y < 8, y < 68, y < 108], [-1000, 0, -800], -1000))
    body = roi("Body", box(-34, 34, 8, 108 if couch == "in the outline" else 68, z), "EXTERNAL")
    foam = [roi("CouchInterior", box(-34, 34, 68, 108, z), "SUPPORT")] * (couch != "not contoured")
    write_rois(tmp_path, body, roi("PTV", box(-8, 8, 16, 28, z[5:8]), "PTV"), *foam)
    options = {"machine": "beam-like", "gantry": 180, "spot_spacing": 15, "all_matter": True}
    path = mmu_bridge.compute_dose(
        tmp_path, tmp_path / "case.mat", objectives=write(tmp_path / "goals.toml", "fractions = 5"), **options
    )
    assert "lung" not in "".join(mmu_bridge.read_case(path).assumptions)
