"""Change the model by declaring it differently, then use it inside a larger NumPyro model."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

from gmp_model import GaussMarkovPotts, ParallelBeam
from gmp_model.phantoms import ellipses
from inference import VBA, log_evidence

operator = ParallelBeam((32, 32), angles_deg=np.arange(0, 180, 6), num_columns=46)
clean = np.asarray(operator.forward(ellipses((32, 32), num_inclusions=3).volume))
data = clean + 0.2 * np.random.default_rng(0).standard_normal(clean.shape)

model = GaussMarkovPotts(operator, num_classes=3)
variants = {
    "default": model,
    "weak smoothing": model.replace(granularity=0.3),
    "air known to be zero": model.replace(class_means=[0, None, None]),
}
for name, variant in variants.items():
    print(f"{name:22} log evidence {log_evidence(VBA(variant).fit(data)):7.1f}")

# Suppose that the detector adds an unknown offset. Given VBA's labels, NUTS samples it with all the rest.
shifted = data + 0.15
first = VBA(model.replace(class_means=[0, None, None], noise="shared")).fit(shifted)


def with_offset(readings: jax.Array) -> None:
    offset = numpyro.sample("offset", dist.Normal(0, 1))
    numpyro.handlers.condition(first.model, {"labels": first.labels})(readings - offset)


start = numpyro.infer.init_to_value(
    values={
        "offset": 0.0,
        "volume": first.mean,
        "inferred_class_means": first.class_means[1:],
        "inferred_class_precisions": first.class_stds**-2,
    }
)
sampler = NUTS(with_offset, init_strategy=start, max_tree_depth=6)
mcmc = MCMC(sampler, num_warmup=200, num_samples=200, progress_bar=False)
mcmc.run(jax.random.key(0), shifted)
offsets = mcmc.get_samples()["offset"]
print(f"offset {offsets.mean():.3f} +- {offsets.std():.3f}; the truth is 0.15")
