from pathlib import Path

import numpy as np
import pytest

from gmp_model.scans import read_scan
from inference import load
from validation.demo_scan import demo_scan, is_demo_scan, write_demo_scan
from validation.lab_scans import PHOTONS


def test_the_raw_file_needs_its_flats_and_darks_and_no_options(tmp_path):
    write_demo_scan(tmp_path / "scan.h5")
    assert is_demo_scan(tmp_path / "scan.h5")
    scan = read_scan(tmp_path / "scan.h5")
    assert (scan.pixel_size, scan.unit) == (0.1, "mm") and np.ptp(scan.angles_deg) == 177
    counts, flat, dark = np.asarray(scan.readings), np.mean(scan.flats, axis=0), np.mean(scan.darks, axis=0)
    light = np.reshape(demo_scan().scan.readings, counts.shape) / PHOTONS
    # The mean of 20 flats of 20,000 photons has a relative sd of 0.0016.
    assert np.std((counts - dark) / (flat - dark) - light) < 0.0016 < np.std(counts / flat - light)


def test_a_folder_that_cannot_be_written_is_refused(gmp):
    Path("taken").touch()
    assert "Cannot write" in gmp("demo", "-o", "taken", fails=True)


@pytest.mark.study
def test_the_demo_is_the_default_fit_of_the_scan_that_it_leaves(gmp):
    Path(".cache").touch()  # The command must also work with nowhere to keep compiled code.
    printed = gmp("demo", "-o", "out")
    shown = load("out/demo.nc")
    assert "RMSE" in printed and shown.model.physics and not shown.warnings and Path("out/demo.png").exists()
    assert shown.class_means == pytest.approx([0, 0.12, 0.4], rel=0.05, abs=1e-3)
    gmp("reconstruct", "out/scan.h5", "--classes", 3, "-o", "result.nc")
    np.testing.assert_allclose(load("result.nc").mean, shown.mean, atol=1e-5)
