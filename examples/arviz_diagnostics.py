"""ArviZ's diagnostics of a Gibbs run, and a choice between two noise models by leave-one-out.

Writes trace.png and predictive.png. Works with ArviZ 0.23 and 1.x.
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np

from inference import Gibbs
from validation import cases

model, data, _, noise_std = cases.ct("C", size=48, snr_db=28)
model = model.replace(class_stds=0.02)
rng = np.random.default_rng(0)
data = data + 8 * noise_std * (rng.random(data.shape) < 0.02)  # a few outliers

fits = {noise: Gibbs(model.replace(noise=noise)).fit(data, num_draws=1500) for noise in ("per_measurement", "shared")}

chains = fits["per_measurement"].to_arviz(voxels=False)
print(az.summary(chains, var_names=["class_means", "noise_std", "volume_fractions"]))
az.plot_trace(chains, var_names=["class_means", "noise_std"])
plt.tight_layout()
plt.savefig("trace.png", bbox_inches="tight")

predictions = {noise: fit.to_arviz(posterior_predictive=True, log_likelihood=True) for noise, fit in fits.items()}
print(az.compare(predictions))
plot_predictive = az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist
plot_predictive(predictions["per_measurement"])
plt.savefig("predictive.png", bbox_inches="tight")
