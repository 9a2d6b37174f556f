"""mmu_optimize against the command line, on the same case in the same run."""

import json

import numpy as np
import pydicom
import pytest
from octave_session import ROOT, quoted
from scipy.io import loadmat, savemat
from scipy.sparse import hstack

import mmu_bridge

STAND_INS = f"addpath({quoted(ROOT / 'tests' / 'matlab' / 'stand_ins')});"


@pytest.fixture(scope="module")
def plain(new_octave):
    """One call with a dij in many blocks, and with fields that must not be sent."""
    octave = new_octave()
    code = """
        dij.mLETDose = dij.physicalDose; pln.propDoseCalc.engine = @sin; cst{1, 5}.note = @cos;
        [out.result, optimizer] = mmu_optimize(dij, cst, pln, 'minWeight', 30);
        [out.message, out.flag] = optimizer.getStatus();
        out.size = size(out.result.w); out.warning = ['.' lastwarn];
    """
    return octave, octave.run(code, MMU_BRIDGE_BLOCK_BYTES=200_000)


def test_gives_the_command_lines_weights(plain, phantom_file):
    octave, out = plain
    expected, result = octave.optimized(phantom_file, "--min-weight", 30), out["result"]
    for name in ("w", "MU"):
        np.testing.assert_array_equal(result[name], expected[name])
    assert result["w"][result["w"] > 0].min() >= 30
    assert out["size"].tolist() == [result["w"].size, 1]
    np.testing.assert_array_equal(result["wUnsequenced"], result["w"])
    assert result["mmu"]["summary"]["objective"] == pytest.approx(expected["objective"], rel=1e-12)
    assert result["mmu"]["constraintsMet"]
    assert out["flag"] == 0 and out["warning"].startswith(".COLD SPOT")  # a corner of the PTV lies between the voxels
    assert "Optimising" in octave.output


def test_blocks_make_up_the_matrix(plain, phantom_file):
    (job,) = plain[0].jobs()
    count = len(list(job["copy"].glob("case.*.mat")))
    blocks = [loadmat(job["copy"] / f"case.{k}.mat")["block"] for k in range(1, count + 1)]
    assert count > 10
    assert (hstack(blocks) != loadmat(phantom_file, simplify_cells=True)["dij"]["physicalDose"]).nnz == 0


def test_sends_little_uncompressed_and_in_private(plain):
    (job,) = plain[0].jobs()
    assert job["mode"] == 0o700
    assert {path.read_bytes()[128] for path in job["copy"].glob("*.mat")} == {14}  # 15 is a compressed variable
    sent = loadmat(job["copy"] / "case.mat", simplify_cells=True)
    assert {name for name in sent if not name.startswith("__")} == {"dij", "cst", "pln"}
    assert "mLETDose" not in sent["dij"]
    assert "propDoseCalc" not in sent["pln"]


def test_a_block_of_heavy_columns_is_split(octave):
    code = """
        dij.physicalDose{1}(:, 21:end) = 0;
        failure_of(@() mmu_optimize(dij, cst, pln));
    """
    octave.run(code, MMU_BRIDGE_BLOCK_BYTES=16 * 2000)
    blocks = [loadmat(path)["block"] for path in octave.jobs()[0]["copy"].glob("case.*.mat")]
    assert all(block.nnz <= 4 * 2000 or block.shape[1] == 1 for block in blocks)
    assert sum(block.shape[1] for block in blocks) == 251


def test_options_come_from_pln_and_pairs_win(octave, phantom_file):
    savemat(octave.folder / "start.mat", {"w": 40.0 + np.arange(251)})
    out = octave.run("""
        pln.propOpt.mmu = struct('minWeight', 500, 'method', 'scd', 'rounds', 2, 'steps', 9, 'seed', 1, ...
                                 'normalize', 'D95');
        out.result = mmu_optimize(dij, cst, pln, single(40 + (0:250)), 'MINMU', int32(20), 'maxMU', 600, 'seed', 7, ...
                                  'momentum', 0.5, 'normalize', [], 'quiet', true);
    """)
    flags = "--min-mu 20 --max-mu 600 --method scd --rounds 2 --steps 9 --seed 7 --momentum 0.5 --start start.mat"
    expected = octave.optimized(phantom_file, *flags.split())
    np.testing.assert_array_equal(out["result"]["w"], expected["w"])
    assert out["result"]["mmu"]["summary"]["settings"] == expected["settings"]
    assert "objective" not in octave.output.lower()


def test_a_minimum_per_layer_on_a_machine(octave, phantom, phantom_file):
    minimums = np.linspace(2, 9, phantom.spots.layout.layer_count)
    savemat(octave.folder / "g.mat", {"g": minimums})
    out = octave.run("""
        load g.mat
        out.result = mmu_optimize(dij, cst, pln, 'minMU', g, 'stf', stf, 'machine', 'varian-like', ...
                                  'effort', 'fast', 'normalize', 'D95');
    """)
    flags = "--min-mu g.mat --machine varian-like --effort fast --normalize D95"
    expected = octave.optimized(phantom_file, *flags.split())
    for name in ("w", "MU"):
        np.testing.assert_array_equal(out["result"][name], expected[name])
    assert not np.allclose(expected["w"], expected["MU"])


def test_every_option_of_the_optimiser_is_offered(octave):
    import inspect

    import mmu_bridge
    from mmu_bridge.cli.matlab.request import matlab_name

    message = octave.run("out.failure = failure_of(@() mmu_optimize(dij, cst, pln, 'x', 1));")["failure"]["message"]
    offered = set(message.partition("Use ")[2].rstrip(".").split(", ")) - {"stf", "python", "tempFolder", "quiet"}
    wanted = set(inspect.signature(mmu_bridge.optimize).parameters) - {"case", "progress"}
    earlier = {"earlierDose", "earlierScale", "earlierFractions"}
    assert offered == set(map(matlab_name, wanted)) | {"objectives", "machine", "let", *earlier}


def test_a_dij_of_matrad_2_is_still_known_as_such(octave):
    """Only there is a MeanDose with one parameter quadratic, and bioOptimization the switch for the RBE."""
    out = octave.run("""
        dij = rmfield(dij, {'minMU', 'maxMU', 'numParticlesPerMU'});
        dij.doseGrid = rmfield(dij.doseGrid, 'cubeCoordOffset');
        pln = rmfield(pln, {'bioModel', 'multScen'}); pln.propOpt = struct('bioOptimization', 'const_RBExD');
        cst{2, 6} = {struct('className', 'DoseObjectives.matRad_MeanDose', 'parameters', {{0}}, 'penalty', 5)};
        cst{4, 6} = struct('type', 'square overdosing', 'dose', 30, 'penalty', 100);
        out.result = mmu_optimize(dij, cst, pln, 'minWeight', 30, 'effort', 'fast');
        out.dose = 1.1 * dij.physicalDose{1} * out.result.w;
        save -v6 old.mat dij cst pln
    """)
    expected = octave.optimized("old.mat", "--min-weight", 30, "--effort", "fast")
    np.testing.assert_array_equal(out["result"]["w"], expected["w"])
    (term,) = (term for term in out["result"]["mmu"]["summary"]["terms"] if term["structure"] == "Cord")
    assert term["value"] == pytest.approx(5 * (term["achieved_gy"] / 30) ** 2)


def test_objects_keep_their_robustness_and_probabilities(octave):
    code = """
        dij = with_scenarios(dij);
        cst{1, 6} = {struct('className', 'DoseObjectives.matRad_SquaredDeviation', 'parameters', {{60}}, ...
                            'penalty', 700, 'robustness', 'STOCH')};
        cst{2, 6}{1}.robustness = 'COWC';
        cst{2, 6}{2} = struct('className', 'DoseConstraints.matRad_MinMaxMeanDose', 'parameters', {{0, 9}});
        out.unknown = failure_of(@() mmu_optimize(dij, cst, pln, 'minWeight', 20));
        pln.multScen = struct('scenProb', [0.6 0.1 0.3]);
        save -v6 structs.mat dij cst pln

        objective = DoseObjectives.matRad_SquaredDeviation;
        objective.parameters = {60}; objective.penalty = 700; objective.robustness = 'STOCH';
        constraint = DoseConstraints.matRad_MinMaxMeanDose;
        constraint.parameters = {0, 9};
        cst{1, 6} = {objective}; cst{2, 6}{2} = constraint;
        pln.bioModel = Models; pln.multScen = Models;
        out.result = mmu_optimize(dij, cst, pln, 'minWeight', 20, 'effort', 'fast');
    """
    out = octave.run(STAND_INS + code, MMU_BRIDGE_BLOCK_BYTES=2_000_000)
    expected = octave.optimized("structs.mat", "--min-weight", 20, "--effort", "fast")
    np.testing.assert_array_equal(out["result"]["w"], expected["w"])
    summary = out["result"]["mmu"]["summary"]
    assert [term["robustness"] for term in summary["terms"]] == ["STOCH", "COWC", "none"]
    assert (summary["scenarios"], summary["constraints"]["met"]) == (3, True)
    assert summary["rbe"] == pytest.approx(1.1)
    assert out["unknown"]["identifier"] == "mmu:badInput"
    assert "probability of each of the 3 scenarios" in out["unknown"]["message"]


def test_a_missed_constraint_warns_and_marks_the_plan(octave):
    out = octave.run("""
        limit = @(varargin) struct('className', 'DoseConstraints.matRad_MinMaxMeanDose', 'parameters', {varargin});
        cst{1, 6}{end + 1} = limit(59, 61); cst{2, 6}{end + 1} = limit(0, 0.001);
        [out.result, optimizer] = mmu_optimize(dij, cst, pln, 'minWeight', 30, 'effort', 'fast', 'quiet', true);
        [out.message, out.identifier] = lastwarn; lastwarn('');
        [~, out.flag] = optimizer.getStatus();
        mmu_export_plan(ct, cst, stf, pln, dij, out.result, 'plan', 'report', false);
        [~, out.exportIdentifier] = lastwarn;
        save -v6 hard.mat dij cst pln
    """)
    expected, result = octave.optimized("hard.mat", "--min-weight", 30, "--effort", "fast", status=1), out["result"]
    np.testing.assert_array_equal(result["w"], expected["w"])
    assert out["identifier"] == out["exportIdentifier"] == "mmu:constraintMissed"
    assert out["message"].startswith("CONSTRAINT MISSED")
    assert result["mmu"]["caution"] == expected["caution"]
    assert (result["mmu"]["constraintsMet"], result["info"]["status"], out["flag"]) == (False, -1, -1)
    assert not json.loads((octave.folder / "plan" / "summary.json").read_text())["constraints_met"]


def test_pythons_warnings_become_warnings_and_a_fault_in_matrad_loses_no_plan(octave):
    (octave.folder / "matRad_calcCubes.m").write_text(
        "function r = matRad_calcCubes(varargin)\nerror('%s', '100% full');\nend"
    )
    out = octave.run("""
        dij.minMU(:) = 50;
        warning('error', 'mmu:notice');
        out.notice = failure_of(@() mmu_optimize(dij, cst, pln, 'minWeight', 30, 'quiet', true));
        out.result = mmu_optimize(dij, cst, pln, 'effort', 'fast');
        warning('error', 'mmu:noCubes');
        out.cubes = failure_of(@() mmu_optimize(dij, cst, pln, 'effort', 'fast'));
    """)
    assert out["notice"]["identifier"] == "mmu:notice"
    assert "wider than dij.minMU" in out["notice"]["message"]
    assert (out["cubes"]["identifier"], out["cubes"]["message"][-9:]) == ("mmu:noCubes", "100% full")
    assert out["result"]["w"][out["result"]["w"] > 0].min() >= 50


def test_cubes_have_the_plans_rbe_and_mu_in_each_scenario(octave):
    """With a stand-in for matRad_calcCubes; test_with_matrad.py has the real one."""
    (octave.folder / "matRad_calcCubes.m").write_text(
        "function r = matRad_calcCubes(w, dij, cell)\n"
        "r = struct('physicalDose', dij.physicalDose{cell} * w, 'MU', 0);\nend"
    )
    out = octave.run("""
        dij = rmfield(with_scenarios(dij), 'RBE');
        dij.physicalDose(3:4) = dij.physicalDose([4 3]);
        out.result = mmu_optimize(dij, cst, pln, 'minWeight', 30, 'effort', 'fast');
        out.dose = dij.physicalDose{1} * out.result.w;
    """)
    result = out["result"]
    for name, factor in {
        "physicalDose": 1,
        "RBExDose": 1.1,
        "RBExDose_scen1": 1.1,
        "RBExDose_scen3": 1.1 * 0.93,
    }.items():
        np.testing.assert_allclose(result[name], factor * out["dose"], rtol=1e-12)
    np.testing.assert_allclose(result["MU_scen2"], result["w"], rtol=1e-12)


def test_the_second_output_can_be_saved(octave):
    out = octave.run("""
        [result, optimizer] = mmu_optimize(dij, cst, pln, 'minWeight', 30, 'effort', 'fast');
        out.isLikeAStruct = isstruct(optimizer) && isfield(optimizer, 'getStatus') && ~isfield(optimizer, 'w');
        save -v7 all.mat dij cst pln result optimizer
        saved = load('all.mat'); out.weights = [saved.optimizer.wResult, result.w];
    """)
    assert out["isLikeAStruct"]
    np.testing.assert_array_equal(*out["weights"].T)
    assert "251 spots" in octave.command("inspect", "all.mat")


def test_scenarios_by_name_need_no_matrad(octave, shared):
    path = shared / "faults" / "workspaces" / "scenarios_by_name.mat"
    out = octave.run(f"load({quoted(path)}); out.r = mmu_optimize(dij, cst, pln, 'minWeight', 30, 'effort', 'fast');")
    np.testing.assert_array_equal(out["r"]["w"], octave.optimized(path, "--min-weight", 30, "--effort", "fast")["w"])


def test_a_hot_spot_is_warned_of_and_the_guard_prevents_it(octave):
    out = octave.run("""
        cst(:, 6) = {[]};
        cst{1, 6} = {struct('className', 'DoseObjectives.matRad_SquaredUnderdosing', 'parameters', {{60}})};
        hot = 3000 * ones(dij.totalNumOfBixels, 1);
        call = @(guard) mmu_optimize(dij, cst, pln, hot, 'minWeight', 30, 'effort', 'fast', 'guard', guard);
        out.guarded = call(true); out.pure = call(false); [out.message, out.identifier] = lastwarn; lastwarn('');
        mmu_export_plan(ct, cst, stf, pln, dij, out.pure, 'plan', 'report', false);
        [~, out.exportIdentifier] = lastwarn;
    """)
    assert out["identifier"] == out["exportIdentifier"] == "mmu:hotSpot"
    assert out["message"].startswith("HOT SPOT")
    assert out["message"] in out["pure"]["mmu"]["caution"]
    assert "HOT SPOT" not in str(out["guarded"]["mmu"]["caution"])


def test_a_time_limit_goes_with_the_result_to_the_export(octave):
    code = """
        given = {'machine', 'varian-like', 'stf', stf, 'effort', 'fast'};
        r = mmu_optimize(dij, cst, pln, given{:}, 'maxTime', 12, 'maxLayers', 10);
        out.seconds = r.mmu.summary.delivery_time.total_s; out.layers = r.mmu.summary.layers_used;
        r = mmu_optimize(dij, cst, pln, given{:}, 'maxTime', 0.01);
        out.status = r.info.status; lastwarn('');
        mmu_export_plan(ct, cst, stf, pln, dij, r, 'plan', 'report', false);
        out.caution = fileread('plan/summary.json');
    """
    out = octave.run(code)
    assert out["seconds"] <= 12 and out["layers"] <= 10 and out["status"] == -1
    assert "CONSTRAINT MISSED: delivery within 0.01 s" in out["caution"]


def test_paintings_go_with_the_result_to_the_export(octave):
    octave.run("""
        r = mmu_optimize(dij, cst, pln, 'machine', 'varian-like', 'stf', stf, 'effort', 'fast', 'paintings', 3);
        mmu_export_plan(ct, cst, stf, pln, dij, r, 'plan', 'report', false);
        out.done = 1;
    """)
    plan = pydicom.dcmread(path := octave.folder / "plan" / "plan.dcm")
    assert {point.NumberOfPaintings for beam in plan.IonBeamSequence for point in beam.IonControlPointSequence} == {3}
    assert mmu_bridge.verify(path, machine="varian-like")["passed"]


def test_a_protocol_gives_its_scorecard_and_warns_of_a_first_goal(octave):
    example = ROOT / "examples" / "phantom_protocol.toml"
    goals = "".join(
        f'[[goal]]\nstructure = "PTV"\ngoal = "{g}"\nrank = 1\n' for g in ("Dmax <= 50 Gy", "D50% >= 55 Gy")
    )
    (octave.folder / "hopeless.toml").write_text(example.read_text() + goals)
    code = f"""
        r = mmu_optimize(dij, cst, pln, 'minWeight', 30, 'effort', 'fast', 'objectives', {quoted(example)});
        out.isMet = r.mmu.summary.scorecard.first_rank_met && r.info.status == 0;
        warning('off', 'mmu:notice'); warning('off', 'mmu:hotSpot'); cst{{1, 5}}.mmuBridge = struct('kept', 1);
        r = mmu_optimize(dij, cst, pln, 'minWeight', 30, 'effort', 'fast', 'objectives', 'hopeless.toml');
        [~, out.first] = lastwarn; out.status = r.info.status; lastwarn('');
        mmu_export_plan(ct, cst, stf, pln, dij, r, 'plan', 'report', false);
        [~, out.second] = lastwarn;
    """
    out = octave.run(code)
    assert (out["isMet"], out["status"], out["first"], out["second"]) == (1, -1, "mmu:goalMissed", "mmu:goalMissed")
    assert b"mmuBridge" in (octave.jobs()[1]["copy"] / "case.mat").read_bytes()


def test_single_fields_and_a_chosen_beam_on_top_of_a_cube_and_a_result(new_octave):
    code = """
        cube = 10 * ones(ct.cubeDim); earlier = {cube, struct('physicalDose', cube / 15, 'w', 1)};
        out.result = mmu_optimize(dij, cst, pln, 'stf', stf, 'minWeight', 5, 'effort', 'fast', 'maxBeams', 1, ...
                                  'singleField', true, 'earlierDose', earlier, 'earlierScale', [1 0.25]);
        [~, exported] = mmu_export_plan(ct, cst, stf, pln, dij, out.result, 'plan', 'report', false);
        out.kept = exported.earlier_dose.structures(1).earlier.mean_gy;
        out.result = out.result.mmu.summary;
        out.own = out.result.earlier_dose.structures(1).own.mean_gy;
        out.chosen = sum([out.result.beam_choice.candidates.chosen]);
        out = rmfield(out, 'result');
    """
    out = new_octave().run(code)
    assert out["chosen"] == 1 and out["own"] == pytest.approx(45, rel=0.03)
    assert out["kept"] == pytest.approx(15)
