"""What a MATLAB function asks for, and our messages in its words."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mmu_bridge.matrad.matfile import read_matfile
from mmu_bridge.matrad.node import Node


def _path(node: Node) -> Path:
    text = node.text()
    return Path(text).expanduser() if text == "~" or text.startswith(("~/", "~\\")) else Path(text)


def _flag(node: Node) -> bool:
    return bool(node.number())


def _names(node: Node) -> list[str]:
    return [item.text() for item in node.items()]


# Each MATLAB name's keyword in the API, and how its value is read.
KEYWORDS: dict[str, tuple[str, Callable[[Node], Any]]] = {
    "command": ("command", Node.text),
    "folder": ("folder", _path),
    "weights": ("weights", Node.numbers),
    "minWeight": ("min_weight", Node.numbers),
    "minMU": ("min_mu", Node.numbers),
    "maxWeight": ("max_weight", Node.numbers),
    "maxMU": ("max_mu", Node.numbers),
    "objectives": ("objectives", _path),
    "machine": ("machine", _path),
    "method": ("method", Node.text),
    "effort": ("effort", Node.text),
    "seed": ("seed", lambda node: int(node.number())),
    "start": ("start", Node.numbers),
    "normalize": ("normalize", Node.text),
    "guard": ("guard", _flag),
    "rounds": ("rounds", lambda node: int(node.number())),
    "steps": ("steps", lambda node: int(node.number())),
    "momentum": ("momentum", Node.number),
    "template": ("template", _path),
    "physicalDose": ("physical_dose", _flag),
    "beamDoses": ("beam_doses", _flag),
    "withCt": ("with_ct", _flag),
    "report": ("report", _flag),
    "force": ("force", _flag),
    "resolution": ("resolution", lambda node: node.numbers().tolist()),
    "structures": ("structures", _names),
    "exclude": ("exclude", _names),
    "series": ("series", Node.text),
    "structureSet": ("structure_set", Node.text),
    "plan": ("plan", Node.text),
}
_OPTION_OF_FLAG = {keyword.replace("_", "-"): name for name, (keyword, _) in KEYWORDS.items()}
_OPTION_OF_FLAG["structure"] = "structures"


def read_request(job: Path) -> dict[str, Any]:
    """The command and its keyword arguments."""
    request = read_matfile(job / "request.mat", ("request",))["request"]
    return {KEYWORDS[name][0]: KEYWORDS[name][1](request[name]) for name in request.value}


def in_matlab_words(message: str, job: Path, paths: Sequence[Path]) -> str:
    """Without the temporary file, which the user never sees, and with options in place of flags. `paths` stay."""
    case_file = str(job / "case.mat")
    message = message.replace(f"{case_file}: ", "").replace(case_file, "the case")
    message = message.replace("--no-guard", "'guard', false")
    message = re.sub(r" \([^()]* in Python\)", "", message)
    message = message.replace("; save stf too", "; give the option 'stf'").replace(
        "needs stf", "needs the option 'stf'"
    )

    def option(flag: re.Match[str]) -> str:
        return f"'{_OPTION_OF_FLAG[flag[1]]}'" if flag[1] in _OPTION_OF_FLAG else flag[0]

    kept = [re.escape(str(path)) for path in paths if "--" in str(path)]
    return re.sub("|".join([*kept, r"(?<![^\s(])--([a-z]+(?:-[a-z]+)*)"]), option, message)
