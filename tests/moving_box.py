"""A cube of water that moves rigidly along z, as a 4D CT, and an account of a plan's dose in it that is not ours."""

from copy import deepcopy
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import pydicom
from dicom_builder import SERIES, box, item, roi, write_ct, write_rois

PROTOCOL = """fractions = 5
[[objective]]
structure = "PTV"
goal = "D = 10 Gy"
penalty = 1000
[[objective]]
structure = "Body"
goal = "Dmax <= 5 Gy"
penalty = 10
"""


@dataclass(frozen=True)
class MovingBox:
    """The defaults are a cube of 120 mm that moves by 10 mm, with a CTV of 40 mm in a PTV of 48 x 48 x 56 mm."""

    shifts_mm: tuple[float, ...] = tuple(5 * np.sin(2 * np.pi * np.arange(10) / 10))
    half_mm: tuple[float, float, float] = (60, 60, 60)
    ptv_mm: tuple[float, float, float] = (24, 24, 28)
    ctv_mm: float = 20
    voxel_mm: float = 2.0

    @property
    def axes(self):
        rims = (8, 8, 8 + max(np.abs(self.shifts_mm)))
        counts = (int(np.ceil((half + rim) / self.voxel_mm)) for half, rim in zip(self.half_mm, rims, strict=True))
        return [self.voxel_mm * (np.arange(-count, count) + 0.5) for count in counts]

    def write_phase(self, folder, shift_mm, number, description, **attributes):
        def hu(x, y, z):
            pairs = zip(self.half_mm, (x, y, z - shift_mm), strict=True)
            return (
                1000 * np.prod([np.clip((half - abs(mm)) / self.voxel_mm + 0.5, 0, 1) for half, mm in pairs], 0) - 1000
            )

        x, y, z = self.axes
        series = {"SeriesInstanceUID": f"{SERIES}.{number}", "SeriesNumber": number, "SeriesDescription": description}
        write_ct(folder, z, x=x, y=y, hu=hu, **series | attributes)

    def write_structures(self, folder, number=1):
        def cube(x, y, z):
            return box(-x, x, -y, y, self.axes[2][np.abs(self.axes[2]) < z])

        targets = roi("PTV", cube(*self.ptv_mm), "PTV"), roi("CTV", cube(*[self.ctv_mm] * 3), "CTV")
        write_rois(folder, roi("Body", cube(*self.half_mm), "EXTERNAL"), *targets, series=f"{SERIES}.{number}")

    def write(self, folder):
        """Write a series for each phase, the structures on the first, and a protocol, whose path is returned."""
        for index, shift_mm in enumerate(self.shifts_mm):
            self.write_phase(folder / f"p{index}", shift_mm, index + 1, f"{100 * index / len(self.shifts_mm):.1f}%")
        self.write_structures(folder)
        (folder / "protocol.toml").write_text(PROTOCOL, encoding="utf-8")
        return folder / "protocol.toml"


def pulses_of(plan_path: Path, layer_switch_s=0.9, speeds_mm_per_s=(5000, 20000), mu_per_s=3000, min_spot_s=0.003):
    """Rows of beam, MeV, X, Y, MU, start and length of each painting of a spot, by `beam-like`'s timing.

    As PS3.3 C.8.8.25 has it, a control point's spots are scanned NumberOfPaintings times, each with a share of the MU.
    """
    plan, rows, now = pydicom.dcmread(plan_path), [], 0.0
    metersets = {
        own.ReferencedBeamNumber: own.BeamMeterset for own in plan.FractionGroupSequence[0].ReferencedBeamSequence
    }
    for beam in plan.IonBeamSequence:
        layers, scale = [], float(metersets[beam.BeamNumber]) / float(beam.FinalCumulativeMetersetWeight)
        for point in beam.IonControlPointSequence:
            weights, count = np.atleast_1d(point.ScanSpotMetersetWeights), int(point.NumberOfPaintings)
            spots = np.column_stack([np.reshape(point.ScanSpotPositionMap, (-1, 2)), scale * weights / count])
            if not layers or layers[-1][0] != point.NominalBeamEnergy:
                layers.append((float(point.NominalBeamEnergy), []))
            layers[-1][1].extend([*spots[weights > 0]] * count)
        for index, (energy, spots) in enumerate(layers):
            now += layer_switch_s * bool(index)
            rate = min(mu_per_s, min(mu for *_, mu in spots) / min_spot_s)
            for before, (x, y, mu) in zip([spots[0], *spots], spots, strict=False):
                now += max(abs(x - before[0]) / speeds_mm_per_s[0], abs(y - before[1]) / speeds_mm_per_s[1])
                rows.append((beam.BeamNumber, energy, x, y, mu, now, mu / rate))
                now += mu / rate
    return np.array(rows)


def mu_by_phase(pulses, period_s, start, count, steps=50):
    """Each pulse's MU in each phase, as [phase, pulse], by looking at the breath at many moments of it."""
    moments = pulses[:, 5, None] + pulses[:, 6, None] * (np.arange(steps) + 0.5) / steps
    phases = np.floor((start + moments / period_s) * count) % count
    return np.array([pulses[:, 4] * (phases == phase).mean(axis=1) for phase in range(count)])


def write_shifted_plan(plan_path, pulses, mu, shifts_mm, path):
    """Write a plan for the box at rest: each beam once for each phase, with its `mu`, moved against the shift."""
    plan, beams, entries = pydicom.dcmread(plan_path), [], []
    for (own_mu, shift_mm), original in product(zip(mu, shifts_mm, strict=True), plan.IonBeamSequence):
        beam, points, total = deepcopy(original), [], 0.0
        is_own = (pulses[:, 0] == beam.BeamNumber) & (own_mu > 0)
        for energy in np.unique(pulses[is_own, 1])[::-1]:
            is_in = is_own & (pulses[:, 1] == energy)
            places, kinds = np.unique(pulses[is_in, 2:4], axis=0, return_inverse=True)
            for weights in (np.bincount(kinds, own_mu[is_in]), np.zeros(len(places))):
                point = item() if points else beam.IonControlPointSequence[0]
                point.update(
                    item(
                        NominalBeamEnergy=energy,
                        NumberOfPaintings=1,
                        NumberOfScanSpotPositions=len(places),
                        ScanSpotPositionMap=places.ravel().tolist(),
                        ScanSpotMetersetWeights=weights.tolist(),
                        CumulativeMetersetWeight=round(total, 6),
                    )
                )
                points.append(point)
                total += weights.sum()
        if points:
            points[0].IsocenterPosition[2] = round(points[0].IsocenterPosition[2] - shift_mm, 6)
            beam.IonControlPointSequence, beam.NumberOfControlPoints = points, len(points)
            beam.BeamNumber, beam.FinalCumulativeMetersetWeight = len(beams) + 1, round(total, 6)
            beams.append(beam)
            entries.append(item(ReferencedBeamNumber=len(beams), BeamMeterset=round(total, 6)))
    plan.IonBeamSequence, group = beams, plan.FractionGroupSequence[0]
    group.ReferencedBeamSequence, group.NumberOfBeams = entries, len(beams)
    plan.save_as(path)
