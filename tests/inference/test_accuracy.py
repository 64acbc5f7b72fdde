"""Default fits against the classical methods, which may see the truth. `python -m benchmarks accuracy` has more."""

import numpy as np
import pytest
from skimage.filters import threshold_multiotsu
from skimage.restoration import wiener

from benchmarks.accuracy import errors, tuned_total_variation
from inference import VBA, refine
from validation import cases


def against_total_variation(name, fit, **options):
    ours, theirs = [], []
    for seed in (5, 6):
        case = cases.ct(name, seed=seed, **options)
        result = fit(case)
        ours.append(errors(case, result.mean, result.labels))
        theirs.append(errors(case, *tuned_total_variation(case, (1.0, 1.6, 2.5))))
    return np.mean(ours, axis=0), np.mean(theirs, axis=0)


@pytest.mark.parametrize("name", ["C", *(pytest.param(name, marks=pytest.mark.study) for name in "ABD")])
def test_vba_beats_tuned_total_variation(name):
    ours, theirs = against_total_variation(name, lambda case: VBA(case.model).fit(case.data))
    assert ours[0] < 0.85 * theirs[0] and ours[1] < theirs[1]


@pytest.mark.study
def test_the_refined_fit_beats_it_on_a_short_arc_from_a_finer_grid():
    ours, theirs = against_total_variation(
        "D", lambda case: refine(VBA(case.model).fit(case.data), partial_volume=True), oversample=3
    )
    assert ours[0] < 0.85 * theirs[0] and ours[1] < theirs[1]


@pytest.mark.parametrize("oversample", [1, 3])
def test_a_short_arc_reaches_an_optimum_as_good_as_that_nearest_to_the_truth(oversample):
    case = cases.ct("D", seed=5, oversample=oversample)
    fits = (VBA(case.model).fit(case.data, start=start) for start in (None, (case.truth.volume, case.truth.labels)))
    ours, ideal = (errors(case, fit.mean, fit.labels)[0] for fit in fits)
    assert ours < 1.2 * ideal


def test_deconvolution_beats_wiener_and_otsu():
    case = cases.deconvolution(64, seed=5)
    filtered = [
        wiener(case.data, case.model.operator.psf, balance, clip=False) for balance in np.geomspace(0.003, 3, 12)
    ]
    theirs = np.min(
        [errors(case, image, np.digitize(image, threshold_multiotsu(image, 3))) for image in filtered], axis=0
    )
    result = VBA(case.model).fit(case.data)
    assert (np.array(errors(case, result.mean, result.labels)) < theirs).all()
