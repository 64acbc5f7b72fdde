import inspect
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile

from gmp_cli.reconstruct import reconstruct as command
from gmp_model.scans import ScanOptions, read_scan
from inference import load, reconstruct
from inference.vba import driver
from tests.discs import THREE_MATERIALS, image, sinogram

ANGLES = np.arange(36) * 5.0
COUNTS = np.random.default_rng(0).poisson(9000 * np.exp(-sinogram(THREE_MATERIALS, ANGLES, 48, center=24.7)))


def test_help_and_version_import_nothing_heavy(gmp):
    code = "import sys, gmp_cli.main; print({'jax', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    assert re.fullmatch(r"gmp \d+\.\d+\S*\n", gmp("--version"))


def test_from_raw_counts_to_a_result_tiffs_and_a_report(gmp):
    name = "<img src=x onerror=alert(1)>.tif"
    tifffile.imwrite(name, np.stack([COUNTS] * 2, axis=1).astype(np.uint16), photometric="minisblack")
    geometry = "--angle-range", 0, 175, "--pixel-size", 0.5, "--unit", "mm"
    printed = gmp("reconstruct", name, "--classes", 3, "--counts", *geometry, "-o", "r.nc", "--tiff", "tiffs")
    posterior = load("r.nc")
    assert posterior.attrs["center"] == pytest.approx(24.7, abs=0.1)
    assert posterior.class_means == pytest.approx([0, 0.06, 0.14], abs=0.008)
    assert np.mean(posterior.labels == np.digitize(image(THREE_MATERIALS, 48), [0.015, 0.05])) > 0.98
    assert posterior.summary() in printed and "36 views of 2 x 48" in printed and "Warning" not in printed
    assert posterior.model.physics and posterior.shares.shape == (2, 48, 48, 3)
    assert Path("r.png").exists()
    for field in ("mean", "std", "labels"):
        with tifffile.TiffFile(f"tiffs/{field}.tif") as file:
            np.testing.assert_allclose(file.asarray(), getattr(posterior, field), rtol=1e-6)
            assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (0.05, "cm")
            assert file.pages[0].resolution == (20, 20)

    gmp("report", "r.nc")
    assert "&lt;img src=x" in Path("r.html").read_text() and name not in Path("r.html").read_text()


def test_python_has_the_defaults_of_the_command():
    flags = {name: flag.default for name, flag in inspect.signature(command).parameters.items()}
    functions = reconstruct, read_scan, ScanOptions
    own = {
        name: each.default for function in functions for name, each in inspect.signature(function).parameters.items()
    }
    only_of_the_command = {
        "scan",
        "others",
        "classes",
        "tiff",
        "force",
        "distributed",
        "coordinator",
        "processes",
        "process_id",
    }
    assert {name: own[name] for name in flags.keys() - only_of_the_command}.items() <= flags.items()


def test_python_the_command_and_inspect_agree(gmp):
    np.savez("scan.npz", counts=np.stack([COUNTS] * 2, axis=1), angles_deg=ANGLES)
    flags = "scan.npz", "--names", "air, resin,steel", "--quick", "--max-sweeps", 3, "--rows", "0:2"
    foretold, _ = gmp("inspect", *flags), gmp("reconstruct", *flags)
    stored = load("scan.nc")
    held = reconstruct("scan.npz", names=["air", "resin", "steel"], quick=True, max_sweeps=3, rows=slice(0, 2))
    np.testing.assert_array_equal(stored.mean, held.mean)
    for name in ("plan", "class_names", "rows", "notes"):
        assert stored.attrs[name] == held.attrs[name]
    assert stored.attrs["class_names"] == ["air", "resin", "steel"]
    for name in ("corrections", "grid", "model", "cells", "engines", "slabs", "processes"):
        assert "{choice}. {reason}".format(**stored.attrs["plan"][name]) in foretold
    assert "Time: roughly" in foretold and "Memory: about" in foretold


@pytest.mark.slow
def test_the_effort_is_as_asked(gmp):
    np.save("s.npy", COUNTS)
    command = "reconstruct", "s.npy", "--classes", 3, "--counts", "--angle-range", 0, 175, "--cells", 2
    gmp(*command, "--draws", 12, "--monochromatic", "-o", "drawn.nc")
    gmp(*command, "--draws", 0, "--max-sweeps", 3, "-o", "vba.nc")
    drawn, mean_field = load("drawn.nc"), load("vba.nc")
    assert drawn.site_values()["labels"].shape == (96, 96) and drawn.groups["posterior"].sizes["draw"] == 12
    assert mean_field.model.physics.hardening and not drawn.model.physics.hardening
    assert len(mean_field.free_energy) <= 3 and "R-hat" not in mean_field.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--angle-range 0 175", "--counts"),
        ("--counts --angle-range 0 175 --cells 0", "cells must be"),
        ("--counts --angle-range 0 175 --draws -1", "draws must be"),
        ("--counts --angle-range 0 175 --draws 20 --quick", "--draws"),
        ("--counts --angle-range 0 175 --monochromatic --beam-hardening auto", "one energy"),
        ("--counts --angle-range 0 175 --refine --draws 0", "--refine or --draws 0"),
        ("--counts --angle-range 0 175 --names air,steel", "2 names for 3"),
        ("--counts --angle-range 0 175 --cells 2 --max-memory 1150MB", "GB"),
        ("--counts", "holds no angles"),
        ("--counts --angle-range 0 3.05", "radians"),
        ("--counts --angle-range 0 175 -o s.npy/r.nc", "Cannot write"),
        ("--counts --angle-range 0 175 -o s.npy", "overwrite an input"),
        ("--counts --angle-range 0 175 --size 1000000", "GB"),
        ("--counts --angle-range 0 175 --center left", "auto or a number"),
        ("--counts --angle-range 0 175 --center 300", "from 0 to 47"),
        ("--counts --angle-range 0 175 --bin 0", "--bin"),
        ("--counts --angle-range 0 175 --class-means 0,?", "2 values for 3"),
        ("--counts --angle-range 0 175 --class-means 0,x,1", "0,?,0.05"),
        ("--counts --angle-range 0 175 --like s.npy", "as a result"),
    ],
)
def test_a_mistake_gets_one_message_and_no_file(gmp, options, message):
    np.save("s.npy", COUNTS)
    printed = gmp("reconstruct", "s.npy", "--classes", 3, *options.split(), fails=True)
    assert message in printed
    assert printed.count("\n") == 1
    assert [path.name for path in Path().glob("[!.]*")] == ["s.npy"]


@pytest.mark.parametrize(("error", "message"), [(KeyboardInterrupt, "Interrupted"), (MemoryError, "--bin")])
def test_interruptions_end_in_one_message(gmp, monkeypatch, error, message):
    def interrupted(*_, **__):
        raise error

    monkeypatch.setattr("gmp_model.scans.read_scan", interrupted)
    assert message in gmp("reconstruct", "s.npy", "--classes", 3, fails=True)


def test_ctrl_c_keeps_the_old_result_and_resume_finishes_the_new(gmp, monkeypatch):
    def press_ctrl_c(*arguments):
        signal.raise_signal(signal.SIGINT)
        return step(*arguments)

    np.savez("scan.npz", counts=np.stack([COUNTS] * 2, axis=1), angles_deg=ANGLES)
    command, step = ("reconstruct", "scan.npz", "--classes", 3, "-o", "r.nc", "--quick"), driver.step
    gmp(*command)
    whole = load("r.nc")
    with monkeypatch.context() as patch:
        patch.setattr(driver, "step", press_ctrl_c)
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        assert "--resume" in gmp(*command, fails=True)
        signal.signal(signal.SIGINT, previous)
    assert load("r.nc").converged and load("r.interrupted.nc").free_energy.size == 1
    assert "as with --quick" in gmp(*command[:-1], "--resume")
    np.testing.assert_array_equal(load("r.nc").mean, whole.mean)
    assert not Path("r.nc.checkpoint").exists()
    assert "cut through voxels" in gmp(*command, "--refine")
    assert "auto or a whole number" in gmp("reconstruct", "scan.npz", "--classes", "three", fails=True)


def test_without_room_for_physics_the_quick_fit_runs_with_the_known_means(gmp, monkeypatch):
    np.savez("scan.npz", counts=np.stack([COUNTS] * 2, axis=1), angles_deg=ANGLES)
    monkeypatch.setattr("inference.runtime.memory.available_bytes", lambda: 2**30 + 10**6)
    printed = gmp("reconstruct", "scan.npz", "--class-means", "0,?,0.07", "--unit", "\N{MICRO SIGN}m", "--tiff", "t")
    assert "would not fit in memory" in printed and "too small" in printed
    assert (
        load("scan.nc").class_means == pytest.approx([0, 0.03, 0.07], abs=0.002) and load("scan.nc").class_means[0] == 0
    )


def test_inspect_says_what_was_read_and_draws_it(gmp):
    np.savez("scan.npz", counts=COUNTS, angles_deg=ANGLES, pixel_size=0.5, unit="mm")
    printed = gmp("inspect", "scan.npz", "--reverse", "--columns", "1:48")
    assert all(part in printed for part in ("36 views of 1 x 47", "falling", "0.5 mm, from the file", "column 24.7"))
    assert sorted(path.name for path in Path().glob("[!.]*")) == ["scan.inspect.png", "scan.npz"]
    assert "--classes 3" in printed and "would refuse" in gmp("inspect", "scan.npz", "--max-memory", "300MB")


@pytest.mark.study
def test_a_run_that_is_killed_again_and_again_ends_as_an_unbroken_one(tmp_path):
    np.savez(tmp_path / "scan.npz", counts=np.stack([COUNTS] * 96, axis=1), angles_deg=ANGLES)
    command = [
        sys.executable,
        "-m",
        "gmp_cli",
        "reconstruct",
        "scan.npz",
        "--classes",
        "3",
        "--quick",
        "--size",
        "96",
        "-o",
    ]
    subprocess.run([*command, "whole.nc"], cwd=tmp_path, check=True)
    for sign, delay in [("r.nc.checkpoint", 0.3), (".r.nc.*.partial.checkpoint", 0), (".r.*.partial.nc", 0)]:
        with subprocess.Popen([*command, "r.nc", "--resume"], cwd=tmp_path) as process:
            while process.poll() is None and not list(tmp_path.glob(sign)):
                time.sleep(0.001)
            time.sleep(delay)
            process.kill()
        assert process.returncode == -signal.SIGKILL and not (tmp_path / "r.nc").exists()
    subprocess.run([*command, "r.nc", "--resume"], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(load(tmp_path / "r.nc").mean, load(tmp_path / "whole.nc").mean)
    assert {path.name for path in tmp_path.iterdir()} == {"scan.npz", "whole.nc", "whole.png", "r.nc", "r.png"}
