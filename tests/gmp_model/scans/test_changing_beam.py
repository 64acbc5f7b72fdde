"""A post in the beam, and flats that change during a scan."""

import h5py
import numpy as np
import pytest

from gmp_model.scans import Scan, ScanOptions, read_scan
from gmp_model.scans.preparation import prepare
from tests import discs

ANGLES = np.arange(60) * 3.0
TRUTH = discs.sinogram(discs.THREE_MATERIALS, ANGLES, 48)
OPTIONS = ScanOptions(center=23.5, stripes=False)


def test_what_a_post_hides_of_a_view_is_left_out_and_the_rest_is_kept():
    is_hidden = np.zeros(TRUTH.shape, bool)
    is_hidden[40:45] = is_hidden[39, :20] = is_hidden[45, 30:] = True
    counts = np.random.default_rng(0).poisson(30_000 * np.exp(-TRUTH - 5 * is_hidden))
    prepared = prepare(Scan(counts, ANGLES, counts=True, flats=np.full(48, 30_000)), OPTIONS)
    assert not prepared.mask[is_hidden].any() and (~prepared.mask & ~is_hidden).sum() <= 4
    assert "39, 45" in " ".join(prepared.notes)


@pytest.mark.parametrize("change", [0, 0.05])
def test_each_view_gets_the_beam_of_its_time(change, tmp_path):
    keys = np.repeat([1, 0, 1], [6, 60, 6])
    beam = 30_000 * (1 + change * np.sin(np.arange(48) / 2) * np.linspace(-1, 1, 72)[:, None])
    frames = np.random.default_rng(0).poisson(beam * np.exp(-np.pad(TRUTH, [(6, 6), (0, 0)])))
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file["entry/instrument/detector/data"] = frames[:, None].astype(np.uint16)
        file["entry/instrument/detector/image_key"] = keys
        file["entry/sample/rotation_angle"] = np.pad(ANGLES, 6)
    scan = read_scan(tmp_path / "scan.nxs")
    assert ("sets of flats" in " ".join(scan.notes)) == bool(change)
    # The noise alone leaves 0.009, and one mean of all the flats would leave 0.019.
    assert np.sqrt(np.nanmean((prepare(scan, OPTIONS).line_integrals - TRUTH) ** 2)) < 0.011
