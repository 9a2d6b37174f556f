"""Make short names that tell files and plans apart."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from mmu_bridge.model.errors import InputError
from mmu_bridge.model.geometry.study import Study
from mmu_bridge.model.plan import Plan
from mmu_bridge.options.spec import PathLike


def label_files(files: Sequence[PathLike], separator: str) -> dict[Path, str]:
    """Label each file once, by its name without the suffix after as many of its folders as it takes."""
    given = {Path(os.path.normpath(Path(file).absolute())): Path(file) for file in files}
    depth = dict.fromkeys(given, 1)
    stems = {path: path.name if os.path.isdir(path) else path.stem for path in given}  # noqa: PTH112 (pathlib can raise)
    while True:
        labels = {path: separator.join([*path.parent.parts[1:], stems[path]][-depth[path] :]) for path in given}
        counts = Counter(label.casefold() for label in labels.values())
        alike = [path for path in given if counts[labels[path].casefold()] > 1]
        if not alike:
            return {given[path]: label for path, label in labels.items()}
        if all(depth[path] >= len(path.parts) for path in alike):
            raise InputError(f"{given[alike[0]]} and another file have the same name; rename one")
        depth |= {path: depth[path] + 1 for path in alike}


def label_plans(plans: Plan | Mapping[str, Plan]) -> dict[str, Plan]:
    if isinstance(plans, Plan):
        return {"Plan": plans}
    if not (isinstance(plans, Mapping) and plans):
        raise InputError("give one plan, or a dict of plans by their labels")
    if len({id(plan.case) for plan in plans.values()}) > 1:
        raise InputError("plans that are shown together must come from one `read_case`; evaluate each on that case")
    return {str(label): plan for label, plan in plans.items()}


def plan_title(label: str, path: Path, study: Study) -> str:
    """Name an RT Ion Plan by its label and its file. No page names the patient, so a label that does is left out."""
    words = [word for word in re.split(r"[\W_]+", study.patient_name) if len(word) > 2] + [study.patient_id]
    is_safe = label and not any(word and word.casefold() in label.casefold() for word in words)
    return f"{path.resolve().parent.name}/{path.name}" + f", labelled \u201c{label}\u201d" * bool(is_safe)
