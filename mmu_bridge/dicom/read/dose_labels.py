"""Work out what the name of a matRad cube, or the free text of an RT Dose, says about the numbers."""

import re
from typing import NamedTuple

from mmu_bridge.model.errors import InputError

SUM_COMMENT = "This plan plus earlier dose"
"""This opens the DoseComment of our own dose_sum.dcm."""
ON_ANOTHER_CT = "On another CT"
"""This opens the SeriesDescription of our dose of a plan on a CT that is not the plan's."""
_CUBE = re.compile(
    r"(physicalDose|RBExDose|RBExD|LETd?|BED|RBE|alpha|beta|effect|alphaDoseCube|SqrtBetaDoseCube)(_\w+|Exp\w*|Var\w*)?"
)
_DOSES = ("physicalDose", "RBExDose", "RBExD")
_STATISTIC = re.compile(r"std|var|diff|error|worst|(?<![a-z])(vw)?(min|max)|scen_?\d|^exp", re.IGNORECASE)
_REMEDY = "give the plan's nominal dose in Gy"

# Descriptions often hold a plan's name, such as 'PROSTATE BED' or 'LET optimised', so only some texts are certain.
_OTHER_QUANTITIES = {
    "a map of LET": (r"keV ?/ ?.?m|^(dose.averaged )?d?LET[dt]?( ?x ?dose| map| distribution)?$", r"d?LET[dt]?"),
    "a BED or an equivalent dose": (
        r"EQD.?2|^BED[\d. ]*(dose|sum)?$|BED\W*(a/b|alpha)|biologically e\w+ dose|(?<![\d.])2.?Gy.?equiv"
        r"|equivalent dose in 2",
        r"BED\d*|NTD|(?i:equivalent|isoeffective)",
    ),
    "a worst case or a spread over error scenarios": (
        r"voxel.?wise.?(min|max|worst)|vw.?(min|max)|standard dev|^(std|variance|uncertainty)$|^worst.case( dose)?$",
        r"(?i:worst.case|scenario|perturbed|uncertainty|std)",
    ),
    "one breathing phase, or one fraction's interplay": (r"(?!)", r"Breathing phase|Dynamic dose"),
    "a difference between doses": (r"^(dose )?diff(erence)?$|dose difference|difference dose", r"(?i:diff|difference)"),
    "a dose rate": (
        r"^dose.?rate\W*(map|c?Gy ?/ ?(s|sec|min|h)\W*)?$|^c?Gy ?/ ?(s|sec|min|h)$",
        r"(?i:dose.?rate|c?Gy ?/ ?(s|sec|min|h)|D?ADR)",
    ),
    "a gamma index": (r"gamma.?(index|map|analysis)|^gamma\W*(\d.*mm\W*)?$", r"(?i:gamma(?!.?(knife|plan)))"),
}
"""For each, the texts that prove it and the words that suggest it."""
# With a number before it, as in '2 Gy/fx', a unit only names the plan's prescription.
_ONE_FRACTION = re.compile(
    r"(?<!gy)(?<!gy )(per.(fraction|fx)|fraction(al)?.dose)|(?<![\dc])(?<!\d )c?gy ?(/|per) ?(fx|fr)"
    r"|dose ?/ ?(fx|fr)|^(1|one|single).(fraction|fx)$",
    re.IGNORECASE,
)


class CubeName(NamedTuple):
    """This is the name of a field of matRad's resultGUI, such as RBExDose_beam2."""

    quantity: str
    suffix: str

    @classmethod
    def of(cls, name: str) -> "CubeName | None":
        found = _CUBE.fullmatch(name)
        return cls(found[1], found[2] or "") if found else None

    @property
    def is_dose(self) -> bool:
        """Whether it is a nominal dose, and not another quantity, an error scenario or a statistic."""
        return self.quantity in _DOSES and not _STATISTIC.search(self.suffix)

    @property
    def is_physical(self) -> bool:
        return self.quantity == _DOSES[0]

    @property
    def beam(self) -> int | None:
        found = re.search(r"_beam(\d+)", self.suffix)
        return int(found[1]) if found else None

    def require_dose(self) -> None:
        if not self.is_dose:
            what = "an error scenario or a statistic of matRad's" if self.quantity in _DOSES else "matRad's"
            raise InputError(f"it holds {what} {self.quantity}; give its physicalDose or RBExDose")


def doubts_from_texts(*texts: str) -> list[str]:
    """Refuse an RT Dose whose texts prove that it is no dose, and return what they only suggest.

    The texts are never quoted, as they can hold a patient's name.
    """
    doubts = []
    for what, (proof, hint) in _OTHER_QUANTITIES.items():
        if any(re.search(proof, text, re.IGNORECASE) for text in texts):
            raise InputError(f"by its DoseComment or SeriesDescription it is {what}; {_REMEDY}")
        if any(re.search(rf"(?<![A-Za-z])({hint})(?![A-Za-z])", text) for text in texts):
            doubts.append(f"is taken for a plain dose, although its description could mean {what}")
    return doubts


def speaks_of_one_fraction(*texts: str) -> bool:
    return any(_ONE_FRACTION.search(text) for text in texts)
