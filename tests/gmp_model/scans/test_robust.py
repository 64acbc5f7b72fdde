import numpy as np
import pytest

from gmp_model.scans.robust import allowing_gaps, quantiles_over_views


@pytest.mark.parametrize("share", [0.5, 0.95])
def test_quantiles_over_views_are_numpys(share):
    values = np.random.default_rng(0).normal(size=(9, 4, 5))
    values[values > 0.8] = values[:, 1, 1] = np.nan
    with allowing_gaps():
        np.testing.assert_allclose(quantiles_over_views(values, share), np.nanquantile(values, share, axis=0))
