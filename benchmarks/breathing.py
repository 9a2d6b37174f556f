"""A moving target: doses against independent ones, a plan on a real 4D CT, and time against interplay.

    python benchmarks/breathing.py SCRATCH [popi] [mcsquare] [sums] [trade]

It writes into SCRATCH, and exits with 1 if a target is missed. `mcsquare` needs $MMU_BRIDGE_MCSQUARE.
"""

import json
import logging
import os
import resource
import shutil
import sys
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from cases import REFERENCE, ROOT

import mmu_bridge
from mmu_bridge.analysis.comparison import Comparison
from mmu_bridge.dose import find_program
from mmu_bridge.dose.monte_carlo.batch import Batch
from mmu_bridge.dose.monte_carlo.beam import beam_files
from mmu_bridge.dose.monte_carlo.materials import SHIFTER
from mmu_bridge.dose.monte_carlo.phantom import Phantom
from mmu_bridge.dose.monte_carlo.program import Program
from mmu_bridge.intake.machines import read_machine
from mmu_bridge.intake.medium import medium_of, source_of
from mmu_bridge.model.delivery.painting import Paintings
from mmu_bridge.model.delivery.spots import SpotLayout
from mmu_bridge.model.scenarios import Scenario

sys.path.append(str(ROOT / "tests"))
from moving_box import MovingBox, mu_by_phase, pulses_of, write_shifted_plan
from outside_check import Dvh, dicom_structures, read_dose
from second_scans import centres

BOX, POPI, MACHINE = MovingBox(), REFERENCE / "breathing/popi", "beam-like"
PROTONS_IN_A_PHASE = 150_000


@cache
def box_case(scratch: Path) -> mmu_bridge.Case:
    folder = scratch / "box"
    protocol = folder / "protocol.toml" if folder.exists() else BOX.write(folder)
    return mmu_bridge.prepare(folder, breathing=True, objectives=protocol, machine=MACHINE, gantry=[0, 90])


@cache
def box_plan(scratch: Path, **options: Any) -> mmu_bridge.Plan:
    return mmu_bridge.optimize(box_case(scratch), single_field=True, **options)


def shifted_sum(scratch: Path, plan_path: Path, mu: Any) -> Any:
    """Return the dose of the box at rest, under beams that move instead and have these MU in each phase."""
    shutil.copytree(scratch / "box/p0", rest := scratch / "rest", dirs_exist_ok=True)
    shutil.copy(scratch / "box/rs.dcm", rest)
    write_shifted_plan(plan_path, pulses_of(plan_path), mu, BOX.shifts_mm, rest / "plan.dcm")
    mmu_bridge.recompute(rest, scratch / "sum", machine=MACHINE, report=False, force=True)
    return read_dose(scratch / "sum/dose.dcm")


def sums(scratch: Path) -> bool:
    """Hold the written doses of a plain and of a repainted plan against sums that are made from plan.dcm alone."""
    grid, errors = box_case(scratch).dose_grid, []
    ctv_mm, voxels_mm = (
        dicom_structures(scratch / "box/rs.dcm", scratch / "box/p0")[0]["CTV"],
        centres(grid).reshape(-1, 3),
    )
    # In the air beside a face, the partly filled voxels of a moved CT make it another phantom.
    inside_mm = voxels_mm[(np.abs(voxels_mm) < BOX.half_mm).all(axis=1)]
    for name, options in (("one painting", {}), ("auto", {"paintings": "auto"})):
        mmu_bridge.write_results(box_plan(scratch, **options), out := scratch / name, report=False, force=True)
        worst, pulses = (
            json.loads((out / "summary.json").read_text())["interplay"]["worst_fraction"],
            pulses_of(out / "plan.dcm"),
        )
        timed = mu_by_phase(pulses, worst["period_s"], worst["start_percent"] / 100, 10)
        for file, mu in (("dose.dcm", np.tile(pulses[:, 4] / 10, (10, 1))), ("dose_dynamic.dcm", timed)):
            ours, theirs = read_dose(out / file), shifted_sum(scratch, out / "plan.dcm", mu)
            errors.append(np.abs(ours(inside_mm) - theirs(inside_mm)).max() * 10)
            spread = np.ptp(np.percentile(theirs(ctv_mm), [5, 95])) * 10
            print(
                f"{name}, {file}: at most {errors[-1]:.2f} % of 10 Gy off the sum, whose CTV D5 - D95 is {spread:.2f} %"
            )
    return max(errors) <= 1


def trade(scratch: Path) -> bool:
    print("| Plan | Seconds | CTV mean, % | In the 4D dose | At 3 s | At 4 s | At 5 s |\n|---|---|---|---|---|---|---|")

    def row(name: str, plan: mmu_bridge.Plan) -> tuple[float, float]:
        assert plan.interplay and plan.deliverable
        ctv, seconds = plan.interplay.spreads[-1], plan.interplay.timeline.total_s
        figures = 10 * plan.course_dose.figure("CTV", "Dmean"), ctv.in_4d, *ctv.fractions.mean(axis=1)
        print(f"| {name} | {seconds:.0f} | {' | '.join(f'{own:.1f}' for own in figures)} |", flush=True)
        return seconds, ctv.in_a_fraction

    row("One painting", once := box_plan(scratch))
    for count in (2, 4, 8):
        limits = once.limits.painted(Paintings.in_one_visit(np.full(once.weights.size, count)))
        row(f"{count}, light spots dropped", replace(once, weights=once.weights * (once.mu >= count), limits=limits))
    for count in (4, 8):
        row(f"`--paintings {count}`", box_plan(scratch, paintings=count))
    for seconds in (40, 50, 75):
        row(f"`--paintings auto --max-time {seconds}`", box_plan(scratch, paintings="auto", max_time=seconds))
    seconds, percent = row("`--paintings auto`", box_plan(scratch, paintings="auto"))
    return seconds <= 75 and percent <= 4


@cache
def popi_plan(scratch: Path) -> mmu_bridge.Plan:
    options = {"objectives": POPI.parent / "protocol.toml", "machine": MACHINE, "gantry": [180, 250]}
    plan = mmu_bridge.plan(POPI, scratch / "popi", breathing=True, force=True, **options)
    print(f"POPI is planned after {time.process_time():.0f} s of processor time, and in {peak_gb():.1f} GB")
    return plan


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def popi(scratch: Path) -> bool:
    """Judge the landmarks, and the protocol in each phase's written dose."""
    plan, marks = popi_plan(scratch), np.loadtxt(POPI.parent / "popi_landmarks.csv", delimiter=",", skiprows=1)
    assert plan.case.patient.breathing
    structures, results = {own.name: own for own in plan.case.structures}, [peak_gb() <= 4]
    for number, phase in enumerate(plan.case.patient.breathing.phases):
        error_mm = np.linalg.norm(
            phase.way.there(marks[marks[:, 0] == 10, 2:]) - marks[marks[:, 0] == 10 * number, 2:], axis=1
        ).mean()
        dose, line = (
            read_dose(scratch / f"popi/phase_doses/phase_{number + 1:02}.dcm"),
            f"{phase.name}: {error_mm:.2f} mm",
        )
        results.append(error_mm <= 2)
        for goal in mmu_bridge.Protocol.read(POPI.parent / "protocol.toml").goals:
            own = structures[goal.structure]
            figure, met = Dvh(dose(own.grid.positions_mm(own.voxels)), own.grid.voxel_volume_cc).judge(goal.text)
            line += f"; {goal.structure} {goal.text}: {figure:.2f}"
            results.append(met)
        print(line)
    return all(results)


def mcsquare(scratch: Path) -> bool:
    """Let MCsquare sort the timed spots into the phases, and warp their doses with our fields."""
    plan = popi_plan(scratch)
    case, interplay, layout, breathing = plan.case, plan.interplay, plan.delivery.layout, plan.case.patient.breathing
    assert interplay and breathing
    body = medium_of(case.patient, case.structures[-1].mask(), case.dose_grid).body
    phantom, program = Phantom.of(body), find_program(Path(os.environ["MMU_BRIDGE_MCSQUARE"]))
    pulses, breath = pulses_of(scratch / "popi/plan.dcm"), interplay.worst_breath
    # MCsquare gives a whole spot to one phase, so each is cut into short parts. They stand as its plan has them.
    parts = np.ceil(pulses[:, 6] / 0.005).astype(int)
    timed = np.repeat(pulses, parts, axis=0)
    timed[:, [4, 6]] /= np.repeat(parts, parts)[:, None]
    timed[:, 5] += timed[:, 6] * (np.concatenate([np.arange(count) for count in parts]) + 0.5)
    beam, energy, x_mm, y_mm, mu, moments_s, _ = timed[np.lexsort((timed[:, 1], timed[:, 0]))].T
    machine, zeros = read_machine(MACHINE, with_kernels=True), np.zeros(mu.size, int)
    assert not layout.shifters
    spots = SpotLayout(layout.beams, beam - 1, energy, x_mm, y_mm, zeros, zeros - 1)
    weights, shifter = mu * machine.look_up(machine.protons_per_mu, energy) / 1e6, program.materials.named[SHIFTER]
    files = beam_files(source_of(machine, None), spots, np.arange(mu.size), weights, phantom, shifter, Scenario())
    moments_ms = iter(1000 * (moments_s + breath.start / len(breathing.phases) * breath.period_s))
    lines = [
        f"{line} {next(moments_ms):.3f}" if line.count(".") == 3 and "Isocenter" not in before else line
        for before, line in zip(["", *files.plan.splitlines()], files.plan.splitlines(), strict=False)
    ]

    class In4d(Program):
        def run(self, folder: Path, config: str, stop: Any = None) -> str:
            for number, (phase, own) in enumerate(zip(breathing.phases, body.phases.values(), strict=True), 1):
                power = np.maximum(own.grid.sample_nearest(own.stopping_power, phantom.grid), 1e-3)
                write_phase(folder, number, replace(phantom, stopping_power=power), phase.way)
            with (folder / config).open("a") as file:
                file.write("4D_Mode True\n4D_Dose_Accumulation True\nDynamic_delivery True\nField_type Displacement\n")
                file.write(f"Breathing_period {breath.period_s}\n")
            return super().run(folder, config, stop)

    plain = In4d(program.path.with_name("MCsquare_linux"), program.materials)
    files = files._replace(plan="\n".join([*lines, ""]).replace("X Y Weight", "X Y Weight Time"))
    simulated = np.zeros(case.dose_grid.size)
    simulated[phantom.dose_voxels] = Batch(plain, phantom, files, 1.0, PROTONS_IN_A_PHASE, 1).dose()
    simulated *= weights.sum() * case.rbe * case.fractions
    passed = []
    for name in ("dose_dynamic.dcm", "dose.dcm"):
        ours = read_dose(scratch / "popi" / name)(case.dose_grid.positions_mm(np.arange(case.dose_grid.size)))
        figures = Comparison(case, name, simulated, ours, layout.beams).figures()
        print(name, figures["gamma"], f"high dose {100 * figures['high_dose_ratio'] - 100:+.1f} %")
        passed.append(figures["gamma"][-1]["passed_percent"])
    return passed[0] >= 95


def write_phase(folder: Path, number: int, phantom: Phantom, way: Any) -> None:
    """Write a phase's CT and its two fields. Each pulls, has the channels y, x and z, and runs against x and y."""
    for name in ("4DCT", "Fields"):
        (folder / name).mkdir(exist_ok=True)
    phantom.write(folder / "4DCT", 1.0)
    header, places_mm = (folder / "4DCT/ct.mhd").read_text(), centres(phantom.grid)
    (folder / "4DCT/ct.raw").rename(folder / f"4DCT/CT_{number}.raw")
    (folder / f"4DCT/CT_{number}.mhd").write_text(header.replace("ct.raw", f"CT_{number}.raw"))
    for name, transform in ((f"Field_phase{number}_to_Ref", way.there), (f"Field_Ref_to_phase{number}", way.back)):
        field = (transform(places_mm) - places_mm)[:, ::-1, ::-1, [1, 0, 2]] * [-1, -1, 1]
        (folder / f"Fields/{name}.raw").write_bytes(field.astype("<f4").tobytes())
        own = header.replace("ElementType", "ElementNumberOfChannels = 3\nElementType").replace("ct.raw", f"{name}.raw")
        (folder / f"Fields/{name}.mhd").write_text(own)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (popi, mcsquare, sums, trade)}
    results = [parts[name](Path(sys.argv[1])) for name in sys.argv[2:] or parts]
    sys.exit(not all(results))
