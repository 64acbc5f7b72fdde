"""log Z against enumeration and Onsager, and the automatic choices against known truths."""

import itertools

import numpy as np
import pytest
from scipy.special import logsumexp

from gmp_model import GaussMarkovPotts, Identity, InputError
from gmp_model.phantoms import ellipses
from inference import VBA, log_evidence
from inference.selection import log_partition

IMAGE = Identity((64, 64))


@pytest.mark.parametrize("granularity", [0.2, 0.6, 1.5])
@pytest.mark.parametrize(("shape", "weights"), [((3, 3), [1, 2, 3]), ((2, 2, 3), [1, 1])])
def test_log_z_matches_enumeration(shape, weights, granularity):
    model = GaussMarkovPotts(Identity(shape), len(weights), granularity=granularity, class_weights=weights)
    fields = np.array(list(itertools.product(range(len(weights)), repeat=np.prod(shape))))
    energies = np.log(model.class_weights)[fields].sum(axis=1) + granularity * model.lattice.agreement(
        fields.reshape(-1, *shape)
    )
    assert log_partition(model) == pytest.approx(logsumexp(energies), abs=0.05)


@pytest.mark.parametrize("granularity", [0.4, 0.8, np.log(1 + np.sqrt(2)), 1.0, 1.6])
def test_log_z_matches_onsager(granularity):
    model = GaussMarkovPotts(Identity((1000, 1000)), 2, granularity=granularity, neighbourhood="faces")
    cosines = np.cos((np.arange(400) + 0.5) * np.pi / 400)
    inner = np.cosh(granularity) ** 2 - np.sinh(granularity) * (cosines[:, None] + cosines)
    # Ising's coupling is gamma / 2. His log 2 cancels that of the class weights.
    assert log_partition(model) / 1e6 == pytest.approx(granularity + np.log(inner).mean() / 2, abs=0.006)


@pytest.mark.parametrize("granularity", [0.5, 0.8])
def test_the_granularity_of_a_potts_field_is_found_and_scores_best(granularity):
    known = {"class_means": [0, 1, 2], "class_stds": 0.05, "noise_std": 0.25}
    model = GaussMarkovPotts(IMAGE, 3, granularity=granularity, neighbourhood="faces", **known)
    data = model.simulate(0).data
    found = VBA(model.replace(granularity="auto")).fit(data)
    assert found.model.granularity == pytest.approx(granularity, rel=0.15)
    for factor in (0.5, 1.6):
        other = VBA(model.replace(granularity=factor * granularity)).fit(data, start=found)
        assert log_evidence(other) < log_evidence(found)


def test_the_number_of_classes_is_found_and_its_scores_are_shown():
    image = ellipses(IMAGE.shape, num_inclusions=5).volume + 0.08 * np.random.default_rng(0).normal(size=IMAGE.shape)
    result = VBA(GaussMarkovPotts(IMAGE, "auto")).fit(image)
    assert result.model.num_classes == 3
    scores = {row["num_classes"]: row["log_evidence"] for row in result.attrs["class_scores"]}
    # Too few classes explain the image worse, and too many were tried before the search ended.
    assert scores[1] < scores[2] < scores[3] and 4 in scores
    assert "chosen" in result.summary()


def test_an_unresolved_model_is_no_distribution():
    with pytest.raises(InputError, match="Fit it with VBA"):
        GaussMarkovPotts(IMAGE, "auto").simulate(0)
    with pytest.raises(InputError, match="leave out"):
        GaussMarkovPotts(IMAGE, "auto", class_means=[0, 1])
