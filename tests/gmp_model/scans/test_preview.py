import numpy as np
import pytest

from gmp_model.scans import Scan, ScanOptions
from gmp_model.scans.preview import preview


@pytest.mark.parametrize(("filled", "shown"), [(slice(2, 19), [10]), (slice(13, 19), range(13, 19))])
def test_the_preview_shows_the_middle_row_unless_that_is_empty(filled, shown):
    integrals = np.random.default_rng(0).normal(0, 0.001, (12, 21, 24))
    integrals[:, filled] += 0.1 * np.sqrt(np.maximum(49 - (np.arange(24) - 11.5) ** 2, 0))
    figure, _ = preview(Scan(integrals, np.arange(12) * 15.0, counts=False), ScanOptions(center=11.5))
    assert figure.axes[1].get_title() in [f"Line integrals of row {row}, by angle" for row in shown]
