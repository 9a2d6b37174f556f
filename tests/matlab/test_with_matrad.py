"""The functions inside real matRad, which MATRAD_ROOT names."""

import os

import numpy as np
import pytest
from octave_session import ROOT, quoted

import mmu_bridge

pytestmark = pytest.mark.skipif(not os.environ.get("MATRAD_ROOT"), reason="set MATRAD_ROOT to a checkout of matRad 3")

START = """
    addpath(getenv('MATRAD_ROOT')); matRad_cfg = matRad_rc(false);
    matRad_cfg.disableGUI = true; matRad_cfg.logLevel = 1;
"""


def test_the_example(octave):
    out = octave.run(f"""{START}
        clear ct cst stf pln dij
        addpath({quoted(ROOT / "matlab" / "examples")}); mmu_example_phantom;
        out.areObjects = all(cellfun(@isobject, [cst{{:, 6}}, {{pln.bioModel, pln.multScen}}]));
        out.w = resultGUI.w; out.summary = resultGUI.mmu.summary;
        out.objective = matrad_objective(resultGUI.w, dij, cst, pln);
        out.mean = resultGUI.qi(1).mean * pln.numOfFractions; out.d95 = resultGUI.qi(1).D_95 * pln.numOfFractions;
        cubes = matRad_calcCubes(resultGUI.w, dij);
        out.errors = cellfun(@(name) max(abs(cubes.(name)(:) - resultGUI.(name)(:))), fieldnames(cubes));
        out.added = setdiff(fieldnames(resultGUI), fieldnames(cubes));
    """)
    assert out["areObjects"]
    assert out["errors"].max() < 1e-12
    assert set(out["added"]) == {"wUnsequenced", "info", "mmu", "dvh", "qi"}
    assert out["summary"]["objective"] == pytest.approx(out["objective"], rel=1e-9)
    assert out["summary"]["constraints"]["met"]
    assert out["w"][out["w"] > 0].min() >= 30
    assert out["mean"] == pytest.approx(60, rel=0.03)
    assert out["d95"] > 0.9 * 60
    verdict = mmu_bridge.verify(octave.folder / "mmu_example_plan" / "plan.dcm", min_mu=30)
    assert verdict["passed"]
    assert sum(beam["mu"] for beam in verdict["beams"]) == pytest.approx(out["w"].sum(), rel=1e-5)


def test_robust_objects_and_the_scenario_model(octave, shared):
    out = octave.run(f"""{START}
        load({quoted(shared / "matrad" / "robust.mat")});
        cst{{1, 6}} = {{DoseObjectives.matRad_SquaredDeviation(800, 60), DoseObjectives.matRad_MinDVH(90, 58, 95)}};
        cst{{2, 6}} = {{DoseObjectives.matRad_SquaredOverdosing(200, 20), DoseObjectives.matRad_MeanDose(3, 0, 1)}};
        cst{{4, 6}} = {{DoseObjectives.matRad_SquaredOverdosing(50, 30)}};
        cst{{1, 6}}{{1}}.robustness = 'STOCH'; cst{{1, 6}}{{2}}.robustness = 'VWWC';
        cst{{2, 6}}{{1}}.robustness = 'COWC'; cst{{4, 6}}{{1}}.robustness = 'OWC';
        pln.multScen = 'wcScen';
        byName = mmu_optimize(dij, cst, pln, 'minWeight', 20, 'effort', 'fast');
        pln.multScen = matRad_WorstCaseScenarios(ct);
        r = mmu_optimize(rmfield(dij, 'RBE'), cst, pln, 'minWeight', 20, 'effort', 'fast');
        out.weights = [byName.w, r.w];
        out.ours = r.mmu.summary.objective; out.theirs = matrad_objective(r.w, dij, cst, pln);
        for i = 1:pln.multScen.totNumScen
            at = num2cell(pln.multScen.linearMask(i, :));
            cubes = matRad_calcCubes(r.w, dij, pln.multScen.sub2scenIx(at{{:}}));
            out.errors(i) = max(abs(r.(sprintf('RBExDose_scen%d', i))(:) - cubes.RBExDose(:)));
        end
    """)
    assert out["ours"] == pytest.approx(out["theirs"], rel=1e-9)
    np.testing.assert_array_equal(*out["weights"].T)
    assert (out["errors"] < 1e-12).tolist() == [True] * 9


def test_a_dij_after_matrads_spot_removal(octave):
    out = octave.run(f"""{START}
        dij.numParticlesPerMU = 1e6 * (1 + (1:251)' / 251);
        remover = matRad_SpotRemovalDij(dij, mod(1:251, 5)');
        cut = remover.getDij();
        out.refusal = failure_of(@() mmu_optimize(cut, cst, pln, 'minWeight', 30));
        whole = dij; dij = cut;
        eval([regexp(out.refusal.message, 'dij.numParticlesPerMU = [^,]*', 'match', 'once') ';']);
        out.followed = mmu_optimize(dij, cst, pln, 'minWeight', 30, 'effort', 'fast');
        cut.numParticlesPerMU(:) = 1e6;
        out.uniform = mmu_optimize(cut, cst, pln, 'minWeight', 30, 'effort', 'fast');
        out.protonsPerMU = whole.numParticlesPerMU(remover.getLogical());
    """)
    followed = out["followed"]
    assert followed["MU"] == pytest.approx(1e6 * followed["w"] / out["protonsPerMU"])
    assert followed["physicalDose"].max() > 1
    np.testing.assert_allclose(out["uniform"]["physicalDose"], followed["physicalDose"])


def test_4d_and_an_objective_as_a_constraint(octave):
    out = octave.run(f"""{START}
        dij.physicalDose = {{dij.physicalDose{{1}}; dij.physicalDose{{1}} * diag(sparse(linspace(0.8, 1.1, 251)))}};
        for i = 1:size(cst, 1)
            cst{{i, 4}}{{2}} = cst{{i, 4}}{{1}}(1:round(0.75 * end)); cst{{i, 6}} = {{}};
        end
        cst{{1, 6}} = {{DoseObjectives.matRad_SquaredDeviation(800, 60), DoseObjectives.matRad_MinDVH(90, 58, 95)}};
        cst{{1, 6}}{{1}}.robustness = 'STOCH'; cst{{1, 6}}{{2}}.robustness = 'OWC';
        cst{{2, 6}} = {{DoseObjectives.matRad_SquaredOverdosing(20, 5)}};
        ct.numOfCtScen = 2; pln.multScen = matRad_NominalScenario(ct); pln.propOpt.scen4D = 'all';
        r = mmu_optimize(dij, cst, pln, 'minWeight', 20, 'effort', 'fast');
        out.ours = r.mmu.summary.objective; out.theirs = matrad_objective(r.w, dij, cst, pln);
        out.moved = r.physicalDose_scen2(:)' * r.physicalDose(:) / sumsq(r.physicalDose(:));
        out.bound = r.mmu.summary.terms(3).value / 20 / 4;
        cst{{2, 6}} = {{DoseConstraints.matRad_DoseConstraintFromObjective(cst{{2, 6}}{{1}}, out.bound, 0)}};
        out.limited = mmu_optimize(dij, cst, pln, 'minWeight', 20).mmu.summary.constraints;
    """)
    assert out["ours"] == pytest.approx(out["theirs"], rel=1e-9)
    assert 0.8 < out["moved"] < 0.99
    assert out["limited"]["met"]
    assert out["limited"]["upper"] == pytest.approx(out["bound"])
