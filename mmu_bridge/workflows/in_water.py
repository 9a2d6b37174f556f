"""Compute each beam of a plan in a water phantom at gantry 0, for the measurement before treatment."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydicom.dataset import Dataset

from mmu_bridge.dicom.read.parsing import items, number
from mmu_bridge.dicom.read.plan_geometry import setup_of
from mmu_bridge.dicom.write.instance import save, with_uids
from mmu_bridge.dicom.write.rt_dose import as_plane, as_session, build_dose
from mmu_bridge.dose import DoseEngine, MonteCarlo
from mmu_bridge.dose.engine import Progress
from mmu_bridge.dose.medium import Body
from mmu_bridge.dose.source import Source
from mmu_bridge.dose.workers import Workers
from mmu_bridge.intake.boli import without_boli
from mmu_bridge.intake.clinical_plan import check_spots
from mmu_bridge.intake.grid_size import require_affordable, voxel_size
from mmu_bridge.intake.medium import source_of
from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.delivery.delivery import Delivery
from mmu_bridge.model.delivery.spots import SpotLayout
from mmu_bridge.model.errors import InputError, located
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.iec import spot_sign
from mmu_bridge.model.geometry.study import Study
from mmu_bridge.model.monte_carlo import MonteCarloRun
from mmu_bridge.model.patient import Patient
from mmu_bridge.model.scenarios import ErrorScenarios
from mmu_bridge.model.version import VERSION
from mmu_bridge.options.anatomy import ImportOptions, RecomputeOptions, RescanOptions
from mmu_bridge.results.folder import write_json

FORMAT_VERSION = 1
_VOXEL_MM = (2.0, 1.0, 2.0)
"""Finer along the beam, where a plane may cut a distal edge."""
_BESIDE_MM, _BEHIND_MM = 40.0, 15.0
"""The water goes on so far around the spots and behind the deepest peak."""
_ENTRANCE_MM = 20.0
_HIGH_SHARE = 0.8


@dataclass(frozen=True, eq=False, repr=False)
class InWater:
    """This holds each beam's physical dose for one fraction, in a head-first supine tank with the isocentre at 0."""

    delivery: Delivery
    study: Study
    grid: Grid
    surface_mm: float
    doses: dict[int, Floats]
    """By the beam's number, as [z, y, x] cubes."""
    depths_mm: dict[int, list[float]]
    run: MonteCarloRun | None

    def plane(self, beam: int, depth_mm: float) -> Floats:
        """Return the dose at a depth, by [IEC Y, IEC X]."""
        grid = self.grid
        at = replace(grid, y_mm=np.clip([self.surface_mm + depth_mm], grid.y_mm[0], grid.y_mm[-1]))
        return grid.sample_linear(self.doses[beam], at)[:, 0]


def require_plain_request(import_options: ImportOptions, errors: ErrorScenarios) -> None:
    asked = {
        "objectives": import_options.objectives,
        "setup_error": errors.setup_mm,
        "range_error": errors.range_percent,
    }
    if name := next((name for name, value in asked.items() if value), None):
        raise InputError("the dose in water is neither judged nor given under errors; leave this out", option=name)


def doses_in_water(
    patient: Patient,
    delivery: Delivery,
    plan: Dataset,
    options: RecomputeOptions,
    rescan_options: RescanOptions,
    make_engine: Callable[[Source, Body, SpotLayout, Workers], DoseEngine],
    workers: Workers,
    progress: Progress,
) -> InWater:
    """Compute the beams. The isocentre is on the surface, unless a shift moves the tank."""
    delivery, surface_mm = _at_gantry_0(delivery, plan, patient.study.patient_position), rescan_options.shift_mm[1]
    assert delivery.machine is not None
    layout, source = delivery.layout, source_of(delivery.machine, None)
    with located(patient.plan_path):
        check_spots(delivery, source, delivery.machine)
    _require_clear_shifters(layout, surface_mm)
    steps_mm = _VOXEL_MM if options.dose_resolution is None else voxel_size(options.dose_resolution, "dose_resolution")
    taken_mm = np.array([*(own.water_thickness_mm for own in layout.shifters), 0.0])[layout.shifter]
    deepest_mm = max([float((source.range_mm(layout.energy_mev) - taken_mm).max()), 0.0, *rescan_options.depths_mm])
    grid = require_affordable(_tank(layout, steps_mm, surface_mm, deepest_mm + _BEHIND_MM))
    water = np.ones(grid.shape, np.float32)
    engine = make_engine(
        source, Body(grid, water, water > 0, grid, np.arange(grid.size, dtype=np.int32)), layout, workers
    )
    numbers, run = list(dict.fromkeys(delivery.numbers)), None
    if isinstance(engine, MonteCarlo):
        simulated = engine.simulate(delivery.weights, progress=progress)
        parts, run = simulated.group_doses(), simulated.run
    else:
        parts = engine.beam_doses(delivery.weights, progress=progress)
    doses = {own: grid.to_cube(dose) for own, dose in zip(numbers, parts, strict=True)}
    depths = {own: rescan_options.depths_mm or _usual_depths_mm(cube, grid, surface_mm) for own, cube in doses.items()}
    study = with_uids(replace(patient.study, frame_of_reference_uid="", patient_position="HFS"))
    return InWater(delivery, study, grid, surface_mm, doses, depths, run)


def _at_gantry_0(delivery: Delivery, plan: Dataset, ct_position: str) -> Delivery:
    """Point each beam down, with its spots as the machine has them. All directions of an arc become one."""
    layout, numbers = without_boli(delivery).layout, list(dict.fromkeys(delivery.numbers))
    beams = {int(number(own, "BeamNumber")): own for own in items(plan, "IonBeamSequence")}
    signs = np.array([spot_sign(setup_of(plan, beams[own], ct_position)[1]) for own in delivery.numbers])[layout.beam]
    firsts = [delivery.numbers.index(own) for own in numbers]
    down = replace(
        layout,
        beams=tuple(
            replace(layout.beams[i], gantry_deg=0.0, couch_deg=0.0, isocenter_mm=(0.0, 0.0, 0.0)) for i in firsts
        ),
        beam=np.array([numbers.index(own) for own in delivery.numbers])[layout.beam],
        x_mm=signs * layout.x_mm,
        y_mm=signs * layout.y_mm,
        stated=replace(delivery.stated, numbers=tuple(numbers), names=tuple(delivery.stated.names[i] for i in firsts)),
    )
    return replace(delivery, layout=down)


def _require_clear_shifters(layout: SpotLayout, surface_mm: float) -> None:
    for index, device in {*zip(layout.beam.tolist(), layout.shifter.tolist(), strict=True)}:
        if device >= 0 and (gap_mm := _air_gap_mm(layout, index, device, surface_mm)) < 0:
            raise InputError(
                f"the range shifter of beam {layout.beam_numbers[index]} would be {-gap_mm:.0f} mm under water; "
                "lower the tank",
                option="shift",
            )


def _air_gap_mm(layout: SpotLayout, beam: int, shifter: int, surface_mm: float) -> float:
    return layout.beams[beam].source_distance_mm - layout.shifters[shifter].source_distance_mm + surface_mm


def _tank(layout: SpotLayout, steps_mm: tuple[float, float, float], surface_mm: float, depth_mm: float) -> Grid:
    """Return the water's voxels, of which one column lies on the central axis."""
    spread = 1 + max(surface_mm + depth_mm, 0) / min(min(beam.source_distances_mm) for beam in layout.beams)
    x, z = (
        step
        * np.arange(
            np.floor((spread * min(own.min(), 0) - _BESIDE_MM) / step),
            (spread * max(own.max(), 0) + _BESIDE_MM) / step + 1,
        )
        for own, step in ((layout.x_mm, steps_mm[0]), (layout.y_mm, steps_mm[2]))
    )
    return Grid(x, surface_mm + steps_mm[1] * (np.arange(np.ceil(depth_mm / steps_mm[1]) + 1) + 0.5), z, steps_mm)


def _usual_depths_mm(cube: Floats, grid: Grid, surface_mm: float) -> list[float]:
    """Return a depth in the entrance, and the one that halves the high dose."""
    middle_mm = float(np.round(np.median(grid.y_mm[np.nonzero(cube >= _HIGH_SHARE * cube.max())[1]]) - surface_mm))
    return sorted({min(_ENTRANCE_MM, max(middle_mm, 1.0)), max(middle_mm, 1.0)})


def write_water_results(
    found: InWater, plan: Dataset, assumed: Sequence[str], folder: Path, title: str, *, with_report: bool
) -> dict[str, Any]:
    """Write the RT Doses, the summary and the report into a folder, and return the summary."""
    delivery, grid, layout, rows = found.delivery, found.grid, found.delivery.layout, []
    assert delivery.machine is not None
    plan.SeriesDescription = f"In water at gantry 0{', Monte Carlo' * bool(found.run)}, {delivery.machine.name}"
    groups = {own: next(n for n, group in delivery.groups.items() if own in group.factors) for own in found.doses}

    def rt_dose(cube: Floats, beam: int | None, group: int) -> Dataset:
        return as_session(
            build_dose(grid.to_flat(cube), grid, found.study, plan, rbe=1, beam_number=beam, group_number=group)
        )

    for name in ("beam_doses", "planes"):
        (folder / name).mkdir()
    for index, (beam, cube) in enumerate(found.doses.items()):
        save(rt_dose(cube, beam, groups[beam]), folder / "beam_doses" / f"beam_{beam}.dcm")
        planes = []
        for depth_mm in found.depths_mm[beam]:
            values, name = found.plane(beam, depth_mm), f"planes/beam_{beam}_depth_{depth_mm:g}mm.dcm"
            file = as_plane(rt_dose(cube, beam, groups[beam]), values, grid, found.surface_mm + depth_mm)
            file.SeriesDescription = f"Beam {beam} at {depth_mm:g} mm of water"
            save(file, folder / name)
            central = values[np.abs(grid.z_mm).argmin(), np.abs(grid.x_mm).argmin()]
            planes.append(
                {"depth_mm": depth_mm, "file": name, "max_gy": float(values.max()), "central_gy": float(central)}
            )
        shifters = set(layout.shifter[layout.beam == index].tolist()) - {-1}
        rows.append(
            {
                "number": beam,
                "mu": float(delivery.mu[layout.beam == index].sum()),
                "air_gap_mm": min(
                    (_air_gap_mm(layout, index, own, found.surface_mm) for own in shifters), default=None
                ),
                "max_dose_gy": float(cube.max()),
                "planes": planes,
            }
        )
    first = min(delivery.groups)
    factors = delivery.groups[first].factors
    total = sum((factors.get(beam, 0) * cube for beam, cube in found.doses.items()), np.zeros(grid.shape))
    save(rt_dose(total, None, first), folder / "dose.dcm")
    summary = {
        "format_version": FORMAT_VERSION,
        "software_version": VERSION,
        "phantom": "water",
        "cautions": [
            *(f"ASSUMED: {own}" for own in dict.fromkeys(assumed)),
            *(found.run.cautions if found.run else ()),
        ],
        "machine": delivery.machine.name,
        "fractions": 1,
        "rbe": 1.0,
        "isocenter_depth_mm": 0.0 - found.surface_mm,
        "beams": rows,
        "monte_carlo": found.run and found.run.figures(),
    }
    write_json(summary, folder / "summary.json")
    if with_report:
        from mmu_bridge.analysis.water_page import write_water_page

        planes_of = {(beam, mm): found.plane(beam, mm) for beam, own in found.depths_mm.items() for mm in own}
        write_water_page(summary, grid, found.doses, planes_of, title, folder / "report.html")
    return summary
