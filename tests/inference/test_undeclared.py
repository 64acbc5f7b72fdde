"""The broad class, "none of these materials", and the moves that hand a class to another material."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

from gmp_model import undeclared as prior
from inference.cells import undeclared
from inference.cells.reseeding import better_levels
from inference.results.diagnostics import mcse_mean

TARGET = SimpleNamespace(
    model=SimpleNamespace(priors=SimpleNamespace(mean_std=1.0)), posed=SimpleNamespace(units=SimpleNamespace(volume=1))
)
PAIRS = [(0, 1), (2, 3), (0, 2), (1, 3)]


def enumerated(curvatures, pull):
    """Each pattern of a 2 x 2 grid with its probability and its mean excess, by Gaussian integrals."""
    patterns, logs, means = np.array(list(itertools.product((False, True), repeat=4))), [], []
    for pattern in patterns:
        precision, log = curvatures + np.eye(4), pattern.sum() * special.logit(prior.WEIGHT)
        for pair in PAIRS:
            precision[np.ix_(pair, pair)] += np.array([[1, -1], [-1, 1]]) / prior.STEP**2
            if pattern[[*pair]].all():
                log -= np.log(prior.STEP) / 2
            elif pattern[[*pair]].any():
                log -= prior.FACE_COST
        own, mean = precision[np.ix_(pattern, pattern)], np.zeros(4)
        mean[pattern] = np.linalg.solve(own, pull[pattern])
        logs.append(log + (pull @ mean - np.linalg.slogdet(own)[1]) / 2)
        means.append(mean)
    return patterns, special.softmax(logs), np.array(means)


def test_draws_match_enumeration_under_a_wrong_hessian(monkeypatch):
    """The proposal takes the voxels to be independent, and the data couple them. Cheap faces let the chain mix."""
    monkeypatch.setattr(prior, "FACE_COST", 0.5)
    monkeypatch.setattr(prior, "STEP", 0.3)
    curvatures = 60 * (np.eye(4) + 0.15 * (1 - np.eye(4)))
    pull, rng = curvatures @ [0.36, 0.3, 0.28, 0.25], np.random.default_rng(0)
    hessian = undeclared.Hessian(np.full((2, 2), 80.0), np.ones((2, 2)), 0.0)

    def slope(excess):
        flat = excess.ravel()
        return pull @ flat - flat @ curvatures @ flat / 2, (pull - curvatures @ flat).reshape(2, 2), excess

    drawn = [np.zeros((2, 2))]
    for _ in range(3500):
        drawn.append(undeclared.draw(TARGET, drawn[-1], slope, hessian, np.zeros((2, 2), bool), 0.8, rng, False)[0])
    drawn, (patterns, probabilities, means) = np.reshape(drawn, (1, -1, 4)), enumerated(curvatures, pull)
    assert 0.1 < (probabilities @ patterns).min() < (probabilities @ patterns).max() < 0.97
    for ours, exact in ((1.0 * (drawn != 0), patterns), (drawn, means)):
        assert (np.abs(ours.mean(axis=(0, 1)) - probabilities @ exact) < 4 * mcse_mean(ours)).all()
        assert mcse_mean(ours).max() < 0.03


def test_a_spare_class_is_offered_to_a_plateau_that_has_none():
    rng, is_free = np.random.default_rng(0), np.array([False, True, True])
    values = np.concatenate([np.zeros(5000), rng.normal(1, 0.02, 5000), rng.normal(50, 1, 5)])
    for wasted in ([0, 0.99, 1.01], [0, 0.5, 1]):
        assert np.sort(better_levels(values, np.array(wasted, float), is_free)) == pytest.approx([0, 1, 50], rel=0.02)
    assert better_levels(values, np.array([0, 1, 50.0]), is_free) is None
    assert better_levels(values[:-5], np.array([0, 0.5, 1]), is_free) is None


def test_the_prior_of_things_in_a_large_volume_is_the_declared_one():
    excess = np.zeros((2, 20, 30))
    excess[0, 5:7, 8], excess[1, 9, 29] = (0.3, 0.35), -0.2
    declared = 3 * special.logit(prior.WEIGHT) - np.sum(excess**2) / 2 + prior.of_neighbours(excess != 0, excess)
    assert undeclared.log_prior(TARGET, excess) == pytest.approx(declared)
