"""What each release offered and wrote. Add a folder to fixtures/releases for a new one, and never edit an old one."""

import csv
import inspect
import json
import re
import shutil

import numpy as np
import pytest
import typer
from conftest import ROOT
from plans import command
from scipy.io import loadmat, whosmat

import mmu_bridge
from mmu_bridge.cli.app import app


@pytest.fixture(scope="module", params=sorted((ROOT / "fixtures/releases").iterdir()), ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def interface(release):
    return json.loads((release / "interface.json").read_text())


@pytest.fixture(scope="module")
def results(release, phantom_file, tmp_path_factory):
    """Today's files for that release's weights, machine and objectives."""
    case = mmu_bridge.read_case(phantom_file, machine=release / "machine.toml", objectives=release / "objectives.toml")
    folder = tmp_path_factory.mktemp("results")
    mmu_bridge.write_results(mmu_bridge.evaluate(case, release / "weights.mat"), folder, report=False)
    return folder


def assert_holds(now, then, place=""):
    """All that was there is still there, and means the same."""
    if isinstance(then, dict):
        for key in then:
            assert_holds(now[key], then[key], f"{place}.{key}")
    elif isinstance(then, list):
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{place}[{index}]")
    else:
        assert now == (pytest.approx(then, rel=1e-9, abs=1e-12) if isinstance(then, float) else then), place


def test_functions_keep_their_arguments_and_defaults(interface):
    assert set(interface["names"]) <= set(mmu_bridge.__all__)
    for name, then in interface["functions"].items():
        parameters = inspect.signature(getattr(mmu_bridge, name)).parameters.values()
        now = [[p.name, p.kind.name, repr(p.default)] for p in parameters]
        positional = [parameter for parameter in then if parameter[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, name
        assert all(parameter in now for parameter in then), name
        assert all(default != repr(inspect.Parameter.empty) for n, k, default in now if [n, k, default] not in then)


def test_cases_and_plans_keep_their_attributes(phantom):
    plan = mmu_bridge.evaluate(phantom, np.ones(phantom.spots.count))
    assert (plan.case.fractions, plan.case.rbe, plan.solve_seconds) == (30, 1.1, None)
    assert plan.weights.shape == plan.mu.shape != plan.dose.shape
    assert plan.objective > 0 and plan.deliverable and plan.constraints_met
    assert issubclass(mmu_bridge.InputError, ValueError)


def test_commands_keep_their_flags(interface):
    commands = typer.main.get_command(app).commands
    for name, flags in interface["flags"].items():
        now = {flag: bool(p.is_flag) for p in commands[name].params for flag in p.opts if flag.startswith("--")}
        assert flags.items() <= now.items(), name


def test_matlab_keeps_its_functions_and_options(interface):
    heads = [path.read_text().splitlines()[0] for path in (ROOT / "matlab").glob("*.m")]
    assert set(interface["matlab_functions"]) <= set(heads)
    rows = re.findall(r"'(\w+)', '(\w+)', '(\w+)'", (ROOT / "matlab/private/option_names.m").read_text())
    assert set(map(tuple, interface["matlab_options"])) <= set(rows)


def test_stored_weights_machine_and_objectives_give_the_stored_summary(release, results):
    now, then = (json.loads((folder / "summary.json").read_text()) for folder in (results, release))
    assert then.keys() <= now.keys()
    assert set(then.pop("cautions")) <= set(now["cautions"])
    of_the_solve = ("software_version", "solve_seconds", "settings", "history")
    assert_holds(now, {key: value for key, value in then.items() if key not in of_the_solve})


def test_the_other_outputs_keep_their_fields(release, interface, results):
    assert set(interface["weights_variables"]) <= {name for name, _, _ in whosmat(results / "weights.mat")}
    now, then = (loadmat(folder / "weights.mat") for folder in (results, release))
    for name in ("w", "MU", "minWeight", "maxWeight", "objective", "formatVersion"):
        assert now[name] == pytest.approx(then[name], rel=1e-9)
    now, then = (np.genfromtxt(folder / "spots.csv", delimiter=",", names=True) for folder in (results, release))
    for column in then.dtype.names:
        assert now[column] == pytest.approx(then[column], rel=1e-9)
    checked = mmu_bridge.verify(results / "plan.dcm", min_mu=12, machine=release / "machine.toml")
    assert_holds(checked, json.loads((release / "verify.json").read_text()))


@pytest.mark.usefixtures("pyradplan")
def test_a_converted_case_means_the_same(release, tmp_path):
    case = mmu_bridge.read_case(mmu_bridge.compute_dose(release / "converted.mat", tmp_path / "case.mat"))
    ((target,), (beam,)) = case.structures, case.spots.layout.beams
    assert (case.fractions, case.rbe, beam.gantry_deg, beam.isocenter_mm) == (28, 1.1, 30, (1, 120, 3))
    assert [(o.dose_gy, o.penalty, o.side) for o in target.objectives] == [(2, 3, "under")]
    stored = loadmat(release / "converted.mat", simplify_cells=True)
    assert np.array_equal(case.ct.hu, stored["ct"]["cubeHU"].transpose(2, 0, 1))
    assert np.array_equal(target.voxels + 1, stored["cst"][3])
    assert case.study.frame_of_reference_uid == stored["ct"]["dicomMeta"]["FrameOfReferenceUID"]


@pytest.mark.parametrize("name", ["sweep", "sweep_example"])
def test_a_saved_sweep_is_listed_as_it_was(release, name, phantom_file, tmp_path):
    out = shutil.copytree(release / name, tmp_path / name)
    machine = release / "machine.toml" if name == "sweep" else "varian-like"
    arguments = ("sweep", phantom_file, "--min-weight", 60, "--effort", "fast", "--out", out)
    run = command(*arguments, "--machine", machine)
    assert run.returncode == 0, run.stderr
    now, then = (list(csv.DictReader((f / "sweep.csv").open(encoding="utf-8-sig"))) for f in (out, release / name))
    assert_holds(now, then)
    assert "another machine" in command(*arguments, "--machine", "iba-like").stderr
