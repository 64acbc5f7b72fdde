"""Cross-validation against a closed form, and its table against ArviZ's."""

import arviz
import numpy as np
import pytest
from scipy import stats

from gmp_model import GaussMarkovPotts, Identity, InputError, Physics
from inference import VBA, compare_variants

RNG = np.random.default_rng(0)
DATA = RNG.normal(RNG.integers(2, size=(12, 12)), 0.25)
LEVELS = {"near": [0, 0.85], "far": [0.15, 1.1], "wrong": [0, 2]}
MODEL = GaussMarkovPotts(Identity((12, 12)), 2, granularity=0, class_stds=0.1, noise_std=0.25)
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def fits():
    return {name: VBA(MODEL.replace(class_means=means)).fit(DATA) for name, means in LEVELS.items()}


def test_the_table_is_arvizs_for_the_exact_predictions(fits):
    """With independent voxels and known parameters, a measurement that is held out is predicted by the prior."""
    table, exact = compare_variants(fits, folds=2), {}
    for name, means in LEVELS.items():
        each = np.log(stats.norm.pdf(DATA.reshape(-1, 1), means, np.hypot(0.1, 0.25)).mean(axis=1))
        # Draws that do not vary make ArviZ's estimate these very values.
        draws = np.tile(each, (1, 200, 1)) + RNG.normal(0, 1e-6, (1, 200, each.size))
        exact[name] = arviz.from_dict(posterior={"x": RNG.normal(size=(1, 200))}, log_likelihood={"data": draws})
        assert table.loc[name, "log_evidence"] == pytest.approx(each.sum(), abs=0.05)
    theirs = arviz.compare(exact)
    assert list(table.index) == list(theirs.index) and (table["p"] > 0).all()
    # Each of 144 densities is a mean over 1000 draws, with a relative error of about 0.04, and more in a tail.
    columns = ["elpd_loo", "elpd_diff", "se", "dse"]
    np.testing.assert_allclose(table[columns], theirs[columns].astype(float), atol=1.5, rtol=0.02)
    np.testing.assert_allclose(table["weight"], theirs["weight"], atol=0.1)
    arviz.plot_compare(table, show=False)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": DATA + 1}, "different data"),
        ({"engine": "Exact"}, "with Gibbs"),
        ({"model": MODEL.replace(physics=Physics.only("shares"))}, "has physics"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(fits, change, message):
    with pytest.raises(InputError, match=message):
        compare_variants(fits | {"other": fits["near"].replace(**change)})


@pytest.mark.parametrize("folds", [1, 2.5, np.zeros(12), np.arange(5)])
def test_bad_folds_are_refused(fits, folds):
    with pytest.raises(InputError, match="folds"):
        compare_variants(fits, folds=folds)
