"""Bad calls give an error with an identifier and the remedy, and leave no files."""

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

from mmu_bridge import InputError
from mmu_bridge.matrad.dij_blocks import join_blocks
from mmu_bridge.matrad.matfile.node import Node

OPTIMIZE = "mmu_optimize(dij, cst, pln, 'minWeight', 30, {})".format
EXPORT = "mmu_export_plan(ct, cst, stf, pln, dij, {})".format
CALLS = [
    ("mmu_optimize(dij, cst)", "badArgument", "Call mmu_optimize(dij, cst, pln"),
    ("mmu_optimize(cst, dij, pln)", "badArgument", "Argument 1 should be matRad's dij"),
    ("mmu_export_plan(ct, stf, cst, pln, dij, 1, 'a')", "badArgument", "The order is ct, cst, stf, pln, dij"),
    (OPTIMIZE("'minWieght', 3"), "unknownOption", "'minWieght' is unknown. Use minWeight, "),
    (OPTIMIZE("'min', 3"), "unknownOption", "'min'"),
    (OPTIMIZE("'force', true"), "unknownOption", "'force'"),
    ("mmu_optimize(dij, cst, setfield(pln, 'propOpt', 'mmu', 'sead', 1))", "unknownOption", "pln.propOpt.mmu.sead"),
    ("mmu_optimize(dij, cst, setfield(pln, 'propOpt', 'mmu', 30))", "badOption", "one struct of options"),
    (OPTIMIZE("'seed'"), "badOption", "'seed' has no value"),
    (OPTIMIZE("4, 5"), "badOption", "a double stands where a name should"),
    (OPTIMIZE("'seed', 1.5"), "badOption", "one whole number"),
    (OPTIMIZE("'maxWeight', '300'"), "badOption", "'maxWeight' should be a number"),
    (OPTIMIZE("'maxWeight', 3i"), "badOption", "'maxWeight' should be a number"),
    (OPTIMIZE("'quiet', 'no'"), "badOption", "true or false"),
    (OPTIMIZE("'tempFolder', 'absent'"), "tempFolder", "No such file or directory"),
    (OPTIMIZE("'python', 'absent/python'"), "noPython", "absent/python does not run as Python"),
    (OPTIMIZE("'minMU', 3"), "badInput", "as a weight or as MU, not both"),
    (OPTIMIZE("'start', [1 2 3]"), "badInput", "there are 3 weights, but the case has 251 spots"),
    (OPTIMIZE("'objectives', '100%s\\n --force.toml'"), "badInput", "100%s\\n --force.toml"),
    (OPTIMIZE("'machine', 'varian-like'"), "badInput", "give the option 'stf'"),
    ("mmu_optimize(dij, cst, pln)", "badInput", "give 'minWeight', 'minMU' or 'machine', or a minimum of 0"),
    (
        "mmu_optimize(dij, cst, setfield(pln, 'radiationMode', 'photons'))",
        "badInput",
        "^pln.radiationMode is 'photons'",
    ),
    ("mmu_optimize(dij, cst, setfield(pln, 'propOpt', 'scen4D', 1:2))", "badInput", "4D"),
    ("mmu_optimize(setfield(dij, 'sqrtBetaDose', 0), cst, pln)", "badInput", "pyRadPlan"),
    ("mmu_optimize(setfield(dij, 'physicalDose', {'x'}), cst, pln)", "badInput", "should be a sparse matrix"),
    ("mmu_optimize(dij, [cst(1, 1:5), {{containers.Map}}], pln)", "badInput", "containers.Map, which is not supported"),
    (EXPORT("probe.w, 'plan', 'minWeight', 30"), "undeliverable", "spots are outside their limits"),
    (EXPORT("probe.w, 7"), "badOption", "'folder' should be text"),
    ("mmu_import_dicom('home')", "badInput", "home"),
    ("mmu_setup('source', 'x.whl')", "badOption", "add 'install', true"),
    ("mmu_setup('install', true, 'source', 'x.whl')", "installFailed", "neither a wheel nor a checkout"),
]


def test_each_bad_call_is_named(octave):
    """In one session, because Octave takes a while to start."""
    out = octave.run("\n".join(f"out.f{i} = failure_of(@() {call});" for i, (call, _, _) in enumerate(CALLS)))
    failures = {call: out[f"f{i}"] for i, (call, _, _) in enumerate(CALLS)}
    assert not (octave.folder / "plan").exists()
    wrong = {
        call: failures[call]
        for call, identifier, words in CALLS
        if str(failures[call]["identifier"]) != f"mmu:{identifier}"
        or words not in "^" + failures[call]["message"]
        or "case.mat" in failures[call]["message"]
    }
    assert not wrong


@pytest.mark.parametrize(
    ("blocks", "entries", "words"),
    [((1, 2), 5, "more entries"), ((1, 2), 7, "do not add up"), ((1, 3), 9, "arrive whole"), ((1, 2), -1, "cannot be")],
)
def test_blocks_that_do_not_fit_are_refused(tmp_path, blocks, entries, words):
    for number in (1, 2, 3):
        savemat(tmp_path / f"case.{number}.mat", {"block": csc_array(np.eye(3))})
    (tmp_path / "case.3.mat").write_bytes((tmp_path / "case.3.mat").read_bytes()[:-20])
    fields = {"mmuBlocks": np.array(blocks), "entries": np.array([entries])}
    with pytest.raises(InputError, match=words):
        join_blocks(Node(fields, str(tmp_path / "case.mat"), "dij.physicalDose"))
