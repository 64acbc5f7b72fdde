"""A solid sample that is wider than the detector, with no air in view."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from gmp_model import FanBeam, ParallelBeam, ResultWarning
from gmp_model.scans import Scan
from gmp_model.scans.bulk import find_bulk
from inference.scan_fit import fit_scan
from tests.discs import image, sinogram

ANGLES = np.arange(36) * 5.0


@pytest.mark.parametrize("lengths", [{}, {"source_origin": 150, "source_detector": 300, "pixel_size": 2}])
def test_the_bulk_of_a_slanted_ellipse_is_found(lengths):
    operator = (FanBeam if lengths else ParallelBeam)((96, 96), angles_deg=2 * ANGLES, num_columns=48, **lengths)
    y, x = np.indices((96, 96)) - np.reshape([50, 45], (2, 1, 1))
    ellipse = 7.0 * (np.hypot((0.8 * x + 0.6 * y) / 42, (0.8 * y - 0.6 * x) / 31) < 1)
    assert np.abs(find_bulk(operator, np.asarray(operator.forward(ellipse))) - ellipse).mean() < 0.2
    assert find_bulk(operator, np.asarray(operator.forward(ellipse * (np.hypot(x, y) < 15)))) is None


@pytest.mark.parametrize("radius", [27, pytest.param(40, marks=pytest.mark.slow)])
def test_two_materials_of_low_contrast_are_told_apart(radius):
    rng, grains = np.random.default_rng(0), [(8, 5, 6, 8), (-9, -7, 5, 8), (-6, 11, 4, 8), (9, -11, 4, 8)]
    errors = rng.normal(0, 8, (36, 48)) + gaussian_filter1d(rng.normal(0, 20, 48), 3)
    scan = Scan(sinogram([(1, 0, radius, 40), *grains], ANGLES, 48) + errors, ANGLES, counts=False)
    with pytest.warns(ResultWarning, match="overruns"):
        fit = fit_scan(scan, 2)
    assert np.mean((fit.labels != (image(grains, 48) > 0))[image([(0, 0, 22, 1)], 48) > 0]) < 0.03
    # Truncated views fix the level only weakly, as the warning says.
    assert fit.class_means == pytest.approx([40, 48], rel=0.1) and "corners" in fit.attrs["notes"][-1]
