"""The same sweep as a kernel for `numpyro.infer.MCMC`, called from its compiled loop.

`MCMC` may keep that loop for other data. So it holds nothing but shapes, and all values are looked up on the host.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from gmp_model import GaussMarkovPotts, InputError
from gmp_model.declaration import Model, check_is_model, declared
from inference.core.problem import Posed, pose_declared
from inference.gibbs.target import Chain, Target, build_target, check_size
from inference.gibbs.warmup import disperse, first_guess, warm
from inference.results.class_order import unless_known


class KernelState(NamedTuple):
    z: dict[str, Array]
    """The model's latent and deterministic sites."""
    chain: Chain
    warmed: Array
    """The share of the warm-up that is done."""
    rng_key: Array


class GibbsKernel(MCMCKernel):
    """Run it as `MCMC(kernel, ...).run(key, data)`, with `mask` as the model takes it."""

    sample_field = "z"
    default_fields = ("z",)

    def __init__(self, model: Model) -> None:
        check_is_model("Gibbs", model)
        if isinstance(model, GaussMarkovPotts) and model.is_automatic:
            raise InputError('Gibbs cannot choose what is "auto". Fit with VBA first, and sample its `model`.')
        self.model = model

    def init(self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> Any:
        if init_params is not None:
            raise InputError("Gibbs disperses its own starts and takes no init_params. Use Gibbs.fit(start=...).")
        # MCMC may call this under pmap, while the matrix and the start need concrete values.
        with jax.core.eval_context():
            self._prepare(*model_args, **model_kwargs)
        self._warmup_step = 1 / max(num_warmup, 1)

        def start(key: Array) -> KernelState:
            key, (sites, chain) = self._on_host(self._disperse, key)
            return KernelState(sites, chain, jnp.asarray(float(num_warmup == 0)), key)

        return start(rng_key) if is_prng_key(rng_key) else jax.vmap(start)(rng_key)

    def sample(self, state: KernelState, model_args: Any, model_kwargs: Any) -> KernelState:
        def step(state: KernelState) -> KernelState:
            key, (sites, chain) = self._on_host(self._sweep, state.rng_key, state.chain, state.warmed)
            return KernelState(sites, chain, state.warmed + self._warmup_step, key)

        return jax.vmap(step)(state) if state.warmed.ndim else step(state)

    def _prepare(self, data: Any = None, mask: Any = None) -> None:
        model, data = declared(self.model, data, mask)
        if data is None:
            raise InputError("Gibbs needs data: call run(key, data). To draw from the prior, use model.simulate.")
        check_size(model.operator)
        # An earlier run that is still under way reads what is replaced here.
        jax.block_until_ready([array for array in jax.live_arrays() if not array.is_deleted()])
        self._posed = pose_declared(model, data, mask)
        self._target = build_target(self._posed.problem)
        self._guess = first_guess(self._posed, "paper" if model.follows_the_papers_start else None)

    def _on_host(self, move: Callable[..., Chain], key: Array, *arguments: Any) -> tuple[Array, Any]:
        canonical, example = jax.dtypes.canonicalize_dtype, (self._sites(self._guess), self._guess)
        shapes = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, canonical(part.dtype)), example)

        def call(seed: Array, *arguments: Any) -> Any:
            chain = move(np.random.default_rng(np.asarray(seed)), *arguments)
            return jax.tree.map(lambda part, like: np.asarray(part, like.dtype), (self._sites(chain), chain), shapes)

        key, subkey = jax.random.split(key)
        callback = partial(jax.pure_callback, vmap_method="sequential")
        return key, callback(call, shapes, jax.random.key_data(subkey), *arguments)

    def _disperse(self, rng: np.random.Generator) -> Chain:
        return disperse(self._target, self._guess, rng)

    def _sweep(self, rng: np.random.Generator, chain: Chain, warmed: Array) -> Chain:
        chain = Chain(*(np.array(part, like.dtype) for part, like in zip(chain, self._guess, strict=True)))
        warm(self._target, chain, float(np.asarray(warmed)), 1, rng)
        return chain

    def _sites(self, chain: Chain) -> dict[str, np.ndarray]:
        return chain_sites(self._posed, self._target, chain)


def chain_sites(posed: Posed, target: Target, chain: Chain) -> dict[str, np.ndarray]:
    """The model's latent and deterministic sites at this state of a chain."""
    _, units, model, _ = posed
    labels, precisions = chain.labels.reshape(model.operator.shape).astype(int), chain.noise_precisions
    variance = 1 / precisions[target.weights > 0].mean()
    if model.noise_variance_per_rate is not None:
        variance = chain.noise_rate[0] * model.noise_variance_per_rate
    sites = {
        "labels": labels,
        "volume": chain.volume.reshape(labels.shape) * units.volume,
        "inferred_class_means": chain.means[target.infer_means] * units.volume,
        "inferred_class_precisions": chain.precisions[target.infer_precisions] / units.volume**2,
        "class_means": unless_known(model.known_means, chain.means * units.volume),
        "class_stds": unless_known(model.known_stds, units.volume / np.sqrt(chain.precisions)),
        "noise_std": np.asarray(model.noise_std or units.noise * np.sqrt(variance)),
    }
    if model.known_labels is not None:
        sites["inferred_labels"] = labels[model.known_labels < 0]
    if target.infer_noise:
        each = precisions[0] if target.shared_noise else precisions.reshape(model.operator.data_shape)
        sites["noise_precision"] = each / units.noise**2
    if target.noise_rate_shape > 0:
        sites["noise_rate"] = chain.noise_rate[0] * units.noise**2
    return {name: value for name, value in sites.items() if value.size}
