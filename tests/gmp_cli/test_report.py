"""`gmp report`: its files, and its page in a real browser."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import trimesh

from gmp_cli import report_voxels
from gmp_cli.report_page import render_report
from gmp_model import GaussMarkovPotts, Identity, ParallelBeam
from inference import JMAP, VBA, Gibbs, load
from tests.drawn_results import ball, drawn_result

SHAPE, PORE = (34, 40, 48), (12, 14, 30)


@pytest.fixture(scope="module")
def part():
    pore, inclusion = ball(SHAPE, PORE, 3.2), ball(SHAPE, (22, 24, 18), 3)
    return drawn_result(
        ball(SHAPE, (16.5, 19.5, 23.5), 16) - pore - inclusion,
        inclusion,
        noise=0.03,
        attrs={"spacing": [100.0] * 3, "unit": "µm", "center": 295.8765432109876},
        warnings=("Mind the </script> axis.",),
    )


def test_the_command_writes_a_table_meshes_and_a_page_that_needs_nothing_else(gmp, part):
    part.save("r.nc")
    gmp("report", "r.nc", "--features", "t.csv", "--meshes", "meshes")
    table = pd.read_csv("t.csv")
    assert list(table["material"]) == [0, 2] and set(table["unit"]) == {"µm"}
    assert table["volume"][0] == pytest.approx(4 / 3 * np.pi * 320**3, rel=0.05)
    assert trimesh.load("meshes/material_2.stl").extents == pytest.approx([600] * 3, abs=1)

    page = Path("r.html").read_text(encoding="utf-8")
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"]
    text = re.sub(r"<(script|style).*?</\1>|<[^>]*>", " ", page, flags=re.DOTALL)
    assert text.index("Warning") < text.index("Class") and "µm³" in text and "295.88 " in text
    assert not re.search(r"\de[+-]\d|\d{7}", text)
    assert render_report(load("r.nc", lazy=True), "r.nc") == render_report(load("r.nc"), "r.nc")


def test_residuals_are_given_in_each_measurements_own_noise(part):
    weights = np.random.default_rng(0).choice([0.01, 1], SHAPE)
    model = part.model.replace(noise_weights=weights)
    page = render_report(part.replace(model=model, residuals=2 * part.noise_std / np.sqrt(weights)), "r")
    assert "The rms residual is 2 noise sds" in page


def test_what_cannot_be_done_is_refused_before_anything_is_written(gmp, part):
    part.save("r.nc")
    drawn_result(ball((9, 9), (4, 4), 3)).save("flat.nc")
    assert "Only a volume" in gmp("report", "flat.nc", "--meshes", "m", "--features", "t.csv", fails=True)
    assert "overwrite" in gmp("report", "r.nc", "--features", "r.nc", fails=True)
    assert "another name" in gmp("report", "r.nc", "--features", "r.html", fails=True)
    for region in ("0:9,0:9", ":,:,:,:", "5:5,:,:", "0:35,:,:", "1,2,3"):
        assert "0:34,0:40,0:48" in gmp("report", "r.nc", "--region", region, "--tiff", "tiffs", fails=True)
    assert {path.name for path in Path().glob("[!.]*")} == {"r.nc", "flat.nc"}


def test_a_large_grid_is_thinned_no_more_than_it_must_be():
    def steps(*shape):
        return [part.step for part in report_voxels.thinned(list(map(range, shape)))]

    assert steps(256, 256, 256) == [1, 1, 1] and steps(512, 512, 512) == [2, 2, 2] and steps(4, 4000, 4000) == [1, 2, 2]


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        names = ("chromium", "chromium-browser", "google-chrome", playwright.chromium.executable_path)
        if not (found := next(filter(None, map(shutil.which, names)), None)):
            pytest.skip("no Chromium is installed: get one from the system's packages, or with `playwright install`")
        yield playwright.chromium.launch(executable_path=found)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a result's report with no network, and fails on any error in its script."""
    context, errors = browser.new_context(offline=True, viewport={"width": 1300, "height": 1200}), []

    def open_page(posterior, **options):
        (path := tmp_path / "report.html").write_text(render_report(posterior, "result", **options), encoding="utf-8")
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


def colour(page, view, x=0.5, y=0.5):
    """At these shares of a view's width and height, once it is drawn."""
    script = """async (canvas, [x, y]) => {
        await new Promise(requestAnimationFrame);
        return [...canvas.getContext("2d").getImageData(x * canvas.width, y * canvas.height, 1, 1).data].slice(0, 3);
    }"""
    return page.locator("#views canvas").nth(view).evaluate(script, [x, y])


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


@pytest.mark.slow
def test_the_views_are_linked_and_show_the_voxel_under_the_pointer(opened, part):
    page = opened(part)
    assert page.locator(".warning").bounding_box()["y"] < page.locator("table").first.bounding_box()["y"]
    page.uncheck("[name=lines]")
    top, front, side = (page.locator("#views canvas").nth(view) for view in range(3))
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


@pytest.mark.slow
def test_zoom_window_and_overlays(opened, part):
    page = opened(part, features=part.features())
    page.uncheck("[name=lines]")
    page.locator("[data-voxel]").first.click()
    slide(page.locator("[name=zoom]"), 2)
    assert check_readout(page, part) == PORE
    # Twelve voxels now span a view, so the pore's wall is a quarter of it from the middle.
    assert all(colour(page, view, 0.68)[0] < 40 and colour(page, view, 0.85)[0] > 100 for view in range(3))
    page.locator("#views canvas").first.hover()
    page.mouse.wheel(0, -100)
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
    page.click("[type=reset]")
    assert check_readout(page, part) == (17, 20, 24) and len(set(colour(page, 0, 0.4, 0.4))) == 1


@pytest.mark.slow
def test_the_wheel_scrolls_past_views_that_are_not_zoomed(opened, part):
    page = opened(part)
    page.locator("#views canvas").first.hover()
    page.mouse.wheel(0, 100)
    page.wait_for_function("scrollY > 0", timeout=5000)


@pytest.mark.slow
def test_a_thinned_grid_and_a_region_keep_the_results_own_voxels(opened, part, monkeypatch):
    monkeypatch.setattr(report_voxels, "MOST_VOXELS", 10_000)
    page = opened(part)
    page.locator("#views canvas").first.press("ArrowRight")
    assert "one voxel in 2" in page.inner_text("body") and check_readout(page, part) == (16, 20, 26)
    page = opened(part, region="10:20,11:19,25:")
    assert "one voxel in" not in page.inner_text("body") and check_readout(page, part) == (15, 15, 36)


@pytest.mark.slow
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
    assert table["volume"].sum() == pytest.approx(disc.sum(), rel=0.05) and table.notna().all(axis=None)
    page = opened(posterior, features=table)
    assert page.inner_text(".classes").count("(fixed)") == (0 if case == "counts" else 2)
    assert page.locator("#views canvas").count() == 1 and "NaN" not in page.inner_text("body")
    page.locator("[data-voxel]").first.click()
    assert posterior.labels[check_readout(page, posterior)] == 1
