"""Arguments and options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mmu_bridge.model.errors import InputError
from mmu_bridge.model.options import Effort

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_LIMIT = "A number, or a .mat file whose variable g holds one value per energy layer or per spot."

CaseFiles = Annotated[
    list[Path], Argument(metavar="CASE.mat...", help="dij, cst, pln, stf and ct, in one file or several.")
]
Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
Force = Annotated[bool, Option("--force", help="Replace earlier results.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]
Objectives = Annotated[Path | None, Option(metavar="FILE.toml", help="Objectives that replace those in cst.")]
Dicom = Annotated[Path | None, Option(metavar="DIR", help="Take the CT and the structures from this DICOM folder.")]
Series = Annotated[str | None, Option(metavar="ID", help="The CT series, where the DICOM folder holds several.")]
StructureSet = Annotated[str | None, Option(metavar="ID", help="The RTSTRUCT, where the DICOM folder holds several.")]
Machine = Annotated[
    Path | None,
    Option(metavar="FILE.toml", help="The machine's MU, limits and devices; or an example: varian-like, iba-like."),
]
Template = Annotated[
    Path | None, Option(metavar="PLAN.dcm", help="Take the machine's identity and devices from this ion plan.")
]
PhysicalDose = Annotated[bool, Option("--physical-dose", help="Leave the RBE out of dose.dcm.")]
BeamDoses = Annotated[bool, Option("--beam-doses", help="Also write an RT Dose for each beam.")]
WithCt = Annotated[bool, Option("--with-ct", help="Also write the CT and the structures as DICOM, for a phantom.")]
NoReport = Annotated[bool, Option("--no-report", help="Do not write report.html.")]
NoGuard = Annotated[bool, Option("--no-guard", help="Give the pure optimum, with no ceiling at 110 % of the dose.")]
SolveEffort = Annotated[Effort, Option(case_sensitive=False, help="More time gives a better plan.")]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same plan.")]
MinWeight = Annotated[str | None, Option(metavar="G", help=f"The minimum in 1e6 protons per fraction. {_LIMIT}")]
MinMu = Annotated[str | None, Option(metavar="MU", help="The minimum in MU instead.")]
MaxWeight = Annotated[str | None, Option(metavar="G", help="The maximum, given like the minimum.")]
MaxMu = Annotated[str | None, Option(metavar="MU", help="The maximum in MU instead.")]


def parse_limits(**given: str | None) -> "dict[str, ArrayLike]":
    """The limit options that were given, as keyword arguments of the API."""
    return {name: _parse_limit(name, text) for name, text in given.items() if text is not None}


def _parse_limit(name: str, text: str) -> "ArrayLike":
    if text.lower().endswith(".mat"):
        from mmu_bridge.matrad.weights import read_limit

        return read_limit(Path(text))
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"--{name.replace('_', '-')} is '{text}'; give one number with a decimal point, or a .mat file"
        ) from None
