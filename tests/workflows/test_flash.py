"""Transmission beams, and goals on the dose rate."""

import re
import tomllib

import numpy as np
import pydicom
import pytest
from clinic import Z, write_machine, write_tank
from dicom_builder import box, roi, write_ct, write_rois
from plans import command, validator_errors, write

import mmu_bridge
from mmu_bridge import InputError
from mmu_bridge.intake.machines import example_machines
from mmu_bridge.model.goals.rates import parse_rate_goal

SQUARE = """fractions = 1
rbe = 1
objective = [{ structure = "Slab", goal = "D = 8 Gy", penalty = 1000 }]
goal = [{ structure = "Entrance", goal = "V40Gy/s >= 80%" }]
"""
TIMING = "timing = { layer_switch_s = 0.2, mu_per_s = 60000, min_spot_s = 0.001, scan_speed_m_per_s = [10, 20] }"
TANK = """fractions = 1
[prescription]
PTV = 10
[[goal]]
structure = "PTV"
goal = "D95% >= 9.5 Gy"
rank = {}
[[goal]]
structure = "Body"
goal = "{}"
rank = {}
"""


def entrance_share(path, sigma_mm):
    """The percent of a field of 150 mm at 40 Gy/s, from the file and the machine's constants alone."""
    machine = tomllib.loads(example_machines()["flash-like"].read_text())
    (beam,), timing = pydicom.dcmread(path).IonBeamSequence, machine["timing"]
    point, _ = beam.IonControlPointSequence
    mu, places = np.array(point.ScanSpotMetersetWeights), np.reshape(point.ScanSpotPositionMap, (-1, 2))
    rate = min(np.interp(point.NominalBeamEnergy, *np.transpose(timing["mu_per_s"])), mu.min() / timing["min_spot_s"])
    moves_s = np.r_[0, (np.abs(np.diff(places, axis=0)) / 1000 / timing["scan_speed_m_per_s"]).max(axis=1)]
    ends_s = np.cumsum(moves_s + mu / rate)
    moments_s, rates = np.column_stack([ends_s - mu / rate, ends_s]).ravel(), []
    for where in np.random.default_rng(0).uniform(-75, 75, (1500, 2)):
        doses = mu * np.exp(-np.square(places - where).sum(axis=1) / (2 * sigma_mm**2))
        running = np.column_stack([doses.cumsum() - doses, doses.cumsum()]).ravel() / doses.sum()
        rates.append(0.9 * 8 / np.ptp(np.interp([0.05, 0.95], running, moments_s)))
    return 100 * np.mean(np.array(rates) >= 40)


def test_a_square_field_is_scanned_in_strips(pyradplan, tmp_path, tool):
    across, deep = 5.0 * np.arange(-20, 21), 5.0 * np.arange(-2, 10)
    write_ct(tmp_path, across, x=across, y=deep, hu=lambda x, y, z: np.where(y >= 0, 0, -1000))
    slab, inner = (box(-77.5, 77.5, *ends, across[5:-5]) for ends in ((7.5, 22.5), (-2.5, 7.5)))
    body = roi("Body", box(-102.5, 102.5, -2.5, 47.5, across), "EXTERNAL")
    write_rois(tmp_path, body, roi("Slab", slab, "PTV"), roi("Entrance", inner, "ORGAN"))
    options = ["--machine", "flash-like", "--objectives", write(tmp_path / "goals.toml", SQUARE), "--flash-dose", 4]
    done = command(
        "plan", tmp_path, *options, "--gantry", 0, "--transmission", "--dose-resolution", 5, "--out", tmp_path / "out"
    )
    assert done.returncode == 0 and "V40Gy/s >= 80%" in done.stdout and "pass through" not in done.stderr, done.stderr
    assert entrance_share(tmp_path / "out/plan.dcm", 4) >= 75
    points = pydicom.dcmread(tmp_path / "out/plan.dcm").IonBeamSequence[0].IonControlPointSequence
    assert {point.ScanSpotReorderingAllowed for point in points} == {"NOT ALLOWED"}
    assert not validator_errors(tool("dciodvfy"), tmp_path / "out/plan.dcm")


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    """Beams 1 and 3 pass through, and beam 2 has Bragg peaks."""
    folder = tmp_path_factory.mktemp("tank")
    write_tank(folder, target=(-14, 14, -10, 10), more=[roi("Before", box(-14, 14, -40, -26, Z[13:18]), "ORGAN")])
    goals, room = write(folder / "goals.toml", TANK.format(1, "V40Gy/s >= 85%", 2)), write_machine(folder, TIMING)
    options = {"gantry": [0, 90, 180], "transmission_beams": [1, 3], "dose_resolution": 5, "spot_spacing": 6}
    mmu_bridge.compute_dose(folder, folder / "case.mat", machine=room, objectives=goals, **options)
    return folder


def read(tank, *goals):
    objectives = write(tank / "other.toml", TANK.format(*goals)) if goals else None
    return mmu_bridge.read_case(tank / "case.mat", machine=tank / "room.toml", objectives=objectives)


@pytest.fixture(scope="module")
def mixed(tank):
    return mmu_bridge.optimize(read(tank), flash_dose=3, effort="fast")


def test_named_beams_have_the_highest_energy_alone(tank):
    layout = read(tank).spots.layout
    energies = [set(layout.energy_mev[layout.beam == beam]) for beam in range(3)]
    assert energies[0] == energies[2] == {150} and len(energies[1]) > 3 and max(energies[1]) < 130
    assert not (layout.shifter[layout.beam != 1] >= 0).any() and "pass through" not in " ".join(read(tank).assumptions)
    with pytest.raises(InputError, match="from 1 to 2"):
        mmu_bridge.compute_dose(tank, tank / "x.mat", machine=tank / "room.toml", gantry=[0, 9], transmission_beams=[3])


def test_a_beam_that_stops_inside_is_named(tank, tmp_path):
    """At 100 MeV protons reach 77 mm, and the tank is 84 mm deep."""
    room = write_machine(tmp_path, "energy_range_mev = [70, 100]")
    options = {"gantry": [0], "transmission": True, "dose_resolution": 6, "objectives": tank / "goals.toml"}
    case = mmu_bridge.read_case(
        mmu_bridge.compute_dose(tank, tmp_path / "c.mat", machine=room, **options), machine=room
    )
    (said,) = [sentence for sentence in case.assumptions if "pass through" in sentence]
    assert "beam 1 " in said and "100 % of its spots" in said and "up to 84 mm" in said
    assert float(re.search(r"lies at (\d+) mm", said)[1]) == pytest.approx(77, abs=1.5)


def test_the_goal_is_met_at_less_cost_than_by_any_one_minimum(tank, mixed):
    (coverage, rate), plain = mmu_bridge.summarize(mixed)["scorecard"]["goals"], read(tank, 1, "Dmax <= 50 Gy", 2)
    assert coverage["met"] and rate["met"] and mixed.deliverable and (rate["rank"], rate["dose_gy"]) == (2, 3)
    for minimum in (0.01, 60, 240, 960):
        weights = mmu_bridge.optimize(plain, min_mu=minimum, effort="fast").weights
        other = mmu_bridge.evaluate(mixed.case, weights, flash_dose=3)
        assert not other.rate_results[0].met or other.objective > mixed.objective


def test_saved_weights_give_the_same_order_and_figures(tank, mixed, tmp_path):
    mmu_bridge.write_results(mixed, tmp_path)
    again = mmu_bridge.evaluate(read(tank), tmp_path / "weights.mat")
    assert [list(field.spots) for field in again.fields] == [list(field.spots) for field in mixed.fields]
    body = mmu_bridge.summarize(again)["dose_rate"]["structures"][0]
    assert 100 * body["over_time_percent"] / body["over_dose_percent"] == pytest.approx(mixed.rate_results[0].achieved)
    written = pydicom.dcmread(tmp_path / "plan.dcm").IonBeamSequence[0].IonControlPointSequence[0]
    assert written.ScanSpotMetersetWeights == pytest.approx(mixed.mu[mixed.fields[0].layers[0].spots])


def test_ranks_decide_between_the_rate_and_the_dose(tank):
    """The rate needs the transmission beams, and a low dose before the target the Bragg peaks."""
    behind = '[[goal]]\nstructure = "Before"\ngoal = "Dmean <= 0.5 Gy"\nrank = {}\n'
    for rate_rank, dose_rank in ((2, 3), (3, 2)):
        goals = write(tank / "both.toml", TANK.format(1, "V40Gy/s >= 85%", rate_rank) + behind.format(dose_rank))
        case = mmu_bridge.read_case(tank / "case.mat", machine=tank / "room.toml", objectives=goals)
        plan = mmu_bridge.optimize(case, flash_dose=3, effort="fast")
        assert [goal["met"] for goal in mmu_bridge.summarize(plan)["scorecard"]["goals"]] == [True, True, False]


def test_a_goal_out_of_reach_is_missed_and_spoils_nothing(tank, mixed, tmp_path):
    plan = mmu_bridge.optimize(read(tank, 2, "V1000000Gy/s >= 50%", 1), flash_dose=3, effort="fast", max_time=30)
    summary = mmu_bridge.summarize(plan)
    assert not plan.passes and "GOAL MISSED: of rank 1, Body V1000000Gy/s >= 50%." in summary["cautions"]
    assert summary["scorecard"]["goals"][1]["met"] and plan.objective <= mixed.objective
    mmu_bridge.write_report(plan, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Missed: Body V1000000Gy/s" in page
    shown = re.search(r"<b>([\d.]+) s</b>delivery", page)[1], re.search(r"([\d.]+) s of beam-on", page)[1]
    times = summary["delivery_time"]["total_s"], summary["delivery_time"]["beam_on_s"]
    assert tuple(map(float, shown)) == pytest.approx(times, abs=0.006)


def test_a_sweep_does_not_reuse_a_run_whose_goal_was_about_another_dose(tank, tmp_path):
    def run(**options):
        room = tank / "room.toml"
        (row,) = mmu_bridge.sweep(tank / "case.mat", tmp_path, min_mu=[1], machine=room, effort="fast", **options)
        return row

    assert run(flash_dose=99)["solve_seconds"] == run(flash_dose=99)["solve_seconds"]
    with pytest.raises(InputError, match="another flash_dose"):
        run(flash_dose=3)
    assert run(flash_dose=98, force=True)["scorecard"]["goals"][1]["dose_gy"] == 98


def test_what_the_goal_needs(tank, mixed):
    with pytest.raises(InputError, match="flash_dose"):
        mmu_bridge.optimize(mixed.case)
    nothing = mmu_bridge.evaluate(mixed.case, mixed.weights, flash_dose=99)
    assert "met without a voxel to judge" in " ".join(mmu_bridge.summarize(nothing)["cautions"])
    for table, reason in (("[[constraint]]", "needs a rank"), ('[[goal]]\nrobustness = "OWC"', "no robustness")):
        path = write(tank / "bad.toml", f'{table}\nstructure = "Body"\ngoal = "V40Gy/s >= 90%"')
        with pytest.raises(InputError, match=reason):
            mmu_bridge.read_case(tank / "case.mat", objectives=path)


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("V40Gy/s >= 90%", ("over_time", 40, 90, False)),
        ("v 40,5 Gy / sec > 90 % (over time)", ("over_time", 40.5, 90, True)),
        ("V_40Gy/s[%] ≥ 75", ("over_time", 40, 75, False)),
        ("V40Gy/s (dose-averaged) >= 90%", ("dose_averaged", 40, 90, False)),
        ("DADR: V100Gy/s >= 50%", ("dose_averaged", 100, 50, False)),
        ("V40Gy/s >= 90%, dose averaged", ("dose_averaged", 40, 90, False)),
    ],
)
def test_how_the_goal_is_written(text, meaning):
    assert parse_rate_goal(text) == meaning


@pytest.mark.parametrize(
    "text", ["V40Gy/s <= 9%", "V40Gy/s >= 9cc", "V40Gy/s >= 90", "V40cGy/s >= 9%", "V40Gy/s > 100%"]
)
def test_what_is_no_such_goal(text):
    with pytest.raises(InputError, match="goal"):
        parse_rate_goal(text)
