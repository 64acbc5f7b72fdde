import h5py
import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval
from scipy import ndimage

from benchmarks import helsinki
from gmp_model import GaussMarkovPotts, Identity, InputError, ParallelBeam
from gmp_model.scans import Scan, ScanOptions, read_scan
from inference.scan_fit import fit_scan
from inference.scan_fit.inclusions import BrightPlaces, with_inclusions
from tests.discs import THREE_MATERIALS, image, scaled, sinogram

ANGLES = np.arange(36) * 5.0
NOISE = 0.003 * np.random.default_rng(0).standard_normal((36, 48))


def test_beam_hardening_is_fitted_from_the_segmentation():
    ideal = sinogram([(1, -2, 19, 0.05), (6, 3, 5, -0.05), (-7, -5, 4, -0.05)], ANGLES, 48)
    measured = 0.01 + ideal - 0.1 * ideal**2
    posterior = fit_scan(Scan(measured + NOISE, ANGLES), 2, ScanOptions(beam_hardening="auto"))
    corrected = polyval(measured, posterior.attrs["beam_hardening"])

    def bend(values):
        return np.std(values - polyval(ideal, np.polyfit(ideal.ravel(), values.ravel(), 1)[::-1]))

    assert bend(corrected) < 0.25 * bend(measured)
    assert posterior.class_means == pytest.approx([0, 0.05], abs=0.003)


@pytest.mark.parametrize("width", [1.8, pytest.param(3, marks=pytest.mark.study)])
def test_an_object_wider_than_the_field_keeps_its_classes_and_its_rim(width):
    discs = scaled(THREE_MATERIALS, width)
    posterior = fit_scan(Scan(sinogram(discs, ANGLES, 48) + NOISE, ANGLES), 3, ScanOptions(center=23.5))
    truth = np.digitize(image(discs, 48) * width, [0.015, 0.05])
    field, inner = (image([(0, 0, radius, 1)], 48) > 0 for radius in (24, 20))
    assert np.mean((posterior.labels != truth)[field]) < 0.04
    assert np.mean((posterior.labels != truth)[field & ~inner]) < 0.05


def test_a_few_dense_voxels_get_the_last_class():
    model = GaussMarkovPotts(Identity((120, 120)), 3)
    body = image([(0, 0, 40, 1)], 120)
    split = np.digitize(body + 0.01 * np.arange(120), [0.6, 1.6])
    assert with_inclusions(model, body, body, body.astype(int))[0] is model
    volume = body + image([(5, 5, 1.8, 6)], 120)
    weighted, labels = with_inclusions(model, volume, volume, split)
    np.testing.assert_array_equal(labels, np.digitize(volume, [0.5, 3]))
    assert weighted.class_weights[2] < 0.01


def test_dense_inclusions_may_lie_in_a_solid_or_where_they_are_seen_but_not_in_a_thin_wall():
    parts = [(0, 0, 30, 0.02), (0, 0, 29.4, -0.02), (-8, 0, 10, 0.02), (14, 0, 1.2, 0.3)]
    angles, volume = np.arange(90) * 2.0, image(parts, 64)
    model = GaussMarkovPotts(ParallelBeam((64, 64), angles_deg=angles, num_columns=64), 3)
    labels = np.digitize(volume, [0.01, 0.1]) * (volume < 0.1)
    allowed = BrightPlaces.of(model, sinogram(parts, angles, 64), volume, labels).weights
    in_solid, on_bead, within = (image([(x, 0, radius, 1)], 64) > 0 for x, radius in ((-8, 6), (14, 1.2), (0, 27)))
    assert allowed[..., :2].all() and allowed[in_solid | on_bead, 2].all() and not allowed[~within, 2].any()


def test_a_scan_too_large_is_refused_before_it_is_read(tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.create_dataset("exchange/data", (3000, 20000, 20000), "u2", chunks=(1, 100, 100))
    with pytest.raises(InputError, match=r"about [\d,]+ GB.*--bin, --rows"):
        fit_scan(read_scan(tmp_path / "s.h5", angle_range=(0, 180)), 3)


@pytest.mark.study
def test_tooth(measured_data):
    full, sparse = (fit_scan(read_scan(measured_data / "tooth/tooth.h5", views=v), 3) for v in (None, "::8"))
    assert full.class_means == pytest.approx([0, 0.0046, 0.0077], abs=0.0003)
    assert np.mean(full.labels == sparse.labels) >= 0.98


@pytest.mark.study
def test_cylinder(measured_data):
    scan = read_scan(measured_data / "cone_cylinder/projections_bin2.npz", rows="28:70")
    posterior = fit_scan(scan, 4, ScanOptions(bin=2))
    blobs, _ = ndimage.label(posterior.labels == 3)
    assert np.sum(np.bincount(blobs.ravel())[1:] >= 5) == 2
    assert 0.16 < posterior.class_means[3] < 0.22


@pytest.mark.study
@pytest.mark.parametrize(("name", "least"), [("full", 0.99), ("sparse", 0.97)])
@pytest.mark.parametrize("disc", ["ta", "tb", "tc", "td"])
def test_helsinki_discs(measured_data, disc, name, least):
    path = measured_data / f"htc2022/htc2022_{disc}_full.mat"
    assert helsinki.score(helsinki.fit_disc(path, helsinki.SETS[name][1]), path) >= least
