"""Limits: their file, the decision on each, and what `gmp report` makes of them."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import trimesh

from gmp_cli.main import main
from gmp_model import InputError
from inference import check_limits
from inference.diagnostics.places import place_warnings, recorded
from inference.limits.judging import decide
from inference.limits.reading import read_limits
from inference.results.indications import Indication
from tests.drawn_results import cells_in_ball, result_of_draws
from tests.test_docs import ROOT, blocks

pytestmark = pytest.mark.usefixtures("known_detection_limit")
SHAPE, MIDDLE, BORE, PORE = (48, 48), (23.5, 23.5), (23.5, 13.5), (23.5, 33.5)
MM = {"spacing": [0.1, 0.1], "unit": "mm"}
# In voxels: the radius of the bore in each draw. Its wall is 4 thick on average, and the pore is 2 in radius.
RADII = np.linspace(5.8, 6.2, 40)
A_BORE = {"measure": "diameter", "shape": "circle", "near": [-1, 0]}


def disc(*holes):
    return cells_in_ball(SHAPE, MIDDLE, 20, 4) & ~np.any([cells_in_ball(SHAPE, *hole, 4) for hole in holes], axis=0)


@pytest.fixture(scope="module")
def part():
    return result_of_draws([disc((BORE, radius), (PORE, 2)) for radius in RADII], 4, attrs=MM)


def judged(result, **table):
    return check_limits(result, {"it": table}).loc["it"]


def test_the_probability_is_the_share_of_draws_that_conform(part):
    table = check_limits(part, {"porosity": {"max": 0.12}, "largest_pore": {"max": 1.22}})
    assert list(table["decision"]) == ["pass", "undecided"] and table.attrs["decision"] == "undecided"
    assert table["value"].tolist() == pytest.approx([(6**2 + 2**2) / 20**2, 1.2], rel=0.01)
    diameters = [0.1 * np.sqrt(cells_in_ball(SHAPE, BORE, radius, 4).sum() / 4 / np.pi) for radius in RADII]
    assert 0.6 < table["probability"]["largest_pore"] == np.mean(np.less(diameters, 1.22)) < 0.9
    table = check_limits(part, {"porosity": {"max": 8, "unit": "%"}, "largest_pore": {"max": 1.22}})
    assert table["probability"]["porosity"] == 0 and table.attrs["decision"] == "fail"


@pytest.mark.parametrize(
    ("within", "beyond", "missing", "decision"),
    [
        (96, 4, 0, "pass"),
        (95, 5, 0, "undecided"),
        (4, 96, 0, "fail"),
        (19, 0, 0, "pass"),
        (18, 0, 0, "undecided"),
        (0, 50, 50, "undecided"),
        (50, 0, 50, "undecided"),
        (0, 0, 0, "undecided"),
    ],
)
def test_a_decision_takes_enough_draws(within, beyond, missing, decision):
    assert decide(np.repeat([1, 2, np.nan], [within, beyond, missing]), 0, 1, 0.95) == decision


def test_dimensions_are_judged_in_any_unit(part):
    circles = [{"shape": "circle", "near": [x, 0]} for x in (-1000, 1000)]
    limits = {
        "unit": "µm",
        "wall_thickness": {"min": 300, "material": 1},
        "right wall": {"measure": "wall_thickness", "max": 500, "region": [[500, 2400], [-500, 500]]},
        "bore": A_BORE | {"nominal": 1.2, "tolerance": 0.1, "unit": "mm"},
        "pitch": {"measure": "distance", "between": circles, "max": 1900},
    }
    table = check_limits(part, limits)
    assert table["value"].tolist() == pytest.approx([0.4, 0.8, 1.2, 2.0], abs=0.025)
    assert list(table["decision"]) == ["pass", "fail", "pass", "fail"] and set(table["unit"]) == {"mm"}


def test_a_volume_is_judged_against_its_nominal_surface(tmp_path):
    draws = [cells_in_ball((20,) * 3, (9.5,) * 3, radius) for radius in np.linspace(6.95, 7.05, 20)]
    ball = result_of_draws(draws, attrs={"spacing": [100.0] * 3, "unit": "µm"})
    trimesh.creation.icosphere(3, radius=0.5).export(tmp_path / "ball.stl")
    (path := tmp_path / "limits.toml").write_text('unit = "mm"\n[deviation]\nstl = "ball.stl"\nmax = 0.1')
    row = check_limits(ball, path).loc["deviation"]
    assert row["decision"] == "fail" and row["value"] == pytest.approx(200, abs=40)
    (tmp_path / "ball.stl").write_text("no mesh")
    with pytest.raises(InputError, match=r"\[deviation\].*ball\.stl"):
        check_limits(ball, path)


def test_a_warning_makes_what_it_bears_on_undecided(part):
    def decisions(result):
        return list(check_limits(result, {"porosity": {"max": 0.2}, "bore": A_BORE | {"max": 1}})["decision"])

    def with_indication(centre):
        found = [Indication(centre, 3, 0.5, 1, 9, 1)]
        return part.replace(warnings=tuple(place_warnings(found)), attrs=MM | recorded(found))

    assert decisions(part) == ["pass", "fail"]
    assert decisions(part.replace(warnings=("The axis is wrong.",))) == ["undecided"] * 2
    assert decisions(part.replace(converged=False)) == ["undecided"] * 2
    assert decisions(with_indication([10, 30])) == ["undecided", "fail"]
    assert decisions(with_indication([23, 21])) == ["undecided"] * 2


def test_what_the_result_cannot_show_is_undecided(part):
    bare = part.replace(groups={"posterior": part.groups["posterior"]})
    solid = result_of_draws([cells_in_ball(SHAPE, MIDDLE, 20)] * 20, attrs=MM)
    rows = {
        "keeps no draws": judged(bare, measure="porosity", max=0.5),
        "detection limit": judged(solid, measure="largest_pore", max=0.01),
        "could not be measured": judged(solid, **A_BORE, reach=0.3, max=1),
        "takes 99 draws": check_limits(part, {"confidence": 0.99, "porosity": {"max": 0.5}}).loc["porosity"],
    }
    for reason, row in rows.items():
        assert row["decision"] == "undecided" and reason in " ".join(row["reasons"])
    assert judged(solid, measure="largest_pore", max=1)["decision"] == "pass"


def test_a_porosity_of_pores_that_go_on_below_the_detection_limit_passes_only_with_room():
    fine = result_of_draws([disc(*[((row, column), 0.6) for row in (15, 23, 31) for column in (15, 23, 31)])] * 20, 4)
    porosity = 9 * 0.6**2 / 20**2
    decisions = [judged(fine, measure="porosity", max=by * porosity)["decision"] for by in (0.7, 1.3, 2)]
    assert decisions == ["fail", "undecided", "pass"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_manuals_file_is_read_as_windows_saves_it(tmp_path, encoding):
    text = blocks(ROOT / "docs/reference/limits.md", "toml")[0].replace('"mm"', '"µm"').replace("max", "Max")
    (tmp_path / "limits.toml").write_text(text, encoding, newline="\r\n")
    assert [each[:5] for each in read_limits(tmp_path / "limits.toml").limits] == [
        ("porosity", "porosity", -np.inf, 0.02, None),
        ("largest_pore", "largest_pore", -np.inf, 0.5, "µm"),
        ("wall_thickness", "wall_thickness", 0.3, np.inf, "µm"),
        ("bore", "diameter", 1.95, 2.05, "µm"),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no measurement"),
        ("porosity = 0.02", "must be a table"),
        ("[porosity]\nmax = 0,02", "decimal point"),
        ("[porosity]\nmax = .02", "like 0.5"),
        ("[porosty]\nmax = 0.02", "Did you mean 'porosity'"),
        ("[porosity]\nmaximum = 0.02", "Did you mean 'max'"),
        ("[porosity]", "needs either"),
        ("[porosity]\nmax = 2", "write 0.02"),
        ("[porosity]\nmax = nan", "finite number"),
        ("[porosity]\nmax = -1", "negative"),
        ("[porosity]\nmax = 0.1\nconfidence = 0.9", "above the first table"),
        ("confidence = 95\n[porosity]\nmax = 0.1", "write 0.95"),
        ("[largest_pore]\nmin = 2\nmax = 1", "allows nothing"),
        ("[largest_pore]\nmax = 1\nunit = 'feet'", "unit in [largest_pore]"),
        ("[diameter]\nmax = 1\nshape = 'circle'", "lacks near"),
        ("[diameter]\nmax = 1\nshape = 'sphere'\nnear = [0, 0]", "circle, line"),
        ("[diameter]\nmax = 1\nshape = 'circle'\nnear = [30, 0]", "outside the grid"),
        ("[wall_thickness]\nmin = 1\nmaterial = 'steel'", "class 0, class 1"),
        ("[deviation]\nmax = 1\nstl = 'none.stl'", "an STL file"),
    ],
)
def test_bad_limits_are_refused_with_the_cause(part, tmp_path, text, message):
    (tmp_path / "limits.toml").write_text(text)
    with pytest.raises(InputError, match=f"limits.toml.*{re.escape(message)}"):
        check_limits(part, tmp_path / "limits.toml")


@pytest.fixture
def status(gmp, part, monkeypatch):
    """Of `gmp report` on these results, with the limit on the largest pore."""
    results = {"a.nc": part, "b c.nc": part.replace(warnings=("Mind the axis.",))}
    results["um.nc"] = part.replace(attrs=MM | {"unit": "µm"})
    monkeypatch.setattr("gmp_cli.report_files.load", lambda path, _: results[path.name])
    monkeypatch.setattr("gmp_cli.report_page.plot_residuals", lambda _: None)
    monkeypatch.setattr("inference.results.pages._data_url", lambda _: "")

    def run(most, *arguments):
        Path("l.toml").write_text(f"[largest_pore]\nmax = {most}")
        with pytest.raises(SystemExit) as ending:
            main(["report", *arguments, "--limits", "l.toml"])
        return ending.value.code

    return run


@pytest.mark.parametrize(("most", "code", "decision"), [(1.5, 0, "pass"), (1, 3, "fail"), (1.2, 4, "undecided")])
def test_the_status_the_page_and_the_json_agree(status, capsys, most, code, decision):
    assert status(most, "a.nc") == code and f"a.nc: {decision}" in capsys.readouterr().out
    assert f"<strong>{decision.title()}.</strong>" in Path("a.html").read_text("utf-8")
    verdict = json.loads(Path("a.verdict.json").read_text())
    (row,) = verdict["parts"][0]["measurements"]
    assert verdict["decision"] == row["decision"] == decision and (row["min"], row["max"]) == (None, most)
    assert row["probability"] == pytest.approx(np.mean(most > 0.2 * RADII), abs=0.1) and row["unit"] == "mm"


def test_several_results_give_one_table(status, capsys):
    assert status(1.5, "a.nc", "b c.nc") == 4 and capsys.readouterr().err == "Warning: b c.nc: Mind the axis.\n"
    assert status(1, "a.nc", "b c.nc", "-o", "all/t.html", "--json", "parts.verdict.json") == 3
    rows = re.findall(r'href="(.*?)".*?class="decision (\w+)', Path("all/t.html").read_text("utf-8"), re.DOTALL)
    assert rows == [("../a.html", "fail"), ("../b%20c.html", "undecided")] and Path("b c.html").exists()
    parts = json.loads(Path("parts.verdict.json").read_text())["parts"]
    assert [(each["result"], each["decision"]) for each in parts] == [("a.nc", "fail"), ("b c.nc", "undecided")]


def test_a_bad_request_is_refused_before_anything_is_written(status, capsys, monkeypatch):
    monkeypatch.setenv("GMP_BROWSER", "none-such")
    for arguments, message in {
        "a.nc a.nc": "Give each result once",
        "a.nc um.nc": "units differ",
        "a.nc um.nc --tiff t": "--tiff takes one result",
        "a.nc --names air": "has 2 classes",
        "a.nc --json l.toml --force": "overwrite an input",
        "a.nc --pdf a.pdf": "GMP_BROWSER",
    }.items():
        assert status(1, *arguments.split()) == 1 and re.match(f"Error: .*{message}", capsys.readouterr().err)
    assert [path.name for path in Path().glob("[!.]*")] == ["l.toml"]
