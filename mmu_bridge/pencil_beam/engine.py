"""pyRadPlan's objects, taken in memory: its own export to matRad's format scrambles the voxels."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmu_bridge.model.aim import Aim
from mmu_bridge.model.arrays import Bools, Floats
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.grid import Grid
from mmu_bridge.model.influence import Influence
from mmu_bridge.model.spots import Beam, SpotLayout
from mmu_bridge.model.study import Image
from mmu_bridge.pencil_beam.medium import traced_medium
from mmu_bridge.pencil_beam.paths import account_for_paths

MACHINE = "Generic"
MAX_SPOTS = 500_000
_INSTALL = 'install it with: pip install "mmu-bridge[dose]"'


def require_engine() -> None:
    if find_spec("pyRadPlan") is None:
        raise InputError(f"computing dose needs pyRadPlan; {_INSTALL}")


def compute_influence(
    ct: Image,
    target: Bools,
    patient: Bools,
    aims: Sequence[Aim],
    dose_grid: Grid,
    *,
    spot_spacing_mm: float,
    stopping_powers: Floats | None = None,
    progress: Callable[[float], None] | None = None,
) -> tuple[SpotLayout, Influence]:
    """Cover `target` with spots and compute their dose in `patient`, outside which there is only air.

    The masks are cubes on the CT's grid. `stopping_powers` has rows of HU and relative stopping power.
    """
    with _quiet():
        try:
            import pyRadPlan
            from pyRadPlan.core import Grid as EngineGrid
            from pyRadPlan.cst import StructureSet, validate_voi
            from pyRadPlan.ct import default_hlut
            from pyRadPlan.dose.engines import ParticleHongPencilBeamEngine
            from pyRadPlan.stf.generators import StfGeneratorIMPT
        except ImportError as error:
            raise InputError(f"pyRadPlan cannot be loaded ({error}); {_INSTALL}") from None

        table = default_hlut() if stopping_powers is None else stopping_powers
        medium = traced_medium(ct, target, patient, table, dose_grid)

        class Traced(pyRadPlan.CT):  # type: ignore[misc]
            """Holds stopping power, because pyRadPlan places spots with its own table, whatever it is told."""

            def compute_wet(self, hlut: Floats) -> Any:
                return self.cube_hu

        image = Traced(cube_hu=_itk_image(medium.stopping_power, medium.grid))
        volumes = [
            validate_voi(name=kind, voi_type=kind, mask=_itk_image(mask.view(np.uint8), medium.grid), ct_image=image)
            for kind, mask in (("TARGET", medium.target), ("EXTERNAL", medium.patient))
        ]
        structures = StructureSet(vois=volumes, ct_image=image)
        plan = pyRadPlan.IonPlan(radiation_mode="protons", machine=MACHINE)
        plan.prop_stf = {
            "gantry_angles": [aim.gantry_deg for aim in aims],
            "couch_angles": [aim.couch_deg for aim in aims],
            "iso_center": np.array([aim.isocenter_mm for aim in aims]),
            "bixel_width": spot_spacing_mm,
            "console_progress": False,
        }
        generator = StfGeneratorIMPT(plan)
        beams = generator.generate(image, structures)
        layout = _layout(beams, aims)
        peaks_mm = generator.machine.peak_positions
        account_for_paths(medium, layout.beams, (float(peaks_mm.min()), float(peaks_mm.max())))

        engine = ParticleHongPencilBeamEngine(plan)
        engine.dose_grid = EngineGrid(
            resolution=dict(zip("xyz", dose_grid.spacing_mm, strict=True)),
            dimensions=dose_grid.shape[::-1],
            origin=[axis[0] for axis in dose_grid.axes_mm],
        )
        engine.calc_let = engine.console_progress = False
        engine.trace_on_dose_grid = False  # as in matRad; sampling the CT on the dose grid would miss thin bone
        if progress is not None:
            engine.add_report_observer(lambda report: _pass_on(report, progress))
        dij = engine.calc_dose_influence(image, structures, pyRadPlan.validate_stf(beams))
    return layout, _influence(dij.physical_dose.flat[0], dose_grid)


@contextmanager
def _quiet() -> Iterator[None]:
    """pyRadPlan warns of absent GPUs and of rays that are parallel to an axis."""
    logger = logging.getLogger("pyRadPlan")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def _itk_image(cube: NDArray[Any], grid: Grid) -> Any:
    import SimpleITK

    image = SimpleITK.GetImageFromArray(cube)
    image.SetOrigin([float(axis[0]) for axis in grid.axes_mm])
    image.SetSpacing(grid.spacing_mm)
    return image


def _pass_on(report: Any, progress: Callable[[float], None]) -> None:
    levels = getattr(report, "levels", [])
    if len(levels) == 2:
        beams, rays = levels
        progress((beams.current + rays.fraction) / beams.total)


def _layout(beams: Sequence[dict[str, Any]], aims: Sequence[Aim]) -> SpotLayout:
    rows = []
    for index, beam in enumerate(beams):
        if not beam["rays"]:
            raise InputError(
                f"beam {index + 1} gets no spots: the target is too shallow, too deep or too thin for the "
                "machine's energies from that direction; choose another angle"
            )
        rows += [
            (index, spot.energy, ray.ray_pos_bev[0], ray.ray_pos_bev[2], spot.focus_ix)
            for ray in beam["rays"]
            for spot in ray.beamlets
        ]
    if len(rows) > MAX_SPOTS:
        raise InputError(f"{len(rows):,} spots exceed the limit of {MAX_SPOTS:,}; use a wider spacing or fewer beams")
    placed = tuple(
        Beam(aim.gantry_deg, aim.couch_deg, aim.isocenter_mm, float(beam["sad"]))
        for aim, beam in zip(aims, beams, strict=True)
    )
    beam_of_spot, energy_mev, x_mm, y_mm, focus = np.array(rows).T
    return SpotLayout(placed, beam_of_spot, energy_mev, x_mm, y_mm, focus, np.full(len(rows), -1), (), MACHINE)


def _influence(matrix: Any, grid: Grid) -> Influence:
    """pyRadPlan numbers voxels as they lie in a [z, y, x] cube. The matrix is reordered in place."""
    our_number = grid.to_cube(np.arange(grid.size, dtype=np.int32)).reshape(-1)
    for start, end in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
        voxels = our_number[matrix.indices[start:end]]
        order = np.argsort(voxels)
        matrix.indices[start:end], matrix.data[start:end] = voxels[order], matrix.data[start:end][order]
    return Influence(grid.size, matrix.indptr, matrix.indices, matrix.data)
