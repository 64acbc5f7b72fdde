"""What a result says of a camera's offset, and of readings that could not be corrected."""

import numpy as np
import pytest

from gmp_model import ResultWarning
from gmp_model.scans import Scan
from inference.scan_fit import fit_scan
from tests.discs import THREE_MATERIALS, sinogram

ANGLES = np.arange(36) * 5.0
VIEWS = np.random.default_rng(0).poisson(5e4 * np.exp(-sinogram(THREE_MATERIALS, ANGLES, 48)))
FLATS = np.random.default_rng(1).poisson(5e4, (10, 48))


def test_an_offset_with_no_darks_is_named_and_measured():
    assert not fit_scan(Scan(VIEWS, ANGLES, flats=FLATS), 3).warnings
    scan = Scan(VIEWS + 7000, ANGLES, flats=FLATS + 7000)
    with pytest.warns(ResultWarning, match="no darks.* added 1[0-4]%.*--darks"):
        fit_scan(scan, 3)
    assert not fit_scan(scan.replace(darks=np.full(48, 7000)), 3).warnings


def test_a_result_carries_the_warnings_of_its_readings():
    with pytest.warns(ResultWarning, match="saturated"):
        fit = fit_scan(Scan(np.minimum(VIEWS, 40000), ANGLES, flats=np.minimum(FLATS, 40000)), 3)
    assert "saturated at 40000" in fit.warnings[0]
