"""The table of features and the meshes hold on simulated scans, of seeds that nothing was tuned on."""

import numpy as np
import pandas as pd
import pytest

from gmp_model import Physics
from inference.scan_fit import fit_scan
from validation.pore_scans import Part, matched, speckled_scan, sphere_scan, surface_error

pytestmark = pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")


def test_a_part_vouches_for_one_find_of_its_own_material_nearby():
    table = pd.DataFrame({"x": [0, 1, 0, 9], "y": 0, "material": [0, 0, 2, 0], "volume": [1, 5, 7, 9]})
    found = matched(table, [Part(0, np.zeros(2), 2, 12.0)])["true_volume"]
    np.testing.assert_array_equal(found, [np.nan, 12, np.nan, np.nan])


@pytest.mark.study
def test_likely_pores_are_real_and_their_intervals_hold():
    tables = []
    for seed, photons in zip(range(100, 112, 2), (2000, 6000, 20_000) * 2, strict=True):
        known = speckled_scan(128, photons, seed=seed)
        tables.append(matched(fit_scan(known.scan, 2, physics=Physics()).features(), known.parts))
    sure = pd.concat(tables).query("probability > 0.9")
    assert len(sure) > 80 and sure["true_volume"].notna().mean() >= 0.9
    assert sure["true_volume"].between(sure["volume_lower"], sure["volume_upper"]).mean() >= 0.9
    assert (sure["volume_upper"] / sure["volume_lower"]).median() < 1.6


@pytest.mark.study
def test_the_probability_tells_pores_from_the_noise_that_little_smoothing_lets_through():
    tables = []
    for seed, photons in ((120, 800), (122, 2000), (124, 20_000)):
        known = speckled_scan(128, photons, seed=seed)
        tables.append(
            matched(fit_scan(known.scan, 2, physics=Physics(cells=2), granularity=0.5).features(), known.parts)
        )
    table = pd.concat(tables, ignore_index=True)
    is_real, is_sure = table["true_volume"].notna(), table["probability"] > 0.9
    assert is_real.mean() < 0.95 and is_real[is_sure].mean() >= 0.9 and is_sure[is_real].mean() > 0.5


@pytest.mark.study
def test_a_scanned_spheres_surface_lies_within_a_tenth_of_a_voxel():
    known = sphere_scan(48, 20_000, seed=100)
    errors = surface_error(fit_scan(known.scan, 2, physics=Physics()).surface(1), known.parts[0])
    assert np.sqrt(np.mean(errors**2)) < 0.1
