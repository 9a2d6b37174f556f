import csv
import os
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.io
from plans import command, edited_matfile, write

import mmu_bridge
from mmu_bridge import InputError
from mmu_bridge.analysis.cohort import goal_rows, goal_tables
from mmu_bridge.analysis.sweep_table import COLUMNS, compare_with_reference, describe_choices, new_row
from mmu_bridge.results.labels import label_files
from mmu_bridge.workflows import sweep_task


def table(folder):
    with (folder / "sweep.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("runs/*/*/weights.mat")}


@pytest.fixture
def calls(monkeypatch):
    """The names of the sweep's calls to read_case and optimize."""
    made = []
    for name, function in (("read_case", sweep_task.case_from), ("optimize", sweep_task.optimized_plan)):

        def counted(*arguments, name=name, function=function, **options):
            made.append(name)
            return function(*arguments, **options)

        monkeypatch.setattr(sweep_task, function.__name__, counted)
    return made


def test_the_command_goes_past_a_failed_case_and_keeps_names_as_text(phantom_file, tmp_path):
    def rename_target(variables):
        variables["cst"][0, 1] = "<b>=1+1"

    good, bad = edited_matfile(phantom_file, tmp_path / "=sum.mat", rename_target), write(tmp_path / "bad.mat", "no")
    out = tmp_path / "out"
    options = ("--tolerance", "50%", "--machine", "varian-like", "--effort", "fast", "--method", "graduated,rounding")
    done = command("sweep", bad, good, "--no-report", "--min-weight", "5,200", "--out", out, *options)
    assert done.returncode == 1 and "graduated: the largest minimum within 50%" in done.stdout, done.stderr
    rows = table(out)
    assert len(rows) == 12 and all("not a MAT-file" in row["error"] for row in rows[:6])
    case = mmu_bridge.read_case(good)
    for row in rows[6:]:
        weights = scipy.io.loadmat(out / row["weights"])["w"].ravel()
        assert weights[weights > 0].min() >= float(row["minimum"])
        assert float(row["objective"]) == pytest.approx(mmu_bridge.evaluate(case, weights).objective)
        assert (row["case"], row["target"], row["error"]) == ("'=sum", "<b>=1+1", "")
        assert float(row["delivery_time_s"]) > 0
    allowed = 1.5 * min(float(row["objective"]) for row in rows[6:] if row["minimum"] == "0.0")
    within = [row for row in rows[7:9] if float(row["objective"]) <= allowed]
    assert [row for row in rows[6:9] if row["recommended"] == "true"] == within[-1:] != []
    page = (out / "sweep.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;=1+1" in page and "<b>=1" not in page and page.count("<img") == 1


def test_a_case_is_read_once_and_a_rerun_resumes(phantom_file, tmp_path, calls):
    def interrupt(row):
        if row["minimum"] == 30:
            raise KeyboardInterrupt

    options = {"min_weight": [5, 30, 60, 90], "effort": "fast", "report": False}
    with pytest.raises(KeyboardInterrupt):
        mmu_bridge.sweep(phantom_file, tmp_path, progress=interrupt, **options)
    rows = mmu_bridge.sweep(phantom_file, tmp_path, **options)
    assert calls == ["read_case", "optimize", "optimize"] * 2
    assert mmu_bridge.sweep(phantom_file, tmp_path, **options) == rows and len(calls) == 6


def test_runs_from_other_inputs_are_neither_reused_nor_replaced_unasked(phantom_file, tmp_path):
    machine = write(tmp_path / "m.toml", 'format_version = 1\nname = "M"\nmin_mu = 1\nprotons_per_mu = "t.csv"')
    out, options = tmp_path / "out", {"min_mu": [10], "effort": "fast", "machine": machine, "report": False}
    write(tmp_path / "t.csv", "50,2e6\n200,2e6")
    (first,), earlier = mmu_bridge.sweep(phantom_file, out, **options), stamps(out)
    write(tmp_path / "t.csv", "50,4e6\n200,4e6")
    with pytest.raises(InputError, match="a run with another machine"):
        mmu_bridge.sweep(phantom_file, out, **options)
    assert stamps(out) == earlier
    (second,) = mmu_bridge.sweep(phantom_file, out, force=True, **options)
    assert second["total_mu"] == pytest.approx(first["total_mu"] / 2, rel=0.1)


def test_the_largest_sound_minimum_within_the_tolerance_is_named():
    results = [
        ("a", 0, 10.2),
        ("a", 5, 10.1),
        ("a", 10, 10.6),
        ("a", 20, 10.5),
        ("a", 30, 10.4),
        ("b", 0, 10),
        ("b", 5, 11),
    ]
    rows = [
        new_row(method=method, minimum=g, minimum_unit="mu", objective=value, deliverable=True, constraints_met=g != 30)
        for method, g, value in results
    ]
    compare_with_reference(rows, 0.05)
    assert [(row["minimum"], row["excess_percent"]) for row in rows if row["recommended"]] == [(20, pytest.approx(5))]
    first, second = describe_choices(rows, 0.05)
    assert first.endswith("is 20 MU.") and "none of the minimums" in second


def test_cases_of_one_name_are_told_apart_by_their_folders():
    labels = label_files(["p1/a/case.mat", "p2/a/case.mat", "p2/b/case.mat", "other.mat", "./other.mat"], "_")
    assert list(labels.values()) == ["p1_a_case", "p2_a_case", "b_case", "other"]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (("--min-mu", "0,02"), "decimal points"),
        (("--min-weight", "5", "--tolerance", "0.05"), "as in 5%"),
        (("--min-weight", "5,-1"), "not negative"),
        (("--min-weight", "5", "--method", "best"), "'best' is unknown"),
        ((), "--min-weight or as --min-mu"),
    ],
)
def test_bad_options_are_refused_at_once(phantom_file, options, reason, tmp_path):
    failed = command("sweep", phantom_file, "--out", tmp_path / "out", *options)
    assert failed.returncode == 2 and reason in failed.stderr and not list(tmp_path.iterdir())


def test_the_manual_lists_every_column(phantom_file):
    manual = (phantom_file.parents[1] / "docs/reference/sweep.md").read_text(encoding="utf-8")
    assert [name for name in COLUMNS if f"`{name}`" not in manual] == []


@pytest.fixture
def distributed():
    if os.environ.get("CI"):
        return __import__("distributed")
    return pytest.importorskip("distributed", reason="the extra 'cluster' is not installed")


def test_a_cluster_ends_the_sweep_though_a_worker_is_killed_midway(distributed, phantom_file, tmp_path):
    cases = [shutil.copy(phantom_file, tmp_path / f"{name}.mat") for name in "ab"] + [write(tmp_path / "bad.mat", "no")]
    out, options = tmp_path / "out", {"min_weight": list(range(10, 70, 10)), "effort": "fast", "report": False}
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:

        def start_worker():
            line = [
                sys.executable,
                "-m",
                "distributed.cli.dask_worker",
                cluster.scheduler_address,
                "--host",
                "127.0.0.1",
            ]
            flags = ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--local-directory", tmp_path / "dask"]
            return subprocess.Popen([*line, *flags], stderr=subprocess.DEVNULL)

        workers = [start_worker()]
        with ThreadPoolExecutor() as pool:
            try:
                running = pool.submit(mmu_bridge.sweep, cases, out, scheduler=cluster.scheduler_address, **options)
                deadline = time.monotonic() + 300
                while not (before := stamps(out)) and not running.done() and time.monotonic() < deadline:
                    time.sleep(0.005)
                workers[0].kill()
                workers[0].wait()
                assert 0 < len(stamps(out)) < 12
                workers.append(start_worker())
                rows = running.result(timeout=300)
            finally:
                for worker in workers:
                    worker.kill()
                    worker.wait()
                cluster.close()
    assert before.items() <= stamps(out).items()
    assert [bool(row["error"]) for row in rows] == [False] * 12 + [True] * 6
    local = mmu_bridge.sweep(cases[0], tmp_path / "local", **options)
    assert [row["objective"] for row in rows[:12]] == pytest.approx([row["objective"] for row in local] * 2)


def test_a_scheduler_that_does_not_answer(distributed, phantom_file, tmp_path):
    import dask

    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            mmu_bridge.sweep(
                phantom_file, tmp_path, min_weight=5, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}"
            )


def test_the_effort_goes_to_the_methods_that_have_one(phantom_file, tmp_path):
    rows = mmu_bridge.sweep(
        phantom_file, tmp_path, min_weight=30, methods=["graduated", "scd"], effort="fast", report=False
    )
    assert [row["error"] for row in rows] == [None, None]
    settings = scipy.io.loadmat(tmp_path / rows[0]["weights"], simplify_cells=True)["settings"]
    assert settings["effort"] == "fast"
    with pytest.raises(InputError, match="scd has no effort"):
        mmu_bridge.sweep(phantom_file, tmp_path, min_weight=30, methods="scd", effort="fast")


def test_times_stand_beside_minimums_and_the_fastest_is_named(phantom_file, tmp_path, calls):
    options = {"max_time": [8, 14], "machine": "varian-like", "tolerance": 0.5, "effort": "fast", "report": False}
    rows = mmu_bridge.sweep(phantom_file, tmp_path, **options)
    runs = [(0, None), (3, None), (10, None), (30, None), (0, 14), (0, 8)]
    assert [(row["minimum"], row["max_time_s"]) for row in rows] == runs
    assert all(row["delivery_time_s"] <= row["max_time_s"] for row in rows[4:])
    fastest = min((r for r in rows if r["objective"] <= 1.5 * rows[0]["objective"]), key=lambda r: r["delivery_time_s"])
    assert [row for row in rows if row["recommended"]] == [fastest] and fastest["max_time_s"]
    assert "The fastest plan within 50%" in (tmp_path / "sweep.html").read_text(encoding="utf-8")
    assert mmu_bridge.sweep(phantom_file, tmp_path, **options) == rows and calls.count("optimize") == 6
    with pytest.raises(InputError, match=r"\[timing\]"):
        mmu_bridge.sweep(phantom_file, tmp_path / "other", max_time=[10])


def test_dose_rates_rise_with_the_minimum_and_need_no_new_solve(phantom_file, tmp_path, calls):
    options = {"min_mu": [1, 40], "machine": "flash-like", "effort": "fast", "report": False}
    mmu_bridge.sweep(phantom_file, tmp_path, **options)
    assert not (tmp_path / "dose_rate.csv").exists()
    mmu_bridge.sweep(phantom_file, tmp_path, flash_dose=0.5, **options)
    with (tmp_path / "dose_rate.csv").open(encoding="utf-8-sig") as file:
        low, high = (float(row["dose_averaged_percent"]) for row in csv.DictReader(file) if row["structure"] == "PTV")
    assert low < high and calls.count("optimize") == 2
    assert "ignores all pauses" in (tmp_path / "sweep.html").read_text(encoding="utf-8")


def test_a_cohorts_scorecard_and_a_missed_first_goal(phantom_file, tmp_path):
    protocol = (phantom_file.parents[1] / "examples/phantom_protocol.toml").read_text()
    hopeless = protocol + '[[goal]]\nstructure = "PTV"\ngoal = "Dmax <= 10 Gy"\nrank = 1\n'
    hopeless += '[[goal]]\nstructure = "PTV"\ngoal = "D50% >= 50 Gy"\nrank = 1\n'
    path, out = write(tmp_path / "p.toml", hopeless), tmp_path / "out"
    options = ("--objectives", path, "--min-weight", 30)
    done = command("sweep", phantom_file, *options, "--effort", "fast", "--out", out)
    assert done.returncode == 1 and all(word in done.stdout for word in ("GOAL MISSED", "Gy met"))
    (row,) = table(out)
    with (out / "scorecard.csv").open(encoding="utf-8-sig") as file:
        results = [line["result"] for line in csv.DictReader(file)]
    assert row["first_rank_met"] == "false"
    assert (int(row["goals_met"]), int(row["goals_missed"])) == (results.count("met"), results.count("missed"))
    assert "Gy MISSED" in (out / "sweep.html").read_text(encoding="utf-8")
    given = (phantom_file, *options, "--weights", out / row["weights"])
    assert command("evaluate", *given).returncode == 1
    assert command("export", *given, "--no-report", "--out", tmp_path / "a").returncode == 1
    assert (
        command(
            "optimize", phantom_file, *options, "--effort", "fast", "--no-report", "--out", tmp_path / "b"
        ).returncode
        == 1
    )


def test_a_goal_has_one_row_whatever_each_patient_calls_its_structure(phantom_file, tmp_path):
    def rename(variables):
        variables["cst"][1, 1] = np.array(["Myelon"])

    cases = [phantom_file, edited_matfile(phantom_file, tmp_path / "other.mat", rename)]
    protocol = phantom_file.parents[1] / "examples/phantom_protocol.toml"
    mmu_bridge.sweep(cases, tmp_path / "out", objectives=protocol, min_weight=[30], effort="fast", report=False)
    with (tmp_path / "out/scorecard.csv").open(encoding="utf-8-sig") as file:
        names = [line["structure"] for line in csv.DictReader(file) if line["goal"] == "D0.1cc <= 45 Gy"]
    assert names == ["SpinalCord"] * 2
    assert (tmp_path / "out/sweep.html").read_text(encoding="utf-8").count("D0.1cc &lt;= 45 Gy") == 1


def test_a_goal_that_one_patient_lacks_reads_skipped():
    goal = {"rank": 1, "structure": "Cord", "goal": "Dmax <= 45 Gy", "robustness": "none", "unit": "Gy", "limit": 45}
    goal["quantity"] = "dose"
    cards = {
        "a": {"goals": [goal | {"achieved": 46, "met": False}], "skipped": ["Lens"]},
        "b": {"goals": [], "skipped": ["Cord"]},
    }
    rows = [new_row(case=name, method="m", minimum=5, scorecard=card) for name, card in cards.items()]
    assert goal_tables(rows)[0][2:] == [
        ("1", "Cord", "Dmax <= 45 Gy", "46.00 Gy MISSED", "skipped"),
        ("", "Lens", "", "skipped", "-"),
    ]
    assert [(row["case"], row["result"]) for row in goal_rows(rows)] == [
        ("a", "missed"),
        ("a", "skipped"),
        ("b", "skipped"),
    ]


def test_no_run_is_named_that_loses_a_goal():
    rows = [
        new_row(method="a", minimum=g, objective=1, deliverable=True, constraints_met=True, scorecard={"goals": goals})
        for g, met in ((0, (True, False)), (5, (True, True)), (9, (False, True)))
        for goals in [[{"met": each} for each in met]]
    ]
    compare_with_reference(rows, 0.05)
    assert [row["minimum"] for row in rows if row["recommended"]] == [5]
