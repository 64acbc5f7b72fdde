"""Our sampler for a model with physics, against NumPyro's NUTS on the same declared model."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, init_to_value

from gmp_model import GaussMarkovPotts, ParallelBeam, Physics
from inference import Gibbs
from inference.results.diagnostics import mcse_mean
from tests import discs


@pytest.mark.slow
def test_the_draws_of_the_class_means_and_the_blur_match_nuts_given_the_labels():
    labels = (discs.image([(0, 0, 2.1, 1), (1, 1, 0.5, -1)], 5) > 0).astype(int)
    # In this unit the posterior sds are well above the floor that NumPyro puts under an adapted mass matrix.
    operator = ParallelBeam((5, 5), angles_deg=np.arange(10) * 18, num_columns=9, voxel_size=0.01, pixel_size=0.01)
    known = {"class_stds": 0.8, "noise_std": 0.03, "known_labels": labels}
    model = GaussMarkovPotts(operator, 2, physics=Physics.only("blur"), **known)
    source = handlers.substitute(model, {"blur_variance": 0.7, "inferred_class_means": np.array([0, 30.0])})
    truth = {name: site["value"] for name, site in handlers.trace(handlers.seed(source, 0)).get_trace().items()}

    fit = Gibbs(model).fit(truth["data"], num_chains=2, num_draws=500, num_warmup=100)
    kernel = NUTS(fit.model, init_strategy=init_to_value(values=truth), dense_mass=True, max_tree_depth=5)
    mcmc = MCMC(kernel, num_warmup=400, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0), fit.data)

    drawn, sites = fit.groups["posterior"], mcmc.get_samples(group_by_chain=True)
    ours = np.dstack([drawn["class_means"], drawn["blur_std"]]).astype(float)
    theirs = np.dstack([sites["class_means"], np.sqrt(sites["blur_variance"])]).astype(float)
    scores = [(each - theirs.mean(axis=(0, 1))) / theirs.std(axis=(0, 1)) for each in (ours, theirs)]
    for power, most_error in ((1, 0.15), (2, 0.2)):
        first, second = (each**power for each in scores)
        error = np.hypot(mcse_mean(first), mcse_mean(second))
        # Chains that hardly moved would agree with anything.
        assert (error < most_error).all()
        assert (np.abs(first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) < 4 * error).all()
