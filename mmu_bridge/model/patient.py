"""Hold a patient's CT and structures, with the plan and the objectives that were stored beside them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from mmu_bridge.model.arrays import Floats
from mmu_bridge.model.biology.rbe_models import RbeModel
from mmu_bridge.model.breathing import Breathing
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.aim import Aim, Bolus, aims_of
from mmu_bridge.model.geometry.grid import Grid
from mmu_bridge.model.geometry.registration import Registration
from mmu_bridge.model.geometry.runs import Runs
from mmu_bridge.model.geometry.structure import LeftOut, Structure
from mmu_bridge.model.geometry.study import Image, Study
from mmu_bridge.model.goals.demands import PlacedProtocol
from mmu_bridge.model.machine.particle import Particle
from mmu_bridge.runtime.memo import Memo


@dataclass(frozen=True, eq=False)
class Planning:
    """These are the settings of a pln or of an ion plan. Each is None where it does not give it."""

    fractions: int | None = None
    rbe: float | None = None
    angles_deg: Floats | None = None
    """A row of gantry and couch angle for each beam."""
    isocenters_mm: Floats | None = None
    """One row for all beams, or one for each."""
    spot_spacing_mm: float | None = None
    dose_resolution_mm: list[float] | None = None
    is_version_2: bool = False
    rbe_model: RbeModel | None = None
    quantity: str = "RBExDose"
    """What is optimised under that model."""

    @property
    def aims(self) -> tuple[Aim, ...]:
        """The beams' aims, which are empty unless both the angles and the isocentres are known."""
        if self.angles_deg is None or self.isocenters_mm is None:
            return ()
        return aims_of(self.angles_deg, self.isocenters_mm)


@dataclass(frozen=True, eq=False)
class StoredPlan:
    """A stored plan is what a patient's files say of the treatment. A workspace's is read when it is used."""

    known: Planning = field(default_factory=Planning)

    def planning(self, particle: Particle) -> Planning:
        return self.known

    def protocol(self, structures: Sequence[Structure], planning: Planning) -> PlacedProtocol:
        return PlacedProtocol.blank(structures, planning.fractions or 1)


class AssumedMatter(NamedTuple):
    """This is what our own dose assumes of a contoured device or bolus, unless a protocol gives its stopping power."""

    stopping_power: float | None
    assumption: str


@dataclass(frozen=True, eq=False, repr=False)
class Patient:
    """A patient has a CT, the structures that are drawn on it, and the DICOM study that they belong to.

    It comes from `read_patient`, and cannot be changed. A case's patient has the structures as its protocol has them.
    """

    structures: tuple[Structure, ...]
    ct: Image | None = None
    """A workspace may have been saved without it."""
    study: Study = field(default_factory=Study)
    _: KW_ONLY
    path: Path = Path()
    read_in: Path = Path()
    """The working folder when it was read, from which its relative paths start."""
    files: tuple[Path, ...] = ()
    """Those of a DICOM folder that hold the CT and the structures."""
    assumptions: tuple[str, ...] = ()

    stored: StoredPlan = field(default_factory=StoredPlan)
    plan_path: Path | None = None
    """The ion plan of a DICOM folder."""
    dose_paths: tuple[Path, ...] = ()
    registration_paths: tuple[Path, ...] = ()
    dij_grid: Grid | None = None
    """The dose grid of the stored matrix that it was read with."""

    overrides: Mapping[int, float] = field(default_factory=dict)
    """Stopping powers that replace the CT's, by the structure's index."""
    materials: Mapping[int, AssumedMatter] = field(default_factory=dict)
    boli: Mapping[Bolus, int] = field(default_factory=dict)
    """Each one's index among the structures."""
    beam_boli: tuple[tuple[int, ...], ...] = ()
    """The ROI numbers that each of the ion plan's beams refers to."""
    outline: Runs | None = None
    """The body, where no structure holds it."""
    scan_diameter_mm: float | None = None
    """Of the circle that the CT was reconstructed in, if its files state it."""
    left_out: tuple[LeftOut, ...] = ()
    """The ROIs that were left out for having no voxels."""

    ct_fields: Mapping[str, Any] = field(default_factory=dict)
    """What matRad's ct holds besides the image."""
    structure_properties: Sequence[Mapping[str, Any]] = ()
    """Column 5 of the cst that the structures came from. Derived ones follow those, and have none."""

    registrations: tuple[Registration, ...] = ()
    """The patient's other CTs."""
    phase_count: int = 0
    """How many phases of a 4D CT were found beside this CT, whether they are used or not."""
    breathing: Breathing | None = None
    phase_files: tuple[Path, ...] = ()
    carried_from: Path | None = None
    """The structure set of another CT, if the structures were carried over from it."""
    planning: Planning = field(default_factory=Planning)
    """The stored plan's settings with the protocol's, once one is applied."""
    as_read: "Patient | None" = None
    """The patient before that."""
    protocol_assumptions: tuple[str, ...] = ()
    """Those of `assumptions` that no longer hold under another protocol."""
    memo: Memo = field(default_factory=Memo)

    @property
    def image(self) -> Image:
        """The CT, for the work that cannot do without one."""
        if self.ct is None:
            raise InputError(f"{self.path}: there is no 'ct'; save it too")
        return self.ct

    @property
    def roi_names(self) -> list[str]:
        """The names of its structures, and of the ROIs that were left out."""
        return [*(own.name for own in self.structures), *(own.name for own in self.left_out)]

    @property
    def read_files(self) -> tuple[Path, ...]:
        """The absolute paths of the DICOM files of the CT, the structures and the plan."""
        return tuple(self.read_in / path for path in (*self.files, *self.phase_files, self.plan_path) if path)

    def __repr__(self) -> str:
        ct = f"a CT of {self.ct.grid.description}" if self.ct else "no CT"
        return f"<Patient: {len(self.structures)} structures, {ct}, {self.study.patient_position}>"

    def __str__(self) -> str:
        from mmu_bridge.analysis.tables import table_lines

        rows = [(own.name, own.type, f"{own.volume_cc:,.1f}") for own in self.structures]
        return "\n".join([repr(self)[1:-1], *table_lines([("Structure", "Type", "cc"), *rows])])
