"""The report's viewer, in a real Chromium. What it shows is compared with the DICOM files, read by other code."""

import io
import re
from dataclasses import replace

import numpy as np
import pytest
from clinic import Z, write_machine, write_tank
from dicom_builder import box, roi, write_ct
from outside_check import read_dose
from PIL import Image
from plans import varied_weights, write
from playwright.sync_api import sync_playwright
from scipy.ndimage import binary_erosion
from synthetic import with_patient

import mmu_bridge
from mmu_bridge.analysis.viewer import content, packing

GOALS = """fractions = 5
[prescription]
PTV = 10
[[goal]]
structure = "PTV"
goal = "D98% >= 9.5 Gy"
[[goal]]
structure = "Cord"
goal = "Dmax <= 0.001 Gy"
rank = 2
"""
BONE_MM = (33, -21, 15)


@pytest.fixture(scope="module")
def browser(tool):
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=tool("chromium"))


class Viewer:
    def __init__(self, page):
        self.page = page
        self.settle()

    def settle(self):
        self.page.wait_for_selector("#viewer[aria-busy=false]")

    def canvas(self, name):
        return self.page.locator(f"figure.{name} canvas")

    def readout(self):
        """The value, and the place."""
        self.settle()
        value, place = (self.page.inner_text(f"#viewer-{name}") for name in ("value", "position"))
        numbers = [float(number) for number in re.findall(r"-?[\d.]+", place)]
        return (np.nan if value.startswith("No") else float(value.split()[0])), np.array(numbers)

    def point(self, name, x, y):
        """At these shares of the canvas, from its top left."""
        self.canvas(name).scroll_into_view_if_needed()
        frame = self.canvas(name).bounding_box()
        self.page.mouse.move(frame["x"] + x * frame["width"], frame["y"] + y * frame["height"])
        return self.readout()

    def show(self, layer):
        self.page.select_option("#viewer-layer", label=layer)
        self.settle()

    def pixels(self, name):
        self.settle()
        return np.array(Image.open(io.BytesIO(self.canvas(name).screenshot())).convert("RGB"), int)

    def curves(self):
        return self.page.locator("#viewer-dvh g title").all_text_contents()


@pytest.fixture
def opened(browser):
    """Whatever a test does, the page must log nothing and ask for nothing."""
    contexts, said = [], []

    def open_page(path, **options):
        contexts.append(browser.new_context(viewport={"width": 1366, "height": 700}, offline=True, **options))
        page = contexts[-1].new_page()
        page.on("console", lambda message: said.append(message.text))
        page.on("pageerror", said.append)
        page.on("request", lambda request: request.url == path.as_uri() or said.append(request.url))
        page.goto(path.as_uri())
        return Viewer(page) if options.get("java_script_enabled", True) else page

    yield open_page
    for context in contexts:
        context.close()
    assert not said


def planned(folder, position):
    """A target on the patient's left and front, and a block of bone farther left, and toward the head."""
    write_tank(
        folder,
        position=position,
        more=[roi("Cord", box(4, 20, 0, 10, Z), "ORGAN"), roi("Other", box(-30, -20, 0, 10, Z), "ORGAN")],
    )

    def hu(x, y, z):
        is_bone = np.max([np.abs(own - middle) for own, middle in zip((x, y, z), BONE_MM, strict=True)], axis=0) < 7
        return np.where(is_bone, 1500, np.where(np.abs(y) < 42, 0, -1000))

    write_ct(folder, Z, x=3.0 * np.arange(-14, 15), y=2.0 * np.arange(-30, 30) + 1, position=position, hu=hu)
    room, goals = write_machine(folder), write(folder / "goals.toml", GOALS)
    options = {"gantry": [20, 170], "spot_spacing": 10, "dose_resolution": 4, "range_error": 3}
    path = mmu_bridge.compute_dose(folder, folder / "case.mat", machine=room, objectives=goals, **options)
    case = mmu_bridge.read_case(path, machine=room)
    plan = mmu_bridge.evaluate(case, np.random.default_rng(0).uniform(1, 9, case.spots.count))
    mmu_bridge.write_results(plan, folder / "plan", beam_doses=True)
    return folder / "plan"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    made = {}
    return lambda position: (
        made.get(position) or made.setdefault(position, planned(tmp_path_factory.mktemp("s"), position))
    )


def assert_shows(viewer, dose, least=1):
    found = [
        viewer.point(name, x, y)
        for name, x, y in [("axial", 0.5, 0.4), ("axial", 0.62, 0.3), ("coronal", 0.56, 0.43), ("sagittal", 0.4, 0.45)]
    ]
    values, places = map(np.array, zip(*found, strict=True))
    # The place is written to 0.01 mm, and the value to four digits.
    assert values == pytest.approx(dose(places), abs=1.5e-3 * np.abs(values).max() + 0.005)
    assert np.count_nonzero(values) >= least


def test_the_dose_under_the_pointer_is_that_of_the_files(results, opened):
    folder = results("HFP")
    viewer = opened(folder / "report.html")
    files = {"Plan": "dose", "Voxel-wise minimum": "dose_min", "Voxel-wise maximum": "dose_max"}
    files |= {f"Beam {number}": f"beam_doses/beam_{number}" for number in (1, 2)}
    assert viewer.page.locator("#viewer-layer option").all_text_contents() == list(files)
    for layer, name in files.items():
        viewer.show(layer)
        assert_shows(viewer, read_dose(folder / f"{name}.dcm"), least=2)


@pytest.mark.parametrize("position", ["HFP", "FFS"])
def test_the_patients_left_is_on_the_right_of_the_screen(results, opened, position):
    viewer = opened(results(position) / "report.html")
    page = viewer.page
    for name, (across, up, down) in {"axial": (0, 1, 1), "coronal": (0, 2, -1), "sagittal": (1, 2, -1)}.items():
        moved = viewer.point(name, 0.6, 0.6)[1] - viewer.point(name, 0.4, 0.4)[1]
        assert moved[across] > 0 and down * moved[up] > 0 and not moved[3 - across - up]
    page.click("#viewer-none")
    for switch in ("has-lines", "has-beams"):
        page.uncheck(f"#viewer-{switch}")
    page.fill("#viewer-opacity", "0")
    for name, axis in (("axial", 2), ("coronal", 1)):
        slider = page.get_by_label(f"{name} slice")
        slider.fill("0")
        while viewer.readout()[1][axis] < BONE_MM[axis]:
            slider.fill(str(int(slider.input_value()) + 2))
    # Where the pixels are white, the pointer finds the bone's place.
    for name in ("axial", "coronal"):
        is_white = binary_erosion((viewer.pixels(name) > 250).all(axis=2), iterations=3)
        y, x = np.argwhere(is_white).mean(axis=0) / is_white.shape
        assert x > 0.5 and viewer.point(name, x, y)[1] == pytest.approx(BONE_MM, abs=4.5)
        assert "about 1500 HU" in page.inner_text("#viewer-inside")
    page.mouse.move(0, 0)
    page.get_by_label("axial slice").fill(str(int(page.get_by_label("axial slice").input_value()) - 2))
    plain = viewer.pixels("axial")
    page.fill("#viewer-opacity", "1")
    page.fill("#viewer-threshold", "0.02")
    # The wash is where the file has more than that.
    is_washed, dose = np.ptp(viewer.pixels("axial"), axis=2) > 10, read_dose(results(position) / "dose.dcm")
    for inside, is_over in ((is_washed, True), (~is_washed & plain.any(axis=2), False)):
        for y, x in np.argwhere(binary_erosion(inside, iterations=3))[::9001] / is_washed.shape:
            assert (dose(viewer.point("axial", x, y)[1][None])[0] > 0.02 * 11) == is_over
    assert is_washed.sum() > 5000
    page.mouse.move(0, 0)
    page.fill("#viewer-opacity", "0")
    page.check("#viewer-has-beams")
    # The machine's 20 and 170 degrees come from the patient's right in both positions.
    arrows = np.argwhere(np.abs(viewer.pixels("axial") - (255, 224, 102)).max(axis=2) < 30)
    isocentre_x = arrows[np.abs(arrows[:, 0] / plain.shape[0] - 0.45) < 0.25][:, 1].mean()
    at_edges = arrows[np.abs(arrows[:, 0] / plain.shape[0] - 0.5) > 0.38]
    assert len(at_edges) > 20 and (at_edges[:, 1] < isocentre_x).all()


def test_a_click_goes_to_the_place(results, opened):
    folder = results("HFP")
    viewer, dose = opened(folder / "report.html"), read_dose(folder / "dose.dcm")
    page, caution = viewer.page, viewer.page.locator(".caution", has_text="COLD SPOT")
    said = [float(number) for number in re.findall(r"[xyz] = (-?[\d.]+)", caution.inner_text())]
    page.locator("tr", has_text="Dmax <= 0.001 Gy").first.click()
    page.mouse.move(0, 0)
    value, place = viewer.readout()
    cord = np.stack(np.meshgrid(np.arange(6, 20, 3), np.arange(1, 10, 2), Z), axis=-1).reshape(-1, 3)
    assert value == pytest.approx(dose(cord).max(), abs=0.006) and "Cord" in page.inner_text("#viewer-inside")
    assert dose(place[None])[0] == pytest.approx(dose(cord).max(), rel=1e-3)
    caution.get_by_role("button").press("Enter")
    assert viewer.readout()[1] == pytest.approx(said, abs=0.06)
    page.select_option("#viewer-place", label="Missed in a scenario: Cord Dmax <= 0.001 Gy")
    assert viewer.readout()[0] == pytest.approx(read_dose(folder / "dose_max.dcm")(cord).max(), abs=0.006)


def test_structures_keys_wheel_and_zoom(results, opened):
    viewer = opened(results("HFP") / "report.html")
    page, axial = viewer.page, viewer.canvas("axial")
    assert viewer.curves() == ["PTV", "Cord"]
    swatch = page.locator("#viewer-structures label", has_text="Other").locator(".swatch")
    color = [int(part) for part in re.findall(r"\d+", swatch.evaluate("own => own.style.background"))]
    drawn = [(viewer.pixels("axial") == color).all(axis=2).sum()]
    page.get_by_label("Other").press("Space")
    drawn.append((viewer.pixels("axial") == color).all(axis=2).sum())
    assert viewer.curves() == ["PTV", "Cord", "Other"] and drawn[0] == 0 and drawn[1] > 50

    viewer.point("axial", 0.55, 0.4)
    page.mouse.down()
    page.mouse.up()
    page.mouse.move(0, 0)
    start = viewer.readout()[1]
    for key in ("ArrowRight", "ArrowUp", "PageDown", "PageDown"):
        axial.press(key)
    assert viewer.readout()[1] - start == pytest.approx([3, -2, -6])
    assert viewer.point("sagittal", 0.5, 0.5)[1][0] == start[0] + 3
    page.mouse.wheel(0, -100)
    page.wait_for_function(f"document.getElementById('viewer-position').textContent.includes('x = {start[0] + 6:.2f}')")

    def width_mm():
        return (viewer.point("axial", 0.6, 0.5)[1] - viewer.point("axial", 0.4, 0.5)[1])[0]

    whole_mm = width_mm()
    axial.press("+")
    axial.press("+")
    assert width_mm() == pytest.approx(whole_mm / 2, abs=0.02)
    page.fill("#viewer-opacity", "0")
    for level, grey in (("275", 64), ("-275", 191)):
        page.fill("#viewer-level", level)
        assert np.median(viewer.pixels("axial")) == pytest.approx(grey, abs=1)


def test_in_print_and_without_scripts_the_pictures_stand_in(results, opened):
    path = results("HFP") / "report.html"
    printed, plain = opened(path).page, opened(path, java_script_enabled=False)
    assert not printed.get_by_alt_text("The dose in three planes", exact=True).is_visible()
    printed.emulate_media(media="print")
    for page in (printed, plain):
        assert not page.locator("#viewer").is_visible() and not page.locator("button:visible").count()
        assert all(image.is_visible() for image in page.locator("img").all())


def test_names_stay_text_and_two_plans_have_a_difference(phantom, tmp_path, opened):
    names = ["</script><img src=//a.invalid>", "<!--<script>", "\"'&amp;", "脊髄\u2028"]
    structures = tuple(replace(own, name=name) for own, name in zip(phantom.structures, names, strict=True))
    case = with_patient(phantom, structures=structures, ct=None)
    plans = {
        name: mmu_bridge.evaluate(case, scale * varied_weights(case)) for name, scale in (("<u>", 0.3), ("b", 0.4))
    }
    mmu_bridge.write_report(plans, tmp_path / "report.html")
    viewer = opened(tmp_path / "report.html")
    viewer.page.click("#viewer-all")
    assert viewer.curves() == viewer.page.locator("#viewer-structures label").all_text_contents() == names
    own = viewer.point("axial", 0.5, 0.5)[0]
    viewer.show("<u> \u2212 b")
    assert own > 1 and viewer.point("axial", 0.5, 0.5)[0] == pytest.approx(-own / 3, abs=0.01)


def test_a_page_without_room_says_what_it_lacks(results, tmp_path, opened, monkeypatch):
    folder = results("HFP")
    case = mmu_bridge.read_case(folder.parent / "case.mat", machine=folder.parent / "room.toml")
    monkeypatch.setattr(content, "_MOST_BYTES", 1)
    monkeypatch.setattr(packing, "_MOST_CT_VOXELS", 9000)
    mmu_bridge.write_report(mmu_bridge.evaluate(case, folder / "weights.mat"), tmp_path / "report.html")
    viewer = opened(tmp_path / "report.html")
    notes = viewer.page.inner_text("#viewer-help")
    assert "no room for: Voxel-wise minimum, Voxel-wise maximum, Beam 1, Beam 2" in notes and "CT is thinned" in notes
    assert_shows(viewer, read_dose(folder / "dose.dcm"))


def test_a_recomputed_plan_has_both_doses(results, tmp_path, opened):
    folder = results("FFS")
    stronger = write_machine(folder.parent, "protons_per_mu = [[70, 1.925e6], [150, 4.125e6]]")
    mmu_bridge.recompute(folder.parent, tmp_path, machine=stronger, objectives=folder.parent / "goals.toml")
    viewer, ours, theirs = (
        opened(tmp_path / "report.html"),
        *(read_dose(own / "dose.dcm") for own in (tmp_path, folder)),
    )
    assert_shows(viewer, ours)
    viewer.show("Recomputed \u2212 Planning system")
    assert_shows(viewer, lambda places: ours(places) - theirs(places))
    viewer.page.locator("td[data-place='reference goal 0']").click()
    assert_shows(viewer, theirs)
