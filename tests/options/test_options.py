"""Each option is defined once, and all three front ends keep to that."""

import inspect
import re

import pytest
from conftest import ROOT
from plans import command

import mmu_bridge
from mmu_bridge.cli.flags import FlagSpelling
from mmu_bridge.cli.matlab.request import READERS, MatlabSpelling, matlab_name
from mmu_bridge.options import anatomy, common, monte_carlo, planning, sweeping
from mmu_bridge.options.choices import Method
from mmu_bridge.runtime.spelling import Spelling

GROUPS = {
    "read_case": [planning.ReadOptions],
    "optimize": [common.Goals, planning.SpotLimits, planning.SolverOptions],
    "evaluate": [common.Goals, planning.SpotLimits],
    "write_results": [planning.ExportOptions],
    "sweep": [sweeping.SweepOptions],
    "verify": [planning.VerifyOptions],
    "convert_dicom": [anatomy.ImportOptions, anatomy.ConvertOptions],
    "compute_dose": [anatomy.ImportOptions, anatomy.DoseOptions],
    "plan": [
        *(anatomy.ImportOptions, planning.EarlierDoseOptions, anatomy.DoseOptions, anatomy.AdaptOptions),
        *(planning.SpotLimits, planning.SolverOptions, planning.ExportOptions, monte_carlo.MonteCarloOptions),
        anatomy.BreathingOptions,
    ],
    "recompute": [
        anatomy.ImportOptions,
        anatomy.RecomputeOptions,
        anatomy.RescanOptions,
        monte_carlo.MonteCarloOptions,
        anatomy.Uncertainty,
        anatomy.BreathingOptions,
    ],
    "compare": [anatomy.CompareOptions],
    "fit_timing": [common.FitTimingOptions],
    "replan": [anatomy.ImportOptions, anatomy.ReplanOptions],
}


def options_of(groups):
    return {name: option for group in groups for name, option in group.options().items()}


@pytest.mark.parametrize("name", GROUPS)
def test_a_public_function_has_its_groups_options_as_keywords(name):
    function, known = getattr(mmu_bridge, name), options_of(GROUPS[name])
    keywords = {p.name: p.default for p in inspect.signature(function).parameters.values() if p.kind is p.KEYWORD_ONLY}
    keywords.pop("progress", None)
    assert {n: known[n].checked(n, default) for n, default in keywords.items()} == {
        n: o.default for n, o in known.items()
    }
    for keyword, option in known.items():
        assert f"{keyword}: {option.help}" in " ".join(function.__doc__.split())


@pytest.mark.parametrize(
    ("group", "function", "groups", "others"),
    [
        ("case", "mmu_optimize", [planning.SpotLimits, planning.ReadOptions], {"dicom", "series", "structureSet"}),
        ("optimize", "mmu_optimize", [planning.SolverOptions], {"stf"}),
        ("export", "mmu_export_plan", [planning.ExportOptions], set()),
        ("import", "mmu_import_dicom", [anatomy.ImportOptions], set()),
    ],
)
def test_matlab_has_the_same_options(group, function, groups, others):
    """`others` are on one side only: MATLAB has its variables in place of a DICOM folder."""
    rows = dict(re.findall(rf"'(\w+)', '(\w+)', '{group}'", (ROOT / "matlab/private/option_names.m").read_text()))
    wanted = {matlab_name(name): READERS[option.kind][0] for name, option in options_of(groups).items()}
    assert {name for name, _ in rows.items() ^ wanted.items()} == others
    explained = (ROOT / f"matlab/{function}.m").read_text().partition("See also")[0]
    assert [name for name in rows if not re.search(rf"\b{name}\b", explained)] == []


@pytest.mark.parametrize(
    ("name", "value", "spelled"),
    [
        ("min_mu", None, ("min_mu", "--min-mu", "'minMU'")),
        ("force", True, ("force=True", "--force", "'force', true")),
        ("guard", False, ("guard=False", "--no-guard", "'guard', false")),
        ("gantry", [0, 90], ("gantry=[0, 90]", "--gantry 0,90", "'gantry', [0, 90]")),
    ],
)
def test_each_front_end_spells_an_option_its_own_way(name, value, spelled):
    assert tuple(way().option(name, value) for way in (Spelling, FlagSpelling, MatlabSpelling)) == spelled


def test_an_error_knows_its_option(phantom_file, tmp_path):
    with pytest.raises(mmu_bridge.InputError, match=r"from 1 to 50, not 0 \(spot_spacing\)") as caught:
        mmu_bridge.compute_dose(phantom_file, tmp_path / "case.mat", spot_spacing=0)
    assert caught.value.option == "spot_spacing"
    assert "(--spot-spacing)" in command("dose", phantom_file, "--spot-spacing", 0, "--out", tmp_path / "a.mat").stderr


def test_no_message_outside_the_command_line_spells_a_flag_itself():
    for path in (ROOT / "mmu_bridge").rglob("*.py"):
        code = re.sub(r'""".*?"""|"pip install [^"]*"', "", path.read_text(encoding="utf-8"), flags=re.DOTALL)
        assert "cli" in path.relative_to(ROOT).parts or not re.findall(r"(?<![\w-])--[a-z]{2,}", code), path


def test_each_method_is_one_file():
    files = {path.stem for path in (ROOT / "mmu_bridge/solve/methods").glob("[a-z]*.py")}
    assert files == {method.name.lower() for method in Method}
