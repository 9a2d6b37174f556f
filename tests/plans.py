"""Cases, weights and machine files for the tests of what is written."""

import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import scipy.io
from outside_check import read_dose
from pydicom.uid import RTPlanStorage
from scipy.interpolate import RegularGridInterpolator
from synthetic import with_objectives
from warm_process import command as command

from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.spots import Beam, SpotLayout, Spots
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.goals.demands import PlacedProtocol
from mmu_bridge.model.influence import Influence
from mmu_bridge.model.patient import Patient

MACHINE = """format_version = 1
name = "Room1"
protons_per_mu = [[40, 2e6], [240, 4e6]]
min_mu = 1
"""


def as_drawn(case, index, values):
    """By SciPy, for a structure that is not small. Only the values just outside the skin are ours."""
    structure, grid = case.structures[index], case.dose_grid
    interpolate = RegularGridInterpolator(grid.axes_mm, grid.to_cube(case.computed_region.extended(values)).T)
    ends = np.array([axis[[0, -1]] for axis in grid.axes_mm]).T
    return interpolate(structure.grid.positions_mm(structure.voxels).clip(*ends))


def unprescribed(case):
    """So that arbitrary weights have neither a hot nor a cold spot."""
    return with_objectives(case, lambda _: ())


def varied_weights(case):
    """From 15 to 105 and all different, so that a spot is known by its MU. Three times the phantom's probe."""
    return 60 + 45 * np.sin(np.arange(1, case.spots.count + 1))


def write(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def save_weights(path, weights):
    scipy.io.savemat(path, {"w": np.asarray(weights)[:, None]})
    return path


def with_layout(case, **changes):
    return replace(case, spots=replace(case.spots, layout=replace(case.spots.layout, **changes)))


def with_beams(case, change):
    return with_layout(case, beams=tuple(replace(beam, **change(beam)) for beam in case.spots.layout.beams))


def edited_matfile(source, path, edit):
    variables = {name: value for name, value in scipy.io.loadmat(source).items() if not name.startswith("__")}
    edit(variables)
    scipy.io.savemat(path, variables, long_field_names=True)
    return path


def bare_case(x_mm, y_mm, energy_mev, beam=0):
    """Spots at these places that give no dose, for what concerns delivery alone."""
    x_mm, y_mm, energy_mev, beam = np.broadcast_arrays(x_mm, y_mm, energy_mev, beam)
    count = x_mm.size
    beams = tuple(Beam(90.0 * i, 0.0, (0.0, 0.0, 0.0), 2000.0) for i in range(beam.max() + 1))
    layout = SpotLayout(beams, beam, energy_mev, x_mm, y_mm, np.zeros(count), np.full(count, -1))
    influence = Influence(8, np.zeros(count + 1, dtype=int), np.zeros(0, dtype=np.int32), np.zeros(0))
    spots = Spots(np.full(count, 1e6), np.zeros(count), np.full(count, np.inf), layout)
    return Case(
        Grid([0, 1], [0, 1], [0, 1], (1, 1, 1)), Patient(()), PlacedProtocol(()), scenarios=(influence,), spots=spots
    )


def read_spots(path):
    """(beam, energy, X, Y, MU) rows, by pydicom and the standard's formula alone."""
    plan = pydicom.dcmread(path)
    metersets = {b.ReferencedBeamNumber: b.BeamMeterset for b in plan.FractionGroupSequence[0].ReferencedBeamSequence}
    return np.array(
        [
            (beam.BeamNumber, point.NominalBeamEnergy, x, y, weight * metersets[beam.BeamNumber] / final)
            for beam in plan.IonBeamSequence
            for final in [beam.FinalCumulativeMetersetWeight]
            for point in beam.IonControlPointSequence
            for (x, y), weight in zip(
                np.reshape(point.ScanSpotPositionMap, (-1, 2)), np.ravel(point.ScanSpotMetersetWeights), strict=True
            )
            if weight
        ],
        dtype=float,
    )


def validator_errors(dciodvfy, path):
    """All but the one error that clinical plans draw too: the validator wants it for every MODULATED beam."""
    lines = subprocess.run([dciodvfy, path], capture_output=True, text=True, errors="replace").stderr.splitlines()
    assert {"RTIonPlan", "RTDose", "CTImage", "RTStructureSet"} & set(lines), lines
    return [line for line in lines if "Error" in line and "<ModulatedScanModeType>" not in line]


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def regridded(source, path, columns=60, **changes):
    """As a photon system might write it: 32 bits on another grid, whose rows and columns run backwards."""
    file, dose = pydicom.dcmread(source), read_dose(source)
    x, y, z = 70.0 - 2.3 * np.arange(columns), 55.0 - 2.1 * np.arange(53), -36.0 + 3 * np.arange(25)
    centre = np.array(file.ImagePositionPatient, float) + 2 * (np.array(file.pixel_array.shape[::-1]) - 1)
    x, y, z = x + centre[0], y + centre[1], z + centre[2]
    cube = dose(np.stack(np.meshgrid(x, y, z, indexing="ij"), axis=-1)).T
    file.ReferencedRTPlanSequence[0].ReferencedSOPClassUID = RTPlanStorage
    file.update(
        {"Columns": x.size, "Rows": y.size, "NumberOfFrames": z.size, "PixelSpacing": [2.1, 2.3]}
        | {"ImagePositionPatient": [f"{own[0]:.4f}" for own in (x, y, z)], "GridFrameOffsetVector": list(z - z[0])}
        | {"ImageOrientationPatient": [-1, 0, 0, 0, -1, 0], "DoseGridScaling": 1e-6, "DoseType": "PHYSICAL"}
        | {"BitsAllocated": 32, "BitsStored": 32, "HighBit": 31, "PixelData": (1e6 * cube).astype("<u4").tobytes()}
        | changes
    )
    file.save_as(path)
    return path
