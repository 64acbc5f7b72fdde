"""A command replaces its own earlier outputs and nothing else, and its tables hold no formulas."""

import csv
import os
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import trimesh
from matplotlib.figure import Figure

from gmp_cli import own_files
from gmp_cli.experiments.comparison import write_comparison
from gmp_cli.experiments.plan import read_experiment
from gmp_cli.outputs import save_figure
from gmp_cli.report_page import render_report
from inference.results.csv_text import as_text
from inference.results.inspection_files import write_features
from tests.drawn_results import ball, drawn_result

pytestmark = pytest.mark.usefixtures("known_detection_limit")
REPORT = "report r.nc --features t.csv --meshes m --tiff s"
RECONSTRUCT = "reconstruct scan.npy -k 2 --line-integrals --angle-range 0 170 -o out.nc --tiff s"
STUDY = '[phantom]\nshape = [16, 16]\n[operator]\ntype = "parallel"\nviews = 8\n[model]\nclasses = 3\n'
ROW = dict.fromkeys(("class_means", "noise_std", "log_evidence", "residual_rms", "label_doubt", "seconds"), -1.0)
ROW |= {"converged": True, "warnings": ()}


def part(unit="mm"):
    solid = ball((9, 9, 9), (4, 4, 4), 4) - ball((9, 9, 9), (4, 4, 4), 1)
    return drawn_result(solid, attrs={"spacing": [1.0] * 3, "unit": unit})


def write_foreign(path):
    """Someone else's file, in the format that its name promises."""
    (path := Path(path)).parent.mkdir(parents=True, exist_ok=True)
    if path.suffix in (".nc", ".h5"):
        with h5py.File(path, "w") as file:
            file["exchange/data"] = np.ones((3, 1, 4))
    elif path.suffix == ".png":
        Figure(dpi=110).savefig(path)
    elif path.suffix == ".tif":
        tifffile.imwrite(path, np.ones((4, 4), np.float32), imagej=True, metadata={"unit": "mm"})
    elif path.suffix == ".stl":
        trimesh.creation.box().export(path)
    else:
        path.write_text({".csv": "run,feature\n1,2\n", ".json": '{"study": 1}'}.get(path.suffix, "<!doctype html>"))
    return path.read_bytes()


@pytest.mark.parametrize(
    ("command", "names"),
    [
        (REPORT, "r.html t.csv m/material_1.stl s/mean.tif s/labels.tif s/std.nhdr"),
        (RECONSTRUCT, "out.nc out.png s/std.tif"),
        (RECONSTRUCT.replace("out.nc", "r.nc"), "r.interrupted.nc r.interrupted.png"),
        ("inspect scan.npy --line-integrals --angle-range 0 170", "scan.inspect.png"),
        ("demo -o d", "d/scan.h5 d/demo.nc d/demo.png"),
        ("run e.toml -o e", "e/comparison.csv e/comparison.png e/RUN.nc e/RUN.tiffs/mean.tif"),
        ("validate ranks -o v", "v/ranks/ranks.json v/ranks/ranks.png"),
        ("validate denoising -o v", "v/denoising/report.html v/denoising/figures.json v/denoising/gibbs-reference.nc"),
    ],
)
def test_a_foreign_file_stops_the_command_before_it_writes(gmp, command, names):
    part().save("r.nc")
    np.save("scan.npy", np.ones((18, 12)))
    Path("e.toml").write_text(f"{STUDY}[output]\ntiffs = true")
    for name in names.replace("RUN", read_experiment(Path("e.toml")).runs[0].name).split():
        before = write_foreign(name)
        files = {path for path in Path().rglob("*") if path.is_file() and ".cache" not in path.parts}
        assert re.match(f"Error: {re.escape(name)} is there .*--force", gmp(*command.split(), fails=True))
        assert Path(name).read_bytes() == before
        assert files == {path for path in Path().rglob("*") if path.is_file() and ".cache" not in path.parts}
        Path(name).unlink()


def test_force_overwrites_and_then_the_files_are_ours(gmp):
    part().save("r.nc")
    before = {name: write_foreign(name) for name in ("r.html", "t.csv", "m/material_1.stl", "s/mean.tif")}
    Path("s/std.tif").touch()
    gmp(*REPORT.split(), "--force")
    assert all(Path(name).read_bytes() != content for name, content in before.items())
    gmp(*REPORT.split())


def test_an_input_a_pipe_and_another_kind_of_output_are_kept(gmp):
    part().save("r.nc")
    part().save("other.nc")
    Path("link.html").symlink_to("other.nc")
    os.mkfifo("pipe")
    assert "an input" in gmp("report", "r.nc", "-o", "r.nc", "--force", fails=True)
    assert "pipe" in gmp("report", "r.nc", "-o", "pipe", "--force", fails=True)
    for name in ("other.nc", "link.html"):
        assert "--force" in gmp("report", "r.nc", "-o", name, fails=True)


@pytest.mark.parametrize("suffix", [".png", ".pdf", ".svg", ".JPG"])
def test_a_picture_is_known_in_each_format(tmp_path, suffix):
    Figure().savefig(path := tmp_path / f"picture{suffix}")
    assert not own_files.PICTURE.includes(path)
    save_figure(Figure(), path)
    assert own_files.PICTURE.includes(path)


def test_outputs_that_do_not_name_their_writer_are_known_by_their_layout(gmp, tmp_path):
    assert own_files.RESULT.includes(Path(__file__).parents[1] / "released" / "result-1.nc")
    Figure((12.5, 7), dpi=110).savefig("r.png")
    write_comparison([{"run": "a"} | ROW], [], tmp_path)
    Figure(dpi=110).savefig("comparison.png")
    assert own_files.PICTURE.includes(Path("r.png")) and own_files.PICTURE.includes(Path("comparison.png"))

    Path("r.html").write_text(re.sub('<meta name="generator".*\n', "", render_report(part(), "r.nc")), "utf-8")
    Path("s").mkdir()
    for name, dtype in {"mean": "f4", "std": "f4", "labels": "u1"}.items():
        tifffile.imwrite(f"s/{name}.tif", np.ones((4, 4), dtype), imagej=True, metadata={"unit": "mm"})
    assert own_files.PAGE.includes(Path("r.html")) and own_files.STACK.includes(Path("s/std.tif"))
    part().surface(1).export("material_1.stl")
    assert own_files.meshes_of(part()).includes(Path("material_1.stl"))


def cells(path, delimiter):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]


@pytest.mark.parametrize("text", ["=1+A1", " +A1", "-A1", "@A1", "\t=A1", "mm;=A1", "mm\n=A1", 'mm;"=A1', "\uff1dA1"])
def test_text_in_a_table_is_never_a_formula(text, tmp_path, monkeypatch):
    monkeypatch.setattr("gmp_cli.experiments.comparison.save_figure", lambda *_: None)
    write_features(part(text).features().assign(**{text: text}), tmp_path / "features.csv")
    write_comparison([{"run": text, text: [text]} | ROW | {"warnings": (text,)}], [text], tmp_path)
    for name in ("features.csv", "comparison.csv"):
        assert sum("A1" in cell for cell in cells(tmp_path / name, ",")) >= 3
        for delimiter in ",;\t":
            texts = [cell for cell in cells(tmp_path / name, delimiter) if "A1" in cell]
            assert not [cell for cell in texts if cell.lstrip().startswith(tuple("=+-@\uff1d"))]
    assert "-1.0" in cells(tmp_path / "comparison.csv", ",")


def test_plain_text_is_left_alone():
    assert [as_text(each) for each in ("µm", "a-b; c=d", "", -2)] == ["µm", "a-b; c=d", "", -2]
