"""What the functions send of a dij that has more than dose."""

import json

import pytest
from octave_session import quoted

import mmu_bridge


def test_each_quantity_is_matrads_and_let_is_sent_when_it_is_needed(octave, shared):
    folder = shared / "matrad"
    (octave.folder / "let.toml").write_text(
        'format_version = 1\n[[objective]]\nstructure = "PTV"\ntype = "SquaredDeviation"\ndose = 60\n'
        '[[objective]]\nstructure = "Cord"\ngoal = "Dmean <= 5 Gy"\nquantity = "LETxDose"\n',
        encoding="utf-16",
    )
    out = octave.run(f"""
        load({quoted(folder / "carbon.mat")}); w = load({quoted(folder / "carbon_probe.mat")}).w;
        for name = {{'effect', 'BED', 'RBExDose'}}
            pln.propOpt.quantityOpt = name{{1}};
            [~, summary] = mmu_export_plan(ct, cst, stf, pln, dij, w, name{{1}}, 'report', false);
            out.objective.(name{{1}}) = summary.objective;
        end
        out.hasLet = ~isempty(summary.let);
        r = mmu_optimize(dij, cst, pln, 'minWeight', 1, 'effort', 'fast', 'objectives', 'let.toml');
        out.w = r.w; out.ours = r.mmu.summary.objective;
    """)
    expected = json.loads((folder / "carbon_expected.json").read_text())["objective"]
    assert out["objective"] == pytest.approx({name: expected[name] for name in ("effect", "BED", "RBExDose")}, rel=1e-6)
    assert not out["hasLet"]
    case = mmu_bridge.read_case(folder / "carbon.mat", objectives=octave.folder / "let.toml")
    assert out["ours"] == pytest.approx(mmu_bridge.evaluate(case, out["w"]).objective, rel=1e-9)
