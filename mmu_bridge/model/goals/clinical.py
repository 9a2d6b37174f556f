"""Parse clinical goals as protocols print them: 'D95% >= 60 Gy', 'V20 < 30%', 'Dmax < 107%', 'CV15Gy[cc] >= 700'."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from mmu_bridge.model.biology.equivalent import ALPHA_BETA_RANGE_GY, Equivalent
from mmu_bridge.model.errors import InputError
from mmu_bridge.model.goals.indices import INDICES, Spread
from mmu_bridge.model.goals.metrics import FractionMetric, MeanDose, PowerMean, require_range
from mmu_bridge.model.goals.objective import Criterion, Quantity, Robustness

MOST_COURSE_GY = 300
_LEAST_BARE_PERCENT = 90
"""V20 means 20 Gy, but V95, V100 and V107 mean percent. No protocol limits the volume at this many Gy or more."""
_LEAST_BARE_VOLUME = 1
"""D95 and D2 mean percent, but D0.03 and D0.1 mostly mean cc."""

RELATION = r"=?[<>]=?|[\u2264\u2265\u2266\u2267\u2a7d\u2a7e]"
NUMBER = r"\d{1,9}(?:[.,]\d{1,17})?|\.\d{1,17}"
_DOSE_UNIT = r"c?gy(?:\(rbe\)|\[rbe\]|rbe|eq?)?|c?cge|%(?:of)?(?:rx|prescription)|%"
_VOLUME_UNIT = r"%|cc|cm3|ml"
_DOSE = rf"(?P<dose>{NUMBER})(?P<dose_unit>{_DOSE_UNIT})?"
_VOLUME = rf"(?P<volume>{NUMBER})(?P<volume_unit>{_VOLUME_UNIT})?"
_RELATION = r"(?P<relation><=?|>=?|==?)"
# TG-263 puts the unit of the limit in brackets after the figure.
_DOSE_LIMIT = rf"(?:[\[(](?P<stated_unit>{_DOSE_UNIT})[\])])?{_RELATION}{_DOSE}"
_VOLUME_LIMIT = rf"(?:[\[(](?P<stated_unit>{_VOLUME_UNIT})[\])])?{_RELATION}{_VOLUME}"
_BRACKETED = re.compile(
    rf"^(dc?|c?v)[(\[{{]((?:{NUMBER})(?:{_DOSE_UNIT}|{_VOLUME_UNIT})?|mean|median|max|min)[)\]}}]", re.ASCII
)
"""Some tables print D(0.03cc), V[20Gy] or D(mean)."""
_MINIMISE = re.compile(r"\s*minimi[sz]e\s+(.*)", re.IGNORECASE)
_EQUIVALENT = re.compile(
    rf"(?P<kind>eqd ?2|bed)(?:[_/]?(?P<ratio>{NUMBER})|\s*\((?P<bracketed>{NUMBER})\))?", re.IGNORECASE
)
"""BED10 and EQD2(3) name their alpha/beta."""
_ALPHA_BETA = re.compile(
    rf"[,;]?\s*(\()?\s*(?:a|alpha|\u03b1)\s*/\s*(?:b|beta|\u03b2)\s*[=:]?\s*({NUMBER})\s*(?:gy)?\s*(?(1)\))",
    re.IGNORECASE,
)
_NTCP_LIMIT = re.compile(rf"(.*?)\s*(\[%\])?\s*(<=?|[\u2264\u2266\u2a7d])\s*({NUMBER})\s*(?(2)%?|%)")
_NTCP = re.compile(r"ntcp(?:\s*\((.+)\)|\s*\[(.+)\]|[\s_]+([^<>=]+))?", re.IGNORECASE)
_INDEX = re.compile(rf"(?P<name>.+?)(?:,?(?:at|@)(?P<level>{NUMBER})%)?{_RELATION}(?P<limit>{NUMBER})", re.ASCII)
_INDEX_NAMES = {re.sub(r"\W", "", name.lower()): name for name in INDICES} | {
    "ci": "CI(RTOG)",
    "rtogci": "CI(RTOG)",
    "pitv": "CI(RTOG)",
    "r100": "CI(RTOG)",
    "paddickci": "CI(Paddick)",
    "pci": "CI(Paddick)",
    "cn": "CI(Paddick)",
    "gipaddick": "GI",
    "mdpd": "HI(RTOG)",
}
_SYMBOLS = str.maketrans(
    {**dict.fromkeys("\u2264\u2266\u2a7d", "<="), **dict.fromkeys("\u2265\u2267\u2a7e", ">="), "\u2212": "-", "_": ""}
)
_EXAMPLES = "'D95% >= 60 Gy', 'V20Gy < 30%', 'Dmax < 107%', 'Dmean[Gy] <= 26' or 'CV15Gy >= 700cc'"

Figure = Literal["dvh", "mean", "max", "min", "eud", "uniform", "metric", "ntcp", "index"]
Relation = Literal["<=", ">=", "="]
_RELATIONS: dict[str, Relation] = {"<": "<=", ">": ">=", "=": "="}
_FORMS: tuple[tuple[str, Figure, tuple[Relation, ...]], ...] = (
    (rf"d(?P<cold>c)?{_VOLUME}{_DOSE_LIMIT}", "dvh", ("<=", ">=")),
    (rf"(?P<cold>c)?(?P<names_volume>v){_DOSE}{_VOLUME_LIMIT}", "dvh", ("<=", ">=")),
    (rf"d?(?P<median>median)(?:dose)?{_DOSE_LIMIT}", "dvh", ("<=", ">=")),
    (rf"d?(?:mean|avg)(?:dose)?{_DOSE_LIMIT}", "mean", ("<=", ">=", "=")),
    (rf"d?max(?:imum)?(?:dose)?{_DOSE_LIMIT}", "max", ("<=",)),
    (rf"d?min(?:imum)?(?:dose)?{_DOSE_LIMIT}", "min", (">=",)),
    (rf"g?eud\((?:a=)?(?P<exponent>-?(?:{NUMBER}))\){_DOSE_LIMIT}", "eud", ("<=", ">=", "=")),
    (rf"d{_DOSE_LIMIT}", "uniform", ("=",)),
)


@dataclass(frozen=True)
class GoalText:
    """This is what a goal's text says. 'Dv >= d' and 'Vd >= v' say the same, so both become the figure 'dvh'."""

    figure: Figure
    relation: Relation
    """Of the dose to the limit: 'CV15Gy >= 700cc' is an upper limit."""
    course_dose_gy: float
    """Of a dose in percent, 0 until `of_prescription` gives it."""
    volume: float = 0.0
    volume_is_cc: bool = False
    exponent: float = 1.0
    dose_percent: float | None = None
    is_cold: bool = False
    """Whether the volume counts from the coldest voxel, as in CV and DC."""
    is_strict: bool = False
    names_dose: bool = field(default=True, compare=False)
    """Whether the figure is spelled as a dose, and not as a volume."""
    is_gy_assumed: bool = field(default=False, compare=False)
    """As in V20."""
    is_open: bool = False
    """Whether it has no limit, and asks for as little as can be had. Its limit then reads 0."""
    own_metric: FractionMetric | None = None
    """This is set for a user's own figure, whose limit `course_dose_gy` then holds in the figure's unit."""
    equivalent: Equivalent | None = None
    """This is set if its doses are EQD2 or BED."""
    names: tuple[str, ...] = ()
    """Its index, or the NTCP models that it adds up."""
    limit: float = 0.0
    """Of such a figure. The dose of an index is the one that it refers to."""

    @property
    def is_dose(self) -> bool:
        """Whether it says how much dose its structure should get."""
        return self.figure not in ("metric", "ntcp", "index")

    def physical_gy(self, fractions: int) -> float:
        """Return the dose for the course that a plan of so many fractions has to give to reach its dose."""
        if self.equivalent is None:
            return self.course_dose_gy
        return fractions * float(self.equivalent.physical(self.course_dose_gy / fractions))

    @property
    def metric(self) -> FractionMetric | None:
        """The metric of a figure that takes all points together, and None for one that bounds point by point."""
        if self.figure in ("mean", "eud"):
            return MeanDose() if self.figure == "mean" else PowerMean(self.exponent)
        return self.own_metric

    def of_prescription(self, course_gy: float) -> "GoalText":
        """Return a copy in which a dose in percent has become one in Gy."""
        if self.dose_percent is None:
            return self
        if not course_gy > 0:
            raise InputError("a dose in percent needs a prescription; add one under [prescription], or give it in Gy")
        return replace(self, course_dose_gy=self.dose_percent * course_gy / 100)

    def hot_percent(self, structure_cc: float) -> float:
        """Return its volume in percent from the hottest voxel. One over the structure's gives under 0 or over 100."""
        percent = self.volume and (100 * self.volume / structure_cc if self.volume_is_cc else self.volume)
        return 100 - percent if self.is_cold else percent


@dataclass(frozen=True, kw_only=True)
class RankedGoal(Criterion):
    """A ranked goal is met or missed. VWWC holds it in each voxel's worst dose, and OWC in every scenario."""

    rank: int = 1
    protocol_name: str = ""
    """What the protocol calls its structure, which may have another name in each patient."""
    percent_of_gy: float = 0.0
    """The prescription for the course that a dose in percent refers to."""
    given: GoalText | None = None
    """What it says, if that cannot be read from its text."""
    alpha_beta_gy: float = 0.0
    """Its structure's, for an EQD2 or a BED whose text names none."""
    models: tuple[str, ...] = ()
    """The names of the NTCP models that it is about, as the protocol has them."""

    def __post_init__(self) -> None:
        spelled = self.spelled
        if (spelled.equivalent or spelled.figure in ("ntcp", "index")) and (
            self.quantity is not Quantity.DOSE or self.scope.beam is not None
        ):
            raise InputError(f"'{self.text}' is about the dose of all beams; remove its quantity or beam")
        if spelled.figure == "index" and self.robustness is Robustness.VWWC:
            raise InputError(f"'{self.text}' is about a dose that one delivery gives; use the robustness OWC")
        if spelled.equivalent and not spelled.equivalent.alpha_beta_gy > 0:
            raise InputError(
                f"'{self.text}' needs an alpha/beta; add alpha_beta = 3, or whatever it is, under "
                f"[structures.{self.protocol_name}], or write {spelled.equivalent.kind}(a/b=3)"
            )
        if self.spelled.relation == "=":
            raise InputError(
                f"'{self.text}' is neither met nor missed; use <= or >=, or give the dose under [prescription]"
            )
        if self.rank < 1 or self.robustness not in (Robustness.NONE, Robustness.VWWC, Robustness.OWC):
            raise InputError("a goal needs a rank of 1 or more, and the robustness none, VWWC or OWC; correct it")
        _ = self.spelled.metric  # which checks an exponent

    @cached_property
    def spelled(self) -> GoalText:
        goal = self.given or parse_goal(self.text).of_prescription(self.percent_of_gy)
        if goal.equivalent and not goal.equivalent.alpha_beta_gy:
            return replace(goal, equivalent=replace(goal.equivalent, alpha_beta_gy=self.alpha_beta_gy))
        return goal

    @property
    def is_open(self) -> bool:
        return self.spelled.is_open

    @property
    def names_a_dose(self) -> bool:
        return self.quantity.is_dose and self.spelled.is_dose


def compacted(text: str) -> str:
    """Return a text in plain lower-case letters and signs, with no spaces."""
    if re.search(r"[\d.,]\s+[\d.,]", text):
        raise InputError(f"the goal '{text}' has a space inside a number; remove it")
    compact = "".join(unicodedata.normalize("NFKC", text).translate(_SYMBOLS).lower().split())
    return compact.replace("=<", "<=").replace("=>", ">=")


def parse_goal(text: str) -> GoalText:
    if criterion := _MINIMISE.fullmatch(text):
        return _open_goal(text, criterion[1])
    if text.strip().lower().startswith("ntcp"):
        return _ntcp_goal(text)
    if _EQUIVALENT.search(plain := unicodedata.normalize("NFKC", text)):
        return _equivalent_goal(text, plain)
    return _index_goal(text) or _dose_goal(text, text)


def _dose_goal(text: str, plain: str) -> GoalText:
    compact = _BRACKETED.sub(r"\1\2", compacted(plain))
    for pattern, figure, allowed in _FORMS:
        if match := re.fullmatch(pattern, compact, re.ASCII):
            return _goal(text, figure, allowed, {name: part for name, part in match.groupdict().items() if part})
    raise InputError(f"the goal '{text}' is not understood; write it as in {_EXAMPLES}")


def _equivalent_goal(text: str, plain: str) -> GoalText:
    """Take the words for EQD2 or BED out of a goal, and read the rest as one in Gy."""
    ratios, plain = [found[2] for found in _ALPHA_BETA.finditer(plain)], _ALPHA_BETA.sub("", plain)
    marks = list(_EQUIVALENT.finditer(plain))
    ratios += [own for found in marks if (own := found["ratio"] or found["bracketed"])]
    kinds, values = {found["kind"].lower() == "bed" for found in marks}, {number_in(text, own) for own in ratios}
    if len(kinds) > 1 or len(values) > 1:
        raise InputError(f"the goal '{text}' names two kinds of dose, or two alpha/beta; keep one")
    for value in values:
        require_range(f"alpha/beta of '{text}'", value, *ALPHA_BETA_RANGE_GY)
    try:
        goal = _dose_goal(text, re.sub(r"\(\s*\)|\[\s*\]|:", "", _EQUIVALENT.sub("", plain)))
    except InputError:  # the word may stand for the unit
        goal = _dose_goal(text, _EQUIVALENT.sub("Gy", plain))
    if goal.dose_percent is not None:
        raise InputError(
            f"the goal '{text}' has a dose in percent, but a prescription is no EQD2 or BED; give it in Gy"
        )
    return replace(goal, equivalent=Equivalent("BED" if kinds.pop() else "EQD2", max(values, default=0.0)))


def _ntcp_goal(text: str) -> GoalText:
    bounded = _NTCP_LIMIT.fullmatch(text.strip())
    terms = [_NTCP.fullmatch(own) for own in re.split(r"(?i)\s*\+\s*(?=ntcp)", bounded[1])] if bounded else []
    names = tuple(own[own.lastindex].strip() for own in terms if own and own.lastindex)
    if not (bounded and all(terms) and (len(terms) == 1 or len(names) == len(terms))):
        raise InputError(
            f"the goal '{text}' is not understood; write it as in 'NTCP(Dry) <= 20%' or "
            "'NTCP(Left) + NTCP(Right) <= 50%', with the names of [[ntcp]] tables"
        )
    return GoalText("ntcp", "<=", 0.0, is_strict=bounded[3] == "<", names=names, limit=number_in(text, bounded[4]))


def _index_goal(text: str) -> GoalText | None:
    if not (found := _INDEX.fullmatch(compacted(text))):
        return None
    written, relation = re.sub(r"\W", "", found["name"]), _RELATIONS[found["relation"][0]]
    if written == "hi" or (written == "ci" and relation != "<="):
        known = (f"{name} ({own.definition})" for name, own in INDICES.items() if name.lower().startswith(written))
        raise InputError(f"the goal '{text}' does not say which index it means; write {' or '.join(known)}")
    if (name := _INDEX_NAMES.get(written)) is None:
        return None
    index, limit, percent = INDICES[name], number_in(text, found["limit"]), number_in(text, found["level"] or "100")
    if relation != index.relation or not (limit > 0 and percent > 0) or (relation == ">=" and limit > 1):
        wanted = "<= and a number over 0" if index.relation == "<=" else ">= and a number between 0 and 1"
        raise InputError(f"the goal '{text}' cannot be optimised; {name} takes {wanted}")
    if found["level"] and not index.around:
        raise InputError(f"the goal '{text}' names an isodose, which {name} has no use for; remove it")
    goal = GoalText("index", relation, 0.0, is_strict=found["relation"] in ("<", ">"), names=(name,), limit=limit)
    return goal if isinstance(index.value, Spread) else replace(goal, dose_percent=percent)


def _open_goal(text: str, figure: str) -> GoalText:
    with suppress(InputError):
        if figure.lower().startswith("ntcp"):
            return replace(_ntcp_goal(f"{figure} <= 0%"), is_open=True)
    try:
        goal = parse_goal(f"{figure} <= 0 Gy")
    except InputError:
        raise InputError(
            f"'{text}' is not understood; minimise a dose, such as Dmean, Dmax, D0.1cc, D20% or EUD(8), or NTCP(name)"
        ) from None
    return replace(goal, is_open=True)


def _goal(text: str, figure: Figure, allowed: tuple[Relation, ...], parts: dict[str, str]) -> GoalText:
    names_dose, is_cold = "names_volume" not in parts, "cold" in parts
    dose_unit, volume_unit = _units(text, parts, "dose_unit" if names_dose else "volume_unit")
    dose = number_in(text, parts["dose"], is_large=dose_unit == "cGy")
    volume = number_in(text, parts.get("volume", "50" if "median" in parts else "0"))
    if volume > 100 and volume_unit != "cc":
        raise InputError(f"the goal '{text}' names more than 100 % of the volume; correct it")
    if dose_unit is None and dose >= _LEAST_BARE_PERCENT:
        raise InputError(f"the goal '{text}' does not say what {parts['dose']} is; put %, Gy or cGy after it")
    if volume_unit is None and "volume" in parts and 0 < volume < _LEAST_BARE_VOLUME:
        raise InputError(f"the goal '{text}' does not say what {parts['volume']} is; put cc or % after it")
    if dose_unit == "cGy" and dose <= MOST_COURSE_GY:
        dose_unit = _gray_equivalent(text, parts["dose"])

    relation = _RELATIONS[parts["relation"][0]]
    if not names_dose and relation == "=" and (volume == 0 or (volume, volume_unit) == (100, "%")):
        relation = ">=" if volume else "<="
    if relation not in allowed:
        raise InputError(f"the goal '{text}' cannot be optimised; that figure takes {' or '.join(allowed)}")
    if is_cold and not names_dose:
        relation = "<=" if relation == ">=" else ">="
    return GoalText(
        figure,
        relation,
        course_dose_gy=0.0 if dose_unit == "%" else dose / (100 if dose_unit == "cGy" else 1),
        volume=volume,
        volume_is_cc=volume_unit == "cc",
        exponent=number_in(text, parts.get("exponent", "1")),
        dose_percent=dose if dose_unit == "%" else None,
        is_cold=is_cold,
        is_strict=parts["relation"] in ("<", ">"),
        names_dose=names_dose,
        is_gy_assumed=dose_unit is None,
    )


def _gray_equivalent(text: str, dose: str) -> str:
    """Tell cobalt gray equivalent (CGyE) from centigray equivalent (cGyE), which differ only in their letter case."""
    unit = re.search(r"c\s*g\s*y\s*e", unicodedata.normalize("NFKC", text).replace("_", ""), re.IGNORECASE)
    if unit is None or (spelled := "".join(unit[0].split())) in ("cGyE", "cGye"):
        return "cGy"
    if spelled not in ("CGyE", "CGye"):
        raise InputError(
            f"the goal '{text}' is ambiguous, as {spelled} may be cobalt gray or centigray; "
            f"write '{dose} Gy' or '{dose} cGy'"
        )
    return "Gy"


def _units(text: str, parts: dict[str, str], of_limit: str) -> tuple[str | None, str | None]:
    """Return the units of the dose and the volume. Only a number in the figure's name may lack one, as in V20 and
    D95."""
    units = {name: _plain_unit(part) for name, part in parts.items() if name.endswith("_unit")}
    stated = {units[name] for name in (of_limit, "stated_unit") if name in units}
    if len(stated) != 1:
        fault = "has two units" if stated else "has no unit"
        raise InputError(f"the goal '{text}' is not understood: its limit {fault}; write it as in {_EXAMPLES}")
    units[of_limit] = stated.pop()
    return units.get("dose_unit"), units.get("volume_unit")


def _plain_unit(unit: str) -> str:
    if unit in ("cc", "cm3", "ml"):
        return "cc"
    return "%" if unit[0] == "%" else "cGy" if unit.startswith(("cgy", "ccge")) else "Gy"


def number_in(text: str, digits: str, *, is_large: bool = False) -> float:
    if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", digits) or (is_large and re.fullmatch(r"[1-9]\d?\.\d{3}", digits)):
        raise InputError(f"'{digits}' in the goal '{text}' could be a thousand times apart; write it another way")
    return float(digits.replace(",", "."))
