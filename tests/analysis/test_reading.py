"""What a physicist does with our pages, in Chromium and in Firefox. Values are held against the DICOM files."""

import base64
import io
import json
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pydicom
import pytest
import readers
from clinic import Z, write_machine, write_tank
from cohorts import write_cohort
from dicom_builder import box, roi
from outside_check import read_dose
from PIL import Image
from plans import write

import mmu_bridge

LONG = "Submandibular_gland_{}_with_a_margin_of_3_mm"
GOALS = """fractions = 5
prescribe = "this_plan"
[prescription]
PTV = 50
Boost = 50
[[goal]]
structure = "PTV"
goal = "D50% >= 49 Gy"
robustness = "OWC"
[[goal]]
structure = "Cord"
goal = "Dmax <= 0.001 Gy"
beam = 2
rank = 2
[[goal]]
structure = "Cord"
goal = "Dmax <= 0.002 Gy"
this_plan_only = true
rank = 2
[[goal]]
structure = "Cord"
goal = "Dmax <= 0.003 Gy"
quantity = "LETxDose"
rank = 2
[[goal]]
structure = "Cord"
goal = "Dmax <= 0.004 Gy EQD2(a/b=2)"
rank = 2
""" + "".join(f'[[goal]]\nstructure = "Body"\ngoal = "V{gy}Gy <= 90%"\nrank = 3\n' for gy in range(1, 50))
TIMING = "[timing]\nlayer_switch_s = 1\nscan_speed_m_per_s = [5, 20]\nmu_per_s = 3000\n"


@pytest.fixture(scope="module", params=["chromium", "firefox-esr"])
def browser(request, tool, tmp_path_factory):
    program = tool(request.param)
    if request.param == "chromium":  # with a dark theme forced on it
        started = readers.chromium(program, "--blink-settings=forceDarkModeEnabled=true")
    else:
        started = readers.firefox(program, tmp_path_factory.mktemp("profile"))
    with started as reader:
        yield reader


@pytest.fixture
def reader(browser):
    yield browser
    errors, browser.errors[:] = list(browser.errors), []
    assert not errors


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A prone patient with a plan on top of an earlier one, and that first plan recomputed and replanned."""
    root = tmp_path_factory.mktemp("pages")
    (folder := root / "export").mkdir()
    organs = [roi(LONG.format(side), box(x, x + 9, 10, 20, Z), "ORGAN") for side, x in (("L", 20), ("R", -30))]
    more = [roi("Cord", box(4, 20, 0, 10, Z), "ORGAN"), roi("Boost", box(-20, -10, -30, -20, Z[13:16]), "PTV"), *organs]
    write_tank(folder, position="HFP", more=more)
    room, goals = write_machine(root, TIMING), write(root / "goals.toml", GOALS)
    options = {"gantry": [70, 350], "spot_spacing": 10, "dose_resolution": 4, "machine": room, "objectives": goals}
    weights = np.random.default_rng(0).uniform(20, 180, 10_000)
    case = mmu_bridge.prepare(folder, **options)
    first = mmu_bridge.evaluate(case, weights[: case.spots.count])
    mmu_bridge.write_results(first, root / "first", report=False)
    shutil.copy(root / "first/dose.dcm", root / "photons.dcm")
    case = mmu_bridge.prepare(folder, range_error=3, earlier_dose=root / "photons.dcm", earlier_fractions=5, **options)
    mmu_bridge.write_results(mmu_bridge.evaluate(case, weights[-case.spots.count :]), root / "second", beam_doses=True)

    # The planning system's dose ends at x = 14 mm, and has 25 Gy more in one voxel.
    shutil.copy(root / "first/plan.dcm", folder)
    dose = pydicom.dcmread(root / "first/dose.dcm")
    gy, origin = dose.pixel_array * float(dose.DoseGridScaling), np.array(dose.ImagePositionPatient, float)
    x, y, z = np.round((np.array([-30, 30, -20]) - origin) / 4).astype(int)
    gy[z, y, x] += 25
    gy = gy[:, :, : int((14 - origin[0]) / 4) + 1]
    dose.update(
        {"Columns": gy.shape[2], "DoseGridScaling": 0.001, "PixelData": np.round(1000 * gy).astype("<u2").tobytes()}
    )
    dose.save_as(folder / "dose.dcm")
    write(root / "spike.json", json.dumps(list(origin + 4 * np.array([x, y, z]))))
    mmu_bridge.recompute(folder, root / "check", machine=room)

    # A goal that the first plan just meets is lost to a short time, and to a shift.
    least_gy = 0.99 * first.course_dose.figure("PTV", "D98%")
    kept = mmu_bridge.Protocol(
        prescription={"PTV": least_gy}, goals=[mmu_bridge.Goal("PTV", f"D98% >= {least_gy:.3f} Gy")]
    )
    options = {"machine": room, "objectives": kept, "dose_resolution": 4}
    mmu_bridge.replan(folder, root / "faster", max_time=9, effort="fast", **options)
    mmu_bridge.recompute(folder, root / "shifted", shift=[0, 0, 25], **options)
    return root


def value(reader, prefix=""):
    return reader.numbers(f"#viewer-{prefix}value")[0], reader.numbers(f"#viewer-{prefix}position")


def at(path, place):
    return read_dose(path)(np.array([place]))[0]


def pixels(reader, css):
    frame, shot = reader.settled().box(css), Image.open(io.BytesIO(reader.screenshot())).convert("RGB")
    return np.array(shot.crop([int(frame[side]) for side in ("left", "top", "right", "bottom")]), int)


def cord_gy(path):
    return read_dose(path)(np.stack(np.meshgrid(np.arange(6, 20, 3), np.arange(1, 10, 2), Z), axis=-1).reshape(-1, 3))


def test_a_curve_is_read_off_and_follows_the_dose(study, reader):
    reader.open(study / "second/report.html").click("#viewer-none").click("#viewer-structures label", "Cord", x=0.1)
    for layer, file in {"Sum": "dose_sum", "This plan alone": "dose", "Beam 2": "beam_doses/beam_2"}.items():
        reader.choose("#viewer-layer", layer).move(0, 0)
        reader.point("#viewer-dvh", x=0.15, y=0.7)
        assert reader.text("#viewer-dvh-doses") == layer and reader.text("#viewer-dvh-readout").startswith("Cord: ")
        percent, _, gy = reader.numbers("#viewer-dvh-readout")[:3]
        low, high = (100 * np.mean(cord_gy(study / f"second/{file}.dcm") >= gy + step) for step in (0.1, -0.1))
        assert 0 < percent < 100 and low - 0.1 <= percent <= high + 0.1
    assert len(reader.texts("#viewer-dvh .goal")) == 1
    reader.point("#viewer-dvh .goal.missed")
    assert re.search(r"Goal: Cord beam 2: Dmax <= 0.001 Gy: .*MISSED", reader.text("#viewer-dvh-readout"))


def test_show_opens_a_goals_own_dose(study, reader):
    reader.open(study / "second/report.html")
    layers = {"0.001": "Beam 2", "0.002": "This plan alone", "0.003": "LET \u00d7 dose", "0.004": "Sum, EQD2 (a/b 2)"}
    for limit, layer in layers.items():
        achieved = float(reader.run(f"return $('tr', '<= {limit}').cells[3].textContent").split()[0])
        reader.click("button.show:not(.caution *)[aria-label*='" + limit + "']").move(0, 0)
        assert reader.settled().chosen("#viewer-layer") == layer
        assert value(reader)[0] == pytest.approx(achieved, rel=0.03 if "EQD2" in layer else 0.002, abs=0.006)
    reader.choose("#viewer-layer", "Dose-averaged LET")
    let, place = value(reader)
    assert let > 0.5 and let == pytest.approx(at(study / "second/let.dcm", place), abs=0.01)


def test_the_maximum_each_cold_spot_and_a_caution_lead_to_their_places(study, reader):
    reader.open(study / "second/report.html").click(".tiles button").move(0, 0)
    highest, place = value(reader.settled())
    file = pydicom.dcmread(study / "second/dose_sum.dcm")
    assert highest == pytest.approx(file.pixel_array.max() * float(file.DoseGridScaling), abs=0.06)
    reader.point("figure.axial canvas", x=0.3)
    assert value(reader, "cross-") == (highest, place) and value(reader)[1] != place
    assert reader.text("#viewer-cross-label") == "Cross (The maximum of the sum)"
    assert reader.text("#viewer-label") == "Pointer" and reader.chosen("#viewer-place") == "The maximum of the sum"
    # The wheel scrolls on until a plane is clicked, and a list does not name a place that was left.
    trapped = "return !$('figure canvas').dispatchEvent(new WheelEvent('wheel', {deltaY: 100, cancelable: true}))"
    assert not reader.run(trapped) and reader.click("figure.axial canvas", x=0.3).run(trapped)
    assert reader.chosen("#viewer-place") == "Choose a place"
    assert reader.fill("#viewer-level", "77").chosen("#viewer-window") == "Your own"
    for name in ("PTV", "Boost"):
        said = re.search(rf"in {name} at (.*?) mm", reader.text(".caution", "COLD SPOT"))[1]
        reader.click(".caution button", f"Cold spot in {name}").move(0, 0)
        assert value(reader.settled())[1] == pytest.approx(list(map(float, re.findall(r"-?[\d.]+", said))), abs=0.06)
        assert reader.chosen("#viewer-layer") == "This plan alone"
    reader.click(".caution", "GOAL MISSED", x=0.05)
    assert reader.chosen("#viewer-layer") == "This plan alone, voxel-wise minimum"


def test_levels_are_drawn_as_typed(study, reader):
    reader.open(study / "second/report.html").choose("#viewer-layer", "This plan alone")
    for typed, gy in {"20,40,60": [20, 40, 60], "95%, 250 cGy": [47.5, 2.5], "10,5 8": [10.5, 8]}.items():
        reader.fill("#viewer-lines", typed)
        assert [float(own.split()[-2]) for own in reader.texts("#viewer-levels > span:has(.swatch)")] == gy
    assert "Not read: ten" in reader.fill("#viewer-lines", "5 ten").text("#viewer-levels")


def test_a_zoomed_beam_still_comes_from_its_side(study, reader):
    """Gantry 70 comes from a prone patient's right, which is on the screen's left."""
    reader.open(study / "second/report.html").click("#viewer-none").click("figure.axial canvas", x=0.15).type("+" * 6)
    y, x = np.nonzero(np.abs((plane := pixels(reader, "figure.axial canvas")) - (255, 224, 102)).max(axis=2) < 30)
    assert np.count_nonzero((x < 90) & (y < len(plane) - 70)) > 15
    # Whatever the theme, the histogram's numbers stand out, and the colour bar has its colours.
    for css, least in (("#viewer-dvh text[text-anchor=end]", 60), ("#viewer-colors", 150)):
        part = pixels(reader, css)
        assert np.abs(part - np.median(part, axis=(0, 1))).max() > least


def test_the_words(study, reader):
    reader.open(study / "second/report.html")
    assert reader.text("h1") == "Plan report: second, from export"
    verdict = reader.text(".verdict")
    assert verdict.startswith("Deliverable, but 1 goal of rank 1 is MISSED") and "SPOT" in verdict
    assert re.search(r"PTV has [\d.]+ Gy\(RBE\), where this plan: D50% >= 49 Gy \(OWC\) is asked", verdict)
    assert "OWC: the objective-wise worst case" in reader.text("body") and "maximum of the sum" in reader.text(".tiles")
    assert {"Dose and volume of the sum", "This plan and the earlier dose: photons.dcm"} <= set(reader.texts("h2"))
    assert "Earlier dose: photons.dcm" in reader.texts("#viewer-layer option")
    assert reader.run("return [...$('table', 'Gantry').tBodies[0].rows].map((row) => row.cells[1].textContent)")[
        :2
    ] == ["70", "350"]


def test_a_narrow_window_and_print(study, reader):
    reader.open(study / "second/report.html", 640).point("figure.axial canvas")
    assert reader.box(".readout", scroll=False)["bottom"] <= 641 and reader.text("#viewer-label") == "Pointer"
    pages = reader.printed()
    with_goals = [page for page in pages if re.search(r"3 ?Body ?V\d+Gy", page)]
    assert len(with_goals) > 1 and all(re.search("Rank ?Structure ?Goal", page) for page in with_goals)


def test_legends_have_whole_names(study):
    page = (study / "second/report.html").read_text(encoding="utf-8")
    drawing = base64.b64decode(re.search(r'histograms" src="data:image/svg[^,]*,([^"]*)', page)[1])
    text = "".join(own.strip() for own in ElementTree.fromstring(drawing).itertext())
    assert LONG.format("L") in text and LONG.format("R") in text and "Sum with the earlier dose" in text


def test_a_local_difference_is_shown_and_a_cropped_dose_has_no_value(study, reader):
    reader.open(study / "check/report.html")
    assert re.fullmatch("Recomputed plan: export/plan.dcm, labelled .+", reader.text("h1"))
    assert "but not everywhere" in reader.text(".verdict.doubtful") and "difference is -25.0 Gy" in reader.text(
        ".verdict"
    )
    assert not re.search(r"-0\.0+ ", reader.text("body")) and "D98 D95 Mean D2 Max" in reader.text(
        "table", "Mean, % off"
    )
    reader.click(".caution", "LOCAL DIFFERENCE", x=0.05).move(0, 0)
    gy, place = value(reader.settled())
    assert gy == pytest.approx(-25, abs=0.02) and place == pytest.approx(json.loads((study / "spike.json").read_text()))
    assert value(reader.choose("#viewer-layer", "Gamma 2 % / 2 mm against Planning system"))[0] == pytest.approx(
        2, abs=0.01
    )
    for layer in ("Recomputed \u2212 Planning system", "Planning system"):
        reader.choose("#viewer-layer", layer).point("figure.axial canvas", x=0.78)
        assert reader.numbers("#viewer-position")[0] > 18 and reader.text("#viewer-value") == "No value"


def test_a_replan_has_one_rule_one_scale_and_the_true_cause(study, reader):
    reader.open(study / "faster/report.html")
    assert re.fullmatch(r"Plan report: export/plan.dcm, labelled .+, replanned", reader.text("h1"))
    cells = "[row.cells[1].textContent, row.cells[1].className, row.cells[2].className]"
    rows = reader.run(f"return [...$('table', '% passed').tBodies[0].rows].map((row) => {cells})")
    for needed, (percent, *colours) in zip((97, 95, 95), rows, strict=True):
        assert colours == ["bad" if float(percent) < needed else "good", ""]
    assert f"{rows[0][0]} % of the plan pass gamma 2 % / 2 mm, where 97 %" in reader.text(".caution", "DRIFTED")
    assert "The verdict asks 97 % at 2 % / 2 mm, and 95 % of each beam" in reader.text("body")
    assert re.search(r"the original meets it with [\d.]+ Gy, but the delivery is held to 9 s", reader.text("body"))
    scales = [reader.choose("#viewer-layer", name).text(".scale") for name in ("Replanned", "Original")]
    assert scales[0] == scales[1]


def test_a_plan_that_we_did_not_optimise_gets_no_advice_on_optimising(study, reader):
    text = reader.open(study / "shifted/report.html").text("body")
    assert "COLD SPOT" in text and "does NOT HOLD" in text
    assert not re.search("spot spacing|spot.spacing|hardly reach|have no room left|other beams", text)


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    root = tmp_path_factory.mktemp("swept")
    options = write_cohort(root) | {"patients": root / "table.csv", "vary": "Gland Dmean=20,6"}
    mmu_bridge.sweep([root / "a", root / "lost"], root / "out #1", **options)
    return root / "out #1"


def test_a_sweep_leads_to_each_plan_and_steps_through_the_limits(reader, swept):
    reader.open(swept / "sweep.html")
    assert "lost has no plan" in reader.text(".caution") and "Gland as GLAND" in reader.text("p", "Found")
    assert reader.text("p", "The machine is") and re.search(
        r"machine's [\d.]+ MU", reader.text("tr", "20 Gy, graduated")
    )
    assert "NOT COMMISSIONED" in " ".join(reader.texts(".caution"))
    assert "mmu-bridge export" in reader.click("summary").text("details")
    assert "Gland Dmean 6 Gy" in reader.follow("a", "6 Gy, graduated").text("h1")
    reader.open(swept / "sweep.html")
    reader.follow("a", "Compare with photons")
    assert reader.text("h1") == "Comparison on a: photons, 20 Gy, 6 Gy"
    reader.open(swept / "sweep.html")
    reader.follow("a", "Step through")
    means = [float(own) for own in re.findall(r"(?<![-+\d.])\d+\.\d+", reader.text("tr", "Gland Dmean [Gy]"))]
    assert len(means) == 2 and means[1] <= 6 < means[0]
    for limit in (6, 20):
        reader.click(f"[aria-label='Show the plan for {limit} Gy']").move(0, 0)
        gy, place = value(reader.settled())
        assert gy == pytest.approx(at(next(swept.glob(f"runs/a/*_{limit}/dose.dcm")), place), abs=0.02)
    assert reader.click("#viewer-next").chosen("#viewer-layer") == "Limit 6 Gy"
    reader.follow("a", "Report")
    assert "Gland Dmean 20 Gy" in reader.text("h1")


def test_every_page_fits_a_narrow_window_and_heads_its_tables(reader, study, swept):
    pages = [*study.glob("*/report.html"), swept / "sweep.html", *swept.glob("runs/a/*[a-z]/report.html")]
    assert len(pages) == 7
    for page in pages:
        assert reader.open(page).run("return document.documentElement.scrollWidth") <= 1040, page
        reader.resize(640, 640)
        assert reader.settled().run("return document.documentElement.scrollWidth") <= 640, page
        assert reader.run("return $$('table').every((own) => own.tHead || own.innerText.includes('Versions'))"), page
        assert not re.search(r"-0\.0+ |\bnan\b|\bundefined\b", reader.text("body")), page
