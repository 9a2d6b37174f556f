"""The ray test: where a plan's spots go, from the file alone."""

from itertools import pairwise

import numpy as np
import pydicom
import pytest
from plans import read_spots
from scipy.spatial.transform import Rotation

# The patient's left and head in IEC table coordinates: X to the right facing the gantry, Y towards it, Z up.
LEFT_AND_HEAD = {
    "HFS": ((1, 0, 0), (0, 1, 0)),
    "HFP": ((-1, 0, 0), (0, 1, 0)),
    "FFS": ((-1, 0, 0), (0, -1, 0)),
    "FFP": ((1, 0, 0), (0, -1, 0)),
    "HFDL": ((0, 0, -1), (0, 1, 0)),
    "HFDR": ((0, 0, 1), (0, 1, 0)),
    "FFDL": ((0, 0, -1), (0, -1, 0)),
    "FFDR": ((0, 0, 1), (0, -1, 0)),
}


def distances_from_rays(plan, path):
    """For each spot in the file: from its ray by IEC 61217 to the centre of its dose in the dij."""
    file = pydicom.dcmread(path)
    left, head = map(np.array, LEFT_AND_HEAD[file.PatientSetupSequence[0].PatientPosition])
    table_to_patient = np.array([left, np.cross(head, left), head])
    segments = [
        (beam, start, end)
        for beam in file.IonBeamSequence
        for start, end in pairwise(beam.IonControlPointSequence)
        for _ in np.flatnonzero(start.ScanSpotMetersetWeights)
    ]
    distances = {}
    for (beam, start, end), (_, energy, x, y, mu) in zip(segments, read_spots(path), strict=True):
        point = beam.IonControlPointSequence[0]
        first, last = (float(own.get("GantryAngle", point.GantryAngle)) for own in (start, end))
        sign = {"CW": 1, "CC": -1, "NONE": 0}[start.get("GantryRotationDirection", "NONE")]
        gantry_to_room = Rotation.from_euler("y", first + sign * (sign * (last - first) % 360) / 2, degrees=True)
        table_to_room = Rotation.from_euler("z", float(point.PatientSupportAngle), degrees=True)
        ends = (table_to_room.inv() * gantry_to_room).apply([[0, 0, beam.VirtualSourceAxisDistances[0]], [x, y, 0]])
        source, aim = ends @ table_to_patient.T + np.array(point.IsocenterPosition, dtype=float)
        spot = int(np.abs(plan.mu - mu).argmin())
        assert energy == pytest.approx(plan.case.spots.layout.energy_mev[spot], abs=1e-4)
        voxels, dose = plan.case.scenarios[0].column(spot)
        centre = np.average(plan.case.dose_grid.positions_mm(voxels), axis=0, weights=dose**2)
        distances[spot] = np.linalg.norm(np.cross(centre - source, aim - source)) / np.linalg.norm(aim - source)
    assert sorted(distances) == np.flatnonzero(plan.weights).tolist()
    return np.array(list(distances.values()))
