"""How far can VBA be trusted on my own operator? Here: a camera whose pixels each average 3 x 3 voxels."""

import numpy as np
from scipy import sparse

from gmp_model import GaussMarkovPotts, MatrixOperator
from gmp_model.phantoms import ellipses
from inference import VBA, Gibbs
from validation import compare

size = 64
# Along one axis, pixels lie two voxels apart and are three wide.
along = sparse.diags_array([1 / 3] * 3, offsets=[-1, 0, 1], shape=(size, size)).tocsr()[::2]
operator = MatrixOperator(sparse.kron(along, along), (size, size))

clean = np.asarray(operator.forward(ellipses((size, size)).volume))
data = clean + 0.05 * np.random.default_rng(0).standard_normal(clean.shape)

posterior = VBA(GaussMarkovPotts(operator, num_classes=3, class_stds=0.02)).fit(data)
reference = Gibbs(posterior.model).fit(data, seed=0, num_chains=4, num_draws=2000)
print(compare(posterior, reference))
