"""A sweep over anatomies with a table of patients, and a row of limits for one goal."""

import csv
import html
import json
import logging
import re
import shlex
import shutil
import threading
import time
from contextlib import nullcontext

import numpy as np
import pydicom
import pytest
import scipy.io
from cohorts import NAMES, PROTOCOL, write_cohort
from plans import command, write

import mmu_bridge
from mmu_bridge import Goal, InputError, Protocol
from mmu_bridge.analysis.cohort import goal_rows, series_of, wide_rows
from mmu_bridge.analysis.sweep_table import figures_of, marks_of, passes
from mmu_bridge.intake.cohort import COLUMNS
from mmu_bridge.intake.varying import Variation
from mmu_bridge.runtime import memory_sharing
from mmu_bridge.runtime.memory_sharing import OverWorkerLimit, claim_memory, shared_memory
from mmu_bridge.settings.patients_csv import read_patients
from mmu_bridge.workflows import cluster as cluster_module
from mmu_bridge.workflows import planning, sweep_task
from mmu_bridge.workflows.cluster import one_for_each_worker


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("runs/*/*/*")}


def export_commands(folder):
    page = (folder / "sweep.html").read_text(encoding="utf-8")
    return [shlex.split(html.unescape(line)) for line in re.findall("<code>mmu-bridge (export .*?)</code>", page)]


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    root = tmp_path_factory.mktemp("cohort")
    return root, write_cohort(root) | {"report": False}


@pytest.fixture(scope="module")
def swept(cohort):
    root, options = cohort
    return mmu_bridge.sweep([], root / "out", patients=root / "table.csv", **options)


def test_each_patient_has_what_their_row_says(cohort, swept):
    root, options = cohort
    plans = {row["case"]: pydicom.dcmread(root / "out" / row["ion_plan"]) for row in swept}
    angles = {
        name: [own.IonControlPointSequence[0].GantryAngle for own in plan.IonBeamSequence]
        for name, plan in plans.items()
    }
    assert angles == {"a": [0], "b": [0, 90], "c": [90]}
    assert [round(row["d2_gy"], -1) for row in swept] == [50, 40, 50]
    assert {
        row["case"]: row["structure"] for row in table(root / "out/structures.csv") if row["name"] == "Gland"
    } == NAMES
    for row in table(root / "out/cohort.csv"):
        score = -2 + 0.05 * float(row["Gland Dmean [Gy]"]) + 0.5 * (row["case"] == "b")
        assert float(row["NTCP(Dry) [%]"]) == pytest.approx(100 / (1 + np.exp(-score)))
    alone = mmu_bridge.plan(root / "a", root / "alone", gantry=[0], **options)
    assert np.array_equal(scipy.io.loadmat(root / "out" / swept[0]["weights"])["w"].ravel(), alone.weights)


def test_the_given_dose_has_the_figures_of_compare(cohort, swept):
    root, options = cohort
    (own,) = mmu_bridge.compare(root / "a", dose=[root / "a.dcm"], objectives=options["objectives"])["doses"]
    expected = next(goal["achieved"] for goal in own["scorecard"]["goals"] if "Dmean" in goal["goal"])
    doses = table(root / "out/cohort.csv")
    assert [(row["case"], row["dose"][:2]) for row in doses] == [
        ("a", "ph"),
        ("a", "pl"),
        ("b", "ph"),
        ("b", "pl"),
        ("c", "pl"),
    ]
    assert float(doses[0]["Gland Dmean [Gy]"]) == pytest.approx(expected)
    row = next(row for row in table(root / "out/scorecard.csv") if "Dmean" in row["goal"])
    assert float(row["difference"]) == pytest.approx(float(row["achieved"]) - expected)


def test_a_rerun_does_nothing_again_and_a_changed_row_fails_alone(cohort, swept):
    root, options = cohort
    out = shutil.copytree(root / "out", root / "again")
    before, text = stamps(out), (root / "table.csv").read_text(encoding="utf-8-sig")
    assert [row["objective"] for row in mmu_bridge.sweep([], out, patients=root / "table.csv", **options)] == [
        row["objective"] for row in swept
    ]
    changed = write(root / "changed.csv", text.replace("a;0;", "a;10;").replace("b.dcm", "lost.dcm"))
    a, b, c = mmu_bridge.sweep([], out, patients=changed, **options)
    assert "another gantry" in a["error"] and "lost.dcm" in b["comparison_error"] and not (b["error"] or c["error"])
    assert stamps(out) == before


def test_names_are_listed_before_planning_with_what_is_wrong(cohort, tmp_path):
    root, options = cohort
    patients = write(root / "bad.csv", "patient,gantry,name Gland\na,0,Nothing\nb,north,\nc,0,\nlost,0,\n")
    given = ("--machine", options["machine"], "--objectives", options["objectives"], "--patients", patients)
    done = command("sweep", *given, "--dry-run", "--out", tmp_path / "out")
    a, b, c, lost = re.split("== .* ==", done.stdout)[1:]
    assert "PROBLEM" in a and "'Nothing'" in a and "line 3" in b and re.search("Gland +NONE", c) and "PROBLEM" in lost
    assert done.returncode == 1 and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("heading", "cell", "problem"),
    [
        ("factor baseline", "63", "times its coefficient"),
        ("hu_table", "lost.csv", "lost.csv"),
        ("earlier_scale", "2", "earlier_dose"),
    ],
)
def test_a_cell_that_cannot_be_planned_is_named_before_planning(cohort, tmp_path, heading, cell, problem):
    root, options = cohort
    patients = write(tmp_path / "table.csv", f"patient,{heading}\n{root / 'a'},{cell}\n{root / 'b'},\n")
    rows = mmu_bridge.sweep([], tmp_path / "out", patients=patients, dry_run=True, gantry=[0], **options)
    [found] = [row for row in rows if not row["name"]]
    assert found["case"] == "a" and "line 2" in found["remark"] and problem in found["remark"]


def test_what_a_patient_lacks_is_not_listed_as_derived_and_is_not_varied(cohort, tmp_path):
    root, options = cohort
    derived = '[structures.Near]\nunion = ["Gland"]\nmargin_mm = 3\n[structures.Nearer]\nunion = ["Near"]\n'
    options = options | {"objectives": write(tmp_path / "protocol.toml", PROTOCOL + derived), "dry_run": True}
    rows = mmu_bridge.sweep([root / "a", root / "c"], tmp_path / "out", **options)
    found = {(row["case"], row["structure"]) for row in rows if row["name"].startswith("Near")}
    assert found == {("a", "Near"), ("a", "Nearer"), ("c", "")}
    rows = mmu_bridge.sweep([root / "a", root / "c"], tmp_path / "out", vary="parotis Dmean=10,20", **options)
    assert [row["case"] for row in rows if "cannot be varied" in row["remark"]] == ["c"]


@pytest.mark.parametrize(
    ("prescription", "goals", "share"),
    [
        (40, ["D95% >= 57 Gy"], "142 %"),
        (70, ["V57Gy >= 95%", "Dmin >= 50 Gy"], "81 %"),
        (60, ["D95% >= 57 Gy", "Dmin >= 45 Gy"], None),
        (70, ["D95% >= 95%", "Dmin >= 50 Gy"], None),
        (40, ["Dmean >= 115%"], None),
    ],
)
def test_coverage_in_gy_that_does_not_fit_the_prescription_is_a_caution(phantom_file, prescription, goals, share):
    protocol = Protocol(goals=[Goal("PTV", text) for text in goals], prescription={"PTV": prescription})
    case = mmu_bridge.read_case(phantom_file, objectives=protocol)
    cautions = mmu_bridge.summarize(mmu_bridge.evaluate(case, np.ones(case.spots.count)))["cautions"]
    found = re.findall(r"asks for (\d+ %) of the prescription", " ".join(cautions))
    assert found == ([share] if share else [])


def test_a_patient_without_a_row_is_not_planned_with_anothers_beams(cohort, tmp_path):
    root, options = cohort
    patients = write(tmp_path / "one.csv", "patient\nA\n")
    names = mmu_bridge.sweep([root / "a", root / "b"], tmp_path / "out", patients=patients, dry_run=True, **options)
    assert [row["case"] for row in names if "no row" in row["remark"]] == ["b"]
    with pytest.raises(InputError, match="would be read as the patient's"):
        mmu_bridge.sweep(root / "a", root / "a/out", gantry=[0], **options)


def test_the_pages_command_exports_a_patients_run(cohort, swept, tmp_path):
    root, _ = cohort
    line = export_commands(root / "out")[1]
    done = command(*line[:-1], tmp_path / "b")
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "b/plan.dcm").read_bytes() == (root / "out" / swept[1]["ion_plan"]).read_bytes()
    assert "the run's plan is finished" in command(*line[:-1], tmp_path / "c", "--min-mu", 5).stderr


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ('patient,gantry\na,"60,180"', [60, 180]),
        ("sep=;\nMy study\nPatient;Gantry\n\na;60,5 180\u00b0", [60.5, 180]),
        ("Case\tGANTRY\t\na\t60, 180, 300\t", [60, 180, 300]),
        ("patient;gantry\na;60,180", "one number or two"),
        ("patient,gantry\na,60,180", "has no heading"),
        ("patient,gantri\na,60", "the nearest are 'gantry'"),
        ("patient,gantry,Gantry\na,60,60", "say the same"),
        ("patient,gantry\n,60", "names no patient"),
        ("gantry\n60", "no column is headed patient"),
    ],
)
def test_a_table_is_read_as_spreadsheets_save_it(text, numbers, tmp_path):
    def gantry():
        (row,) = read_patients(write(tmp_path / "t.csv", text), COLUMNS)
        return row.numbers_in(row.cells["gantry", ""])

    if isinstance(numbers, list):
        assert gantry() == numbers
    else:
        with pytest.raises(InputError, match=numbers):
            gantry()


def test_each_limit_is_planned_from_its_neighbour_and_can_be_exported(phantom_file, tmp_path, monkeypatch):
    starts, solve = [], planning._as_weights
    monkeypatch.setattr(sweep_task, "core_count", lambda: 2)  # so that each is written beside the next solve
    monkeypatch.setattr(
        planning, "_as_weights", lambda case, start: starts.append(type(start).__name__) or solve(case, start)
    )
    options = {"objectives": phantom_file.parents[1] / "examples/phantom_protocol.toml", "min_weight": 30}
    options |= {"effort": "fast", "report": False}
    rows = mmu_bridge.sweep(phantom_file, tmp_path, vary="cord d0.1cc=20,45,30", **options)
    assert [row["varied_limit"] for row in rows] == [45, 30, 20] and starts.count("Plan") == 2
    achieved = [float(row["SpinalCord D0.1cc [Gy]"]) for row in table(tmp_path / "cohort.csv")]
    assert all(own <= limit for own, limit in zip(achieved, (45, 30, 20), strict=True)) and achieved[0] > 20
    line = export_commands(tmp_path)[-1]
    assert command(*line, "--no-report").returncode == 0
    goals = json.loads((tmp_path / line[-1] / "summary.json").read_bytes())["scorecard"]["goals"]
    assert (goals[0]["limit"], goals[0]["achieved"]) == (20, pytest.approx(achieved[-1]))
    before = stamps(tmp_path)
    assert len(mmu_bridge.sweep(phantom_file, tmp_path, vary="cord d0.1cc=20,45,30,25", **options)) == 4
    assert before.items() < stamps(tmp_path).items()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("parotid mean=18,22.5 Gy", ["Dmean <= 22.5 Gy", "Dmean <= 18 Gy"]),
        ("PTV 70 D95%=97,95", ["D95% >= 95%", "D95% >= 97%"]),
        ("Cord Dmax rank 3=20", ["Dmax <= 20 Gy"]),
        ("Cord Dmax=20", "add its rank"),
        ("Parotid Dmax=20", "vary one of: Parotid Dmean <= 26 Gy"),
        ("Parotid Dmean=2000 cGy", "in the unit of the goal"),
        ("Parotid Dmean", "is not understood"),
        ("Parotid Dmean=0,05", "decimal points"),
        ("Parotid Dmean=22,5;30", "decimal points"),
        ("Parotid Dmean=22,5 30", "decimal points"),
        ("Parotid Dmean=22,5, 30", "decimal points"),
        ("Parotid Dmean=18, 22.5; 30", ["Dmean <= 30 Gy", "Dmean <= 22.5 Gy", "Dmean <= 18 Gy"]),
    ],
)
def test_the_varied_goal_is_found_however_it_is_spelt(text, expected):
    goals = [Goal("Parotid", "Dmean <= 26 Gy"), Goal("PTV70", "D95% >= 95%"), Goal("Cord", "Dmax <= 45 Gy")]
    protocol = Protocol(goals=[*goals, Goal("Cord", "Dmax <= 30 Gy", rank=3)], prescription={"PTV70": 70})

    def changed():
        found = Variation.of(text).protocols(protocol).values()
        return [new.text for own in found for new, old in zip(own.goals, protocol.goals, strict=True) if new is not old]

    if isinstance(expected, list):
        assert changed() == expected
    else:
        with pytest.raises(InputError, match=expected):
            changed()


def test_a_task_waits_for_the_memory_that_another_has_claimed(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(memory_sharing.tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(memory_sharing, "available_bytes", lambda: 3e8)
    monkeypatch.setattr(memory_sharing, "_WAIT_S", 0.01)

    def second():
        with shared_memory(None):
            claim_memory(2e8)

    with caplog.at_level(logging.INFO), shared_memory(None):
        claim_memory(2e8)
        (thread := threading.Thread(target=second)).start()
        thread.join(0.3)
        assert thread.is_alive()
    thread.join(10)
    assert not thread.is_alive() and not list(tmp_path.iterdir())
    with shared_memory(1e6), pytest.raises(OverWorkerLimit):
        claim_memory(1)


def test_a_task_goes_to_a_worker_that_has_its_memory(monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed", reason="the extra 'cluster' is not installed")
    monkeypatch.setattr(memory_sharing.tempfile, "tempdir", str(tmp_path))

    def limit_after_claiming(more_bytes):
        claim_memory(more_bytes)
        return distributed.get_worker().memory_manager.memory_limit

    workers = {
        gb: {"cls": distributed.Worker, "options": {"memory_limit": gb * 10**9, "host": "127.0.0.1"}} for gb in (5, 7)
    }
    scheduler = {"cls": distributed.Scheduler, "options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}}
    with distributed.SpecCluster(workers, scheduler) as cluster:
        large = 5e9 - memory_sharing.used_bytes()
        found = dict(one_for_each_worker(cluster.scheduler_address, limit_after_claiming, [large, 9e9]))
    assert found[large] == 7e9 and "no worker's memory limit allows that" in str(found[9e9])


def test_only_figures_of_one_kind_are_pooled_or_subtracted(swept):
    row = swept[0]
    goal = next(own for own in row["scorecard"]["goals"] if own["protocol_name"] == "Gland")

    def dose(*changes):
        return {"label": "photons", "ntcp": [], "scorecard": {"skipped": [], "goals": [goal | own for own in changes]}}

    robust = {"robustness": "OWC", "achieved": 7}
    planned = dose({"achieved": 5}, {"achieved": 5, "limit": 9}, {"achieved": 10, "unit": "%"}, robust)
    given = dose({"achieved": 1, "on_part": True}, {"achieved": 4, "unit": "%"}, robust | {"nominal_only": True})
    rows = [row | planned | {"compared": given}]
    figures = [{title: value for title, value in own.items() if "[" in title and value} for own in wide_rows(rows)]
    assert figures == [
        {"Gland Dmean on a part [Gy]": 1, "Gland Dmean [%]": 4, "Gland Dmean [Gy]": 7},
        {"Gland Dmean [Gy]": 5, "Gland Dmean [%]": 10, "Gland Dmean (OWC) [Gy]": 7},
    ]
    assert [own["difference"] for own in goal_rows(rows)] == [-2, -2, 6, None]


def test_a_task_that_ends_each_of_its_workers_fails_alone(monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed", reason="the extra 'cluster' is not installed")
    monkeypatch.setattr(memory_sharing.tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(cluster_module, "_ONE_AT_A_TIME", nullcontext())  # all workers are in this process

    def work(name):
        if name == "fatal":
            worker = distributed.get_worker()
            worker.loop.add_callback(worker.close, executor_wait=False)
            while worker.status.name != "closed":
                time.sleep(0.01)
        return name

    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=4, threads_per_worker=1, processes=False, **places) as cluster:
        found = dict(one_for_each_worker(cluster.scheduler_address, work, ["fatal", "a", "b"]))
        assert len(cluster.scheduler.workers) == 1
    assert "died" in str(found.pop("fatal")) and found == {"a": "a", "b": "b"}


def test_a_lost_safeguard_and_a_missed_interplay_are_not_passed_over(swept):
    summary = {"interplay": {"met": False}, "cautions": ["INTERPLAY: in one fraction it raises D5 - D95."]}
    floor = {"structure": "PTV", "goal": "Dmin >= 85%", "limit": 85, "achieved": 86, "met": True}
    kept = swept[2] | {"scorecard": swept[2]["scorecard"] | {"safeguards": [floor]}, "first_rank_met": True}
    card = kept["scorecard"] | {"safeguards": [floor | {"achieved": 70, "met": False}], "first_rank_met": True}
    stored = kept | {"structures": [], "delivery_time": None, "mu_range": None}
    lost = kept | figures_of(stored | summary | {"scorecard": card}) | {"minimum": 9}
    assert passes(kept) and not passes(lost) and {"SAFEGUARD MISSED", "INTERPLAY"} <= set(marks_of(lost))
    floors = [own["c"]["PTV safeguard: Dmin >= 85%"].achieved for own in series_of([kept, lost]).values()]
    assert floors == [86, 70]


@pytest.mark.parametrize("limits", ["12,6", "6"])
def test_an_arc_that_spares_a_gland_first_still_covers_the_target(cohort, tmp_path, limits):
    root, options = cohort
    arc = {"gantry": [0, 20, 40, 60, 80, 100], "arc": True, "machine": "arc-like"}
    rows = mmu_bridge.sweep(root / "a", tmp_path / "out", vary=f"Gland Dmean={limits}", **options | arc)
    assert [row["scorecard"]["missed"] for row in rows] == [0] * len(limits.split(","))
