"""`gmp report`: its files, and what its page says. test_report_in_a_browser.py uses the page."""

import re
from datetime import date
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import trimesh

from gmp_cli import report_voxels
from gmp_cli.report_page import render_report
from gmp_model import ConeBeam, ParallelBeam
from inference import load
from inference.cells.mixing import judge_mixing
from inference.results.draws import parameter_draws
from inference.scan_fit import back_projection
from tests.drawn_results import ball, cells_in_ball, drawn_result, result_of_draws

SHAPE, PORE = (34, 40, 48), (12, 14, 30)


def porous_ball():
    pore, inclusion = ball(SHAPE, PORE, 3.2), ball(SHAPE, (22, 24, 18), 3)
    return drawn_result(
        ball(SHAPE, (16.5, 19.5, 23.5), 16) - pore - inclusion,
        inclusion,
        noise=0.03,
        attrs={"spacing": [100.0] * 3, "unit": "µm", "center": 295.8765432109876},
        warnings=("Mind the </script> axis.",),
    )


@pytest.fixture(scope="module")
def part():
    return porous_ball()


@pytest.mark.usefixtures("known_detection_limit")
def test_the_command_writes_a_table_meshes_and_a_page_that_needs_nothing_else(gmp, part):
    part.save("r.nc")
    gmp("report", "r.nc", "--features", "t.csv", "--meshes", "meshes", "--names", "air,resin,steel")
    table = pd.read_csv("t.csv")
    assert list(table["material"]) == [0, 2] and set(table["unit"]) == {"µm"}
    assert table["volume"][0] == pytest.approx(4 / 3 * np.pi * 320**3, rel=0.05)
    assert trimesh.load("meshes/material_2.stl").extents == pytest.approx([600] * 3, abs=1)

    page = Path("r.html").read_text(encoding="utf-8")
    assert re.findall(r'(?:src|href)="(?!#)(.{5})', page) == ["data:"]
    text = re.sub(r"<(script|style).*?</\1>|<[^>]*>", " ", page, flags=re.DOTALL)
    assert text.index("Warning") < text.index("Class") and "µm³" in text and "295.88 " in text and "steel" in text
    assert not re.search(r"\de[+-]\d|\d{7}", text)
    assert render_report(load("r.nc", lazy=True), "r.nc") == render_report(load("r.nc"), "r.nc")


@pytest.mark.usefixtures("known_detection_limit")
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


@pytest.mark.parametrize("name", ["result-1.nc", "result-2.nc"])
def test_a_result_of_an_earlier_release_gets_a_page_with_back_projection(name):
    page = render_report(load(Path(__file__).parents[1] / "released" / name), name)
    assert 'id="channel-beside"' in page and 'id="channel-draw-1"' not in page and "Detection limit" in page


@pytest.mark.parametrize("beam", [ParallelBeam, pytest.param(ConeBeam, marks=pytest.mark.slow)])
def test_back_projection_in_slabs_is_that_of_the_whole(part, monkeypatch, beam):
    cone = {"num_rows": 40, "source_origin": 150, "source_detector": 300, "pixel_size": 2} if beam is ConeBeam else {}
    operator = beam(SHAPE, angles_deg=range(0, 360, 20), num_columns=50, **cone)
    data = np.asarray(operator.forward(part.mean))
    result = part.replace(model=part.model.replace(operator=operator, noise_weights=None), data=data)
    monkeypatch.setattr(back_projection, "_SLAB_SIZE", 20 * 40 * 48)
    found = back_projection.back_projection(result, [range(3, 34, 2), range(8, 32), range(10, 38, 3)])
    np.testing.assert_allclose(found, operator.filtered_back_projection(data)[3::2, 8:32, 10:38:3], atol=1e-3)


@pytest.mark.usefixtures("known_detection_limit")
def test_the_page_says_at_the_top_whether_to_trust_it():
    flat = result_of_draws([cells_in_ball((12, 12), (5, 6), 4)] * 2, attrs={"scan": "disc.h5"})
    drifting = parameter_draws(
        **dict.fromkeys(("class_means", "class_stds"), [0, 1] + 1e-6 * np.arange(200).reshape(2, 100, 1)),
        noise_std=np.ones((2, 100)),
        volume_fractions=np.full((2, 100, 2), 0.5),
        independent=False,
    )
    for result, phrases in [
        (flat, ["No warnings", "disc.h5", str(date.today()), version("gauss-markov-potts"), "None found"]),
        (flat.replace(stop_reason=judge_mixing(drifting).reason), ["have not mixed"]),
        (flat.replace(groups={"posterior": flat.groups["posterior"]}), ["No intervals"]),
        (flat.replace(engine="VBA"), ["Doubtful", "error bars are too small"]),
    ]:
        top = render_report(result, "r").partition('id="reconstruction"')[0]
        assert all(phrase in top for phrase in [*phrases, "Porosity", "Largest feature", "Detection limit"])
