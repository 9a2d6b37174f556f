"""A study of the six real patients on two workers, of which one is killed; and five limits of one goal.

    python benchmarks/cohort.py FOLDER [study] [limits]

It writes the patients into FOLDER as DICOM where they are missing, and exits with 1 if a target is missed.
"""

import csv
import logging
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pydicom
import scipy.io
from cases import REFERENCE, print_heading, print_row
from distributed import LocalCluster
from patients import MACHINE, PROTOCOL

import mmu_bridge

SPELLINGS = {
    247: {},
    251: {"LeftParotid": "Parotid_L", "RightParotid": "Parotid_R", "SpinalCord": "Spinal Cord", "PTV70": "PTV_70"},
    260: {"LeftParotid": "LEFT PAROTID", "RightParotid": "RIGHT PAROTID", "Brainstem": "brain_stem"},
    265: {"SpinalCord": "Myelon", "Esophagus": "Oesophagus", "PTV70": "ptv 70"},
    276: {"LeftParotid": "Parotis li", "RightParotid": "Parotis re", "PTV70": "PTV_high"},
    283: {"SpinalCord": "Cord", "LeftParotid": "Parotid_L", "RightParotid": "Parotid_R", "PTV56": "PTV-56"},
}
USUAL_NAMES = {
    "LeftParotid": ["Parotid_L"],
    "RightParotid": ["Parotid_R"],
    "SpinalCord": ["Cord", "Myelon"],
    "Esophagus": ["Oesophagus"],
}
"""The protocol knows these. Patient 276 has their own in the table."""
OWN_NAMES = ("LeftParotid", "RightParotid", "PTV70")
NTCP = """
[[ntcp]]
name = "Parotid {}"
model = "lkb"
structure = "{}Parotid"
td50 = 39.9
m = 0.4
n = 1
"""
VARIED, MOST_TIMES = "LeftParotid Dmean=18,22,26,30,34", 2.5
COMMAND = (sys.executable, "-m", "mmu_bridge")


def write_patient(number: int, folder: Path) -> None:
    """Write a CT, its structures under other names, and the photon dose."""
    source, scratch = REFERENCE / f"anatomy/hn_{number}.mat", folder.with_name("scratch")
    case = mmu_bridge.prepare(
        source, gantry=[0], spot_spacing=30, dose_resolution=8, machine=MACHINE, objectives=PROTOCOL
    )
    plan = mmu_bridge.evaluate(case, np.full(case.spots.count, 1000.0))
    mmu_bridge.write_results(plan, scratch, with_ct=True, report=False, force=True)
    shutil.copytree(scratch / "case_ct", folder)
    structures = pydicom.dcmread(scratch / "case_structures.dcm")
    for roi in structures.StructureSetROISequence:
        roi.ROIName = SPELLINGS[number].get(roi.ROIName, roi.ROIName)
    structures.save_as(folder / "structures.dcm")
    gy = scipy.io.loadmat(source.with_name(f"photons_{number}.mat"))["dose"].transpose(2, 0, 1)
    slices = sorted(map(pydicom.dcmread, (scratch / "case_ct").iterdir()), key=lambda own: own.ImagePositionPatient[2])
    dose, heights = pydicom.dcmread(scratch / "dose.dcm"), np.array([own.ImagePositionPatient[2] for own in slices])
    for name in ("Rows", "Columns", "PixelSpacing", "ImagePositionPatient"):
        dose[name] = slices[0][name]
    dose.NumberOfFrames, dose.GridFrameOffsetVector = len(gy), [f"{own:.4f}" for own in heights - heights[0]]
    dose.DoseGridScaling, dose.PixelData = 0.002, np.round(500 * gy).astype("<u2").tobytes()
    dose.update({"BitsAllocated": 16, "BitsStored": 16, "HighBit": 15, "DoseType": "PHYSICAL"})
    dose.save_as(folder / "photons.dcm")
    shutil.rmtree(scratch)


def write_cohort(folder: Path) -> list[str | Path]:
    """Write what is missing, and return the options that all commands share."""
    lines = [",".join(["patient", "compare photons", *(f"name {name}" for name in OWN_NAMES)])]
    for number, names in SPELLINGS.items():
        if not (folder / f"hn_{number}").exists():
            write_patient(number, folder / f"hn_{number}")
        own = [names[name] for name in OWN_NAMES] if number == 276 else []
        lines.append(",".join([f"hn_{number}", f"hn_{number}/photons.dcm", *own]))
    (folder / "patients.csv").write_text("\n".join(lines), encoding="utf-8")
    tables = [f"\n[structures.{name}]\nnames = {names}\n" for name, names in USUAL_NAMES.items()]
    tables += [NTCP.format(side.lower(), side) for side in ("Left", "Right")]
    (folder / "protocol.toml").write_text(PROTOCOL.read_text(encoding="utf-8") + "".join(tables), encoding="utf-8")
    return ["--machine", MACHINE, "--objectives", folder / "protocol.toml", "--gantry", "60,180,300"]


def rows_in(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def study(folder: Path, options: list[str | Path]) -> bool:
    """Kill a worker ten seconds after two patients are done, when both workers are in the middle of the next."""
    shutil.rmtree(out := folder / "study", ignore_errors=True)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        line = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--host", "127.0.0.1"]
        line += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--local-directory", str(folder / "dask")]
        workers, started = [subprocess.Popen(line, stderr=subprocess.DEVNULL) for _ in range(2)], time.perf_counter()
        own = ["--patients", folder / "patients.csv", "--scheduler", cluster.scheduler_address, "--out", out]
        sweep = subprocess.Popen([*COMMAND, "sweep", *options, *own], stdout=sys.stderr)
        try:
            while len(list(out.glob("runs/*/comparison/inputs.json"))) < 2 and sweep.poll() is None:
                time.sleep(0.2)
            time.sleep(10)
            workers[0].kill()
            killed_s, were_done = time.perf_counter() - started, len(list(out.glob("runs/*/*/plan.dcm")))
            sweep.wait()
        finally:
            for process in (*workers, sweep):
                process.kill()
                process.wait()
    rows, doses = rows_in(out / "sweep.csv"), rows_in(out / "cohort.csv")
    shown = ["PTV70 D99% [Gy]", "SpinalCord D0.1cc [Gy]", "LeftParotid Dmean [Gy]", "NTCP(Parotid left) [%]"]
    print_heading("Photons, then protons", "Patient", *shown)
    for photons, protons in zip(doses[::2], doses[1::2], strict=True):
        print_row(photons["case"], *(f"{float(photons[name]):.1f}, {float(protons[name]):.1f}" for name in shown))
    seconds = time.perf_counter() - started
    print(f"\nIt took {seconds:.0f} s. A worker was killed after {killed_s:.0f} s, with {were_done} plans done.")
    unfound = [(row["case"], row["name"]) for row in rows_in(out / "structures.csv") if not row["structure"]]
    are_found = not any(name in SPELLINGS[int(case[3:])] for case, name in unfound)
    return are_found and were_done < 6 and sum(bool(row["ion_plan"] and row["comparison"]) for row in rows) == 6


def limits(folder: Path, options: list[str | Path]) -> bool:
    def seconds(command: str, *own: str) -> np.ndarray:
        """Return a command's time by the clock, and its processor time."""
        shutil.rmtree(folder / command, ignore_errors=True)  # or a sweep would only list its saved runs
        started = os.times()
        line = [*COMMAND, command, folder / "hn_265", *options, *own, "--out", folder / command]
        subprocess.run(line, stdout=sys.stderr, check=False)
        _, _, user, system, elapsed = np.subtract(os.times(), started)
        return np.array([elapsed, user + system])

    one, five = seconds("plan"), seconds("sweep", "--vary", VARIED)
    doses = rows_in(folder / "sweep/cohort.csv")
    shown = ["varied_limit", "LeftParotid Dmean [Gy]", "RightParotid Dmean [Gy]", "PTV70 D99% [Gy]", "PTV56 D99% [Gy]"]
    print_heading(VARIED, *shown)
    for row in doses:
        print_row(*(float(row[name]) for name in shown))
    for kind, alone, together in zip(("By the clock", "In processor time"), one, five, strict=True):
        print(f"\n{kind}, one plan takes {alone:.1f} s, five {together:.1f} s, or {together / alone:.2f} times that.")
    return bool(five[0] <= MOST_TIMES * one[0])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    (root := Path(sys.argv[1]).absolute()).mkdir(exist_ok=True)
    shared = write_cohort(root)
    parts = [part for part in (study, limits) if part.__name__ in (sys.argv[2:] or [part.__name__])]
    sys.exit(0 if all([part(root, shared) for part in parts]) else 1)  # noqa: C419 (each part is to run)
