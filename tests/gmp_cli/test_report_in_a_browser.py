"""The page of `gmp report` in a real browser, on screen and on paper."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pypdfium2
import pytest
from playwright.sync_api import sync_playwright

from gmp_cli import report_voxels
from gmp_cli.own_files import PRINTED_PAGE
from gmp_cli.report_page import render_report
from gmp_cli.report_pdf import find_browser
from gmp_model import GaussMarkovPotts, Identity, InputError, ParallelBeam
from inference import JMAP, VBA, Gibbs
from inference.diagnostics.places import recorded
from inference.results.indications import Indication
from tests.drawn_results import ball, cells_in_ball, result_of_draws
from tests.gmp_cli.test_report import PORE, porous_ball

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("known_detection_limit")]
OUTLINE = [255, 61, 245]
# In points.
MARGIN = 12 * 72 / 25.4


@pytest.fixture(scope="module")
def part():
    return porous_ball()


@pytest.fixture(scope="module")
def plate():
    """A scanned disc with 45 pores, a ring of air whose centre is solid, and a pore that every other draw has."""
    shape, places = (96, 96), [(row, column) for row in range(32, 72, 8) for column in range(16, 88, 8)]
    solid = cells_in_ball(shape, (47.5, 47.5), 46)
    for place, radius in zip(places, np.linspace(1, 2, 45), strict=True):
        solid &= ~cells_in_ball(shape, place, radius)
    solid &= ~cells_in_ball(shape, (17, 48), 7) | cells_in_ball(shape, (17, 48), 4)
    attrs = {"spacing": [100.0] * 2, "unit": "µm", "class_names": ["air", "resin"]}
    attrs |= recorded([Indication([80, 34], 12, 0.7, 1, 8, 0.999)])
    result = result_of_draws([solid, solid & ~cells_in_ball(shape, (80, 56), 2.5)] * 10, attrs=attrs)
    beam = ParallelBeam(shape, angles_deg=range(0, 180, 2), num_columns=100)
    data = np.asarray(beam.forward(result.mean))
    noise = np.random.default_rng(0).normal(0, 0.1, data.shape).astype(np.float32)
    model = result.model.replace(operator=beam, noise_weights=None)
    return result.replace(model=model, data=data + noise, residuals=noise, noise_precisions=np.full(data.shape, 100.0))


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        try:
            found = find_browser()
        except InputError:
            found = shutil.which(playwright.chromium.executable_path)
        if not found:
            give_up = pytest.fail if os.environ.get("GMP_REQUIRE_BROWSER") else pytest.skip
            give_up("no Chromium is installed: get one from the system's packages, or with `playwright install`")
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("GMP_BROWSER", found)
            yield playwright.chromium.launch(executable_path=found)


@pytest.fixture(scope="module")
def pages():
    """Each is made once."""
    return {}


@pytest.fixture
def opened(browser, pages, tmp_path):
    """Opens a result's report with no network, and fails on any error in its script."""
    context, errors = browser.new_context(offline=True, viewport={"width": 1300, "height": 900}), []

    def open_page(posterior, region=None):
        if (key := (posterior, region, report_voxels.MOST_VOXELS)) not in pages:
            pages[key] = render_report(posterior, "result", region)
        (path := tmp_path / "report.html").write_text(pages[key], encoding="utf-8")
        page = context.new_page()
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(path.as_uri())
        page.wait_for_selector("#viewer")
        return page

    yield open_page
    context.close()
    assert not errors


def numbers(page, name):
    return [float(each) for each in re.findall(r"-?[\d.]+", page.inner_text(f"#{name}"))]


def colour(page, view, x=0.5, y=0.5, pane="fit"):
    """At these shares of a view's width and height, once it is drawn."""
    script = """async (canvas, [x, y]) => {
        await new Promise(requestAnimationFrame);
        return [...canvas.getContext("2d").getImageData(x * canvas.width, y * canvas.height, 1, 1).data].slice(0, 3);
    }"""
    return page.locator(f"canvas.{pane}").nth(view).evaluate(script, [x, y])


def slide(slider, value):
    slider.evaluate(
        "(input, to) => { input.value = to; input.dispatchEvent(new Event('input', {bubbles: true})) }", value
    )


def check_readout(page, posterior):
    index = tuple(map(int, numbers(page, "voxel-index")))
    lower, upper = (float(end[index]) for end in posterior.interval(0.95))
    expected, slack = [posterior.mean[index], lower, upper], max(upper - lower, 0.005) / 4
    assert numbers(page, "voxel-value") == pytest.approx(expected[: 3 if upper - lower > 1e-4 else 1], abs=slack)
    label, per_cent = numbers(page, "voxel-label")
    assert label == posterior.labels[index]
    assert per_cent == pytest.approx(100 * posterior.label_probabilities[index].max(), abs=1.01)
    return index


def test_the_views_are_linked_and_show_the_voxel_under_the_pointer(opened, part):
    page = opened(part)
    assert page.locator(".warning").bounding_box()["y"] < page.locator("table").first.bounding_box()["y"]
    page.uncheck("[name=lines]")
    for view, index in enumerate((17, 20, 24)):
        slide(page.locator("#views input").nth(view), index)
    top, front, side = (page.locator("canvas.fit").nth(view) for view in range(3))
    box = top.bounding_box()
    pitch = min(box["width"] / 48, box["height"] / 40)

    def place(right, down):
        return {"x": box["width"] / 2 + pitch * right, "y": box["height"] / 2 + pitch * down}

    # The pore, from the middle of each view. Slices are stacked upwards.
    places = place(30 - 23.5, 14 - 19.5), place(30 - 23.5, 16.5 - 12), place(14 - 19.5, 16.5 - 12)

    def greys():
        return [
            colour(page, view, at["x"] / box["width"], at["y"] / box["height"])[0] for view, at in enumerate(places)
        ]

    assert min(greys()) > 100
    top.click(position=places[0])
    side.click(position=places[2])
    assert check_readout(page, part) == PORE and max(greys()) < 40
    assert page.locator("#views output").all_inner_texts() == ["12", "14", "30"]
    assert numbers(page, "voxel-position")[0] == 650
    for step in range(1, 7):
        front.press("ArrowUp")
        assert check_readout(page, part) == (12 + step, 14, 30)


def test_zoom_window_and_overlays(opened, part):
    page = opened(part)
    page.uncheck("[name=lines]")
    page.locator("#features tbody button").first.click()
    slide(page.locator("[name=zoom]"), 2)
    assert check_readout(page, part) == PORE
    # Twelve voxels now span a view, so the pore's wall is a quarter of it from the middle.
    assert all(colour(page, view, 0.68)[0] < 40 and colour(page, view, 0.85)[0] > 100 for view in range(3))
    page.locator("canvas.fit").first.hover()
    page.keyboard.down("Control")
    page.mouse.wheel(0, -100)
    page.keyboard.up("Control")
    page.wait_for_function("document.querySelector('[name=zoom]').value > 2.3")
    slide(page.locator("[name=zoom]"), 2)

    slide(page.locator("[name=window]"), -1)
    slide(page.locator("[name=level]"), 0.25)
    assert colour(page, 0, 0.85) == [255] * 3 and colour(page, 0) == [0] * 3
    assert numbers(page, "scale-high")[0] - numbers(page, "scale-low")[0] == pytest.approx(np.ptp(part.mean) / 10, 0.02)
    page.check("[name=labels]")
    assert colour(page, 0) == pytest.approx(0.45 * np.array([68, 1, 84]), abs=1)
    page.uncheck("[name=labels]")
    page.check("[name=doubt]")
    slide(page.locator("[name=level]"), 1.25)
    assert part.label_doubt[12, 15, 33] > 0.25 and colour(page, 0) == [0] * 3
    assert colour(page, 0, 9 / 12, 7 / 12)[0] == pytest.approx(510 * part.label_doubt[12, 15, 33], abs=4)
    page.select_option("[name=image]", "std")
    assert sum(colour(page, 0, 9 / 12)) > sum(colour(page, 0)) + 200
    assert page.inner_text("#scale-name").startswith("Sd of the attenuation") and numbers(page, "scale-low") == [0]
    assert numbers(page, "scale-high") == pytest.approx([part.std.max()], rel=0.03)
    page.click("[type=reset]")
    assert check_readout(page, part) == PORE and len(set(colour(page, 0, 0.4, 0.6))) == 1


def test_the_wheel_scrolls_past_zoomed_views(opened, part):
    page = opened(part)
    slide(page.locator("[name=zoom]"), 1)
    page.locator("canvas.fit").first.hover()
    before = page.evaluate("scrollY")
    page.mouse.wheel(0, 100)
    page.wait_for_function(f"scrollY > {before}")
    assert page.input_value("[name=zoom]") == "1"


def test_a_thinned_grid_and_a_region_keep_the_results_own_voxels(opened, part, monkeypatch):
    monkeypatch.setattr(report_voxels, "MOST_VOXELS", 10_000)
    page = opened(part)
    page.locator("canvas.fit").first.press("ArrowRight")
    assert "one voxel in 2" in page.inner_text("body") and check_readout(page, part) == (12, 14, 32)
    page = opened(part, region="10:20,11:19,25:")
    assert "one voxel in" not in page.inner_text("body") and check_readout(page, part) == PORE


@pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")
@pytest.mark.parametrize("case", ["signal", "sampled", "counts", "no spread"])
def test_every_kind_of_result_has_a_page_and_a_table(opened, case):
    rng, disc = np.random.default_rng(0), 1.0 * (ball((12, 12), (5, 6), 4) > 0.5)
    if case == "counts":
        beam = ParallelBeam(disc.shape, angles_deg=range(0, 180, 10), num_columns=18)
        counts = rng.poisson(2000 * np.exp(-0.2 * np.asarray(beam.forward(disc))))
        posterior = VBA(GaussMarkovPotts(beam, 2, photons=2000)).fit(counts)
    else:
        truth = disc.ravel() if case == "signal" else disc
        engine = {"signal": VBA, "sampled": Gibbs, "no spread": JMAP}[case]
        model = GaussMarkovPotts(Identity(truth.shape), 2, class_means=[0, 1], class_stds=0.05, noise_std=0.1)
        posterior = engine(model).fit(rng.normal(truth, 0.1), **({"num_draws": 50} if engine is Gibbs else {}))
    table = posterior.features(material=1)
    assert table["volume"].sum() == pytest.approx(disc.sum(), rel=0.05)
    page = opened(posterior)
    assert page.inner_text(".classes").count("(fixed)") == (0 if case == "counts" else 2)
    assert page.locator("canvas.fit").count() == 1 and not re.search(r"\bnan\b", page.inner_text("body"), re.I)
    assert page.locator("canvas.beside").count() == (case != "signal")
    page.locator("canvas.fit").click()
    index = check_readout(page, posterior)
    assert posterior.labels[index] == disc.reshape(posterior.shape)[index]


def outlined(page, pane="fit"):
    """The width and height of the outline, as shares of the view."""
    script = """async (canvas, wanted) => {
        await new Promise(requestAnimationFrame);
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height), places = [];
        for (let at = 0; at < data.length / 4; at++) {
            if (wanted.every((value, part) => data[4 * at + part] === value)) places.push(at);
        }
        return places.map(at => [at % canvas.width / canvas.width, at / canvas.width / canvas.height]);
    }"""
    return np.ptp(page.locator(f"canvas.{pane}").evaluate(script, OUTLINE), axis=0)


def column(page, number):
    return page.locator(f"#features tbody tr:visible td:nth-child({number})").all_inner_texts()


def test_a_row_leads_to_its_own_voxels_and_outlines_them(opened, plate):
    page = opened(plate)
    page.locator("#indications tbody button").click()
    assert numbers(page, "voxel-index") == [80, 34] and "Indication 0" in page.inner_text("#place")
    assert outlined(page).min() > 0.2
    page.locator("#features tbody button").first.click()
    # The ring's centre is solid, and the readout must be of the ring.
    assert column(page, 10)[0] == "17, 48" and page.inner_text("#voxel-label").startswith("air")
    assert f"{column(page, 3)[0].split()[0]} µm across" in page.inner_text("#place")
    width = 96 / 2 ** float(page.input_value("[name=zoom]"))
    for pane in ("fit", "beside"):
        assert width * outlined(page, pane) == pytest.approx([14, 14], abs=1.5)
    page.click("#place-next")
    assert page.inner_text("#place").startswith("Feature 1 ")


def test_back_projection_and_draws_are_linked_to_the_fit(opened, plate):
    page = opened(plate)
    page.uncheck("[name=lines]")
    page.locator("#features tr", has_text="80, 56").locator("button").click()
    expected = plate.model.operator.filtered_back_projection(plate.data)[80, 56]
    assert numbers(page, "voxel-beside") == pytest.approx([float(expected)], abs=0.02)
    ends = numbers(page, "scale-low") + numbers(page, "scale-high")
    assert colour(page, 0, pane="beside")[0] == pytest.approx(np.interp(expected, ends, [0, 255]), abs=4)
    assert colour(page, 0)[0] == pytest.approx(127, abs=3) and "is 50%" in page.inner_text("#place")
    greys = []
    for _ in range(4):
        page.keyboard.press(".")
        greys.append(colour(page, 0)[0])
    assert greys == pytest.approx(np.interp([1, 0, 1, 0], ends, [0, 255]), abs=2)
    width = page.locator("canvas.beside").bounding_box()["width"]
    page.locator("canvas.beside").click(position={"x": 0.75 * width, "y": width / 2})
    assert numbers(page, "voxel-index")[1] == pytest.approx(60, abs=1)


def test_the_table_sorts_and_filters(opened, plate):
    page = opened(plate)
    assert len(column(page, 1)) == 47
    page.get_by_role("button", name="Diameter").first.click()
    diameters = [float(text.split()[0].replace(",", "")) for text in column(page, 3)]
    assert diameters == sorted(diameters) and diameters[-1] == pytest.approx(200 * np.sqrt(7**2 - 4**2), rel=0.02)
    page.fill("#features-filter [name=diameter]", "300")
    assert len(column(page, 1)) == sum(each >= 300 for each in diameters) < 47
    page.fill("#features-filter [name=probability]", "90")
    assert "80, 56" not in column(page, 10)
    page.select_option("#features-filter [name=material]", "1")
    assert not column(page, 1) and "0 of 47" in page.inner_text("#features-filter")


def test_the_keyboard_goes_from_a_row_to_the_views_and_back(opened, plate):
    page = opened(plate)
    page.locator("#features thead button").last.focus()
    for key in ("Tab", "ArrowDown", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    focused = page.locator(":focus")
    assert focused.get_attribute("class") == "fit" and page.inner_text("#place").startswith("Feature 2 ")
    assert focused.evaluate("each => getComputedStyle(each).outlineWidth") == "3px"
    page.keyboard.press("Escape")
    assert focused.inner_text() == "2"
    page.keyboard.press("Tab")
    assert not page.locator("#features :focus").count()


def test_pan_and_window_have_their_own_resets(opened, plate):
    page = opened(plate)

    def picture():
        colour(page, 0)
        return page.locator("canvas.fit").evaluate("canvas => canvas.toDataURL()")

    first = picture()
    for button, name, value in [("reset-view", "zoom", 2), ("reset-window", "level", 0.1)]:
        slide(page.locator(f"[name={name}]"), value)
        assert picture() != first
        page.click(f"#{button}")
        assert picture() == first


def test_no_window_is_too_narrow(opened, plate, part):
    for page in (opened(plate), opened(part)):
        for width in (340, 700, 1000):
            page.set_viewport_size({"width": width, "height": 800})
            ends = page.locator("td, canvas").evaluate_all("all => all.map(each => each.getBoundingClientRect().right)")
            assert min(ends) > 0 and max(ends) <= page.evaluate("document.documentElement.scrollWidth") <= width


def check_printed(path):
    """Every row and column is on the paper, under its headings, with square slices, their keys and no controls."""
    pages, texts, shapes, colours = pypdfium2.PdfDocument(Path(path).read_bytes()), [], [], set()
    for page in pages:
        text = page.get_textpage()
        texts.append(" ".join(text.get_text_range().split()))
        assert max(text.get_rect(each)[2] for each in range(text.count_rects())) < page.get_width() - MARGIN + 1
        for picture in page.get_objects([pypdfium2.raw.FPDF_PAGEOBJ_IMAGE]):
            left, bottom, right, top = picture.get_bounds()
            shapes.append((right - left) / (top - bottom))
        colours |= {each for _, each in page.render(scale=2).to_pil().convert("RGB").getcolors(2**24)}
    whole = " ".join(texts)
    rows = re.findall(r"(\d+) air [^a-z]*(?:to [^a-z]*)*(?:over 99|50)%[^a-z]*?\d+, \d+", whole)
    assert sorted(map(int, rows)) == list(range(47))
    assert [("Sphericity" in text) for text in texts if re.search(r"\d air \d", text)] == [True, True]
    # The two views, the colour bar and the residuals.
    assert shapes[:2] == pytest.approx([1, 1], abs=0.01) and len(shapes) == 4
    assert {(68, 1, 84), (253, 231, 36), tuple(OUTLINE)} <= colours
    assert not re.search("Reset|Zoom|Cross-hairs|Print|Click|Diameter from", whole) and "Signature" in texts[0]
    return whole


def test_the_browser_prints_the_whole_page(opened, plate, tmp_path):
    page = opened(plate)
    page.fill("#features-filter [name=diameter]", "300")
    page.pdf(path=tmp_path / "page.pdf", format="A4")
    check_printed(tmp_path / "page.pdf")


def test_the_command_prints_a_page_to_sign_and_keeps_one_that_was_signed(browser, gmp, plate):
    plate.save("r.nc")
    Path("l.toml").write_text("[porosity]\nmax = 0.2")
    command = ["report", "r.nc", "--limits", "l.toml", "--pdf", "r.pdf", "--inspector", "Quality desk"]
    gmp(*command)
    assert re.search("Pass. .* Quality desk Inspected by", check_printed("r.pdf"))
    assert PRINTED_PAGE.includes(Path("r.pdf"))
    # A signature is added to the end of a PDF.
    Path("r.pdf").write_bytes(Path("r.pdf").read_bytes() + b"%%EOF\n")
    assert "r.pdf is there already" in gmp(*command, fails=True)
