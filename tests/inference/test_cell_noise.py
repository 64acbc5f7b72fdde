"""The draws of the noise's precisions, which are made in runs on several cores."""

import numpy as np
from scipy import stats

from gmp_model import GaussMarkovPotts, Identity
from gmp_model.operators._cpu import native
from inference import pose
from inference.cells import noise


def test_each_run_of_precisions_has_its_own_gamma_draws_on_any_number_of_cores(monkeypatch):
    rng = np.random.default_rng(0)
    problem = pose(GaussMarkovPotts(Identity((60, 50)), 2), rng.random((60, 50))).problem
    errors = noise.errors_of(problem, rng.standard_normal((60, 50), np.float32))
    monkeypatch.setattr(native, "_RUN", 700)
    monkeypatch.setattr(native, "_LEAST_WORK_A_THREAD", 1)
    found = []
    for cores in 1, 2:
        monkeypatch.setattr(native, "num_threads", lambda cores=cores: cores)
        found.append(noise.draw(problem, errors, noise.update(problem, errors), np.random.default_rng(1), False))
    np.testing.assert_array_equal(found[0].precisions, found[1].precisions)

    gammas = (found[0].precisions * (found[0].rate + errors / 2)).ravel()
    assert stats.kstest(gammas, stats.gamma(float(problem.noise_shape) + 0.5).cdf).pvalue > 0.01
    assert abs(np.corrcoef(gammas[:-700], gammas[700:])[0, 1]) < 4 / np.sqrt(2300)
