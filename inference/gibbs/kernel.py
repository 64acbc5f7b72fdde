"""The same sweep as a kernel for `numpyro.infer.MCMC`, called from its compiled loop."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from gmp_model import GaussMarkovPotts, InputError
from inference.core.problem import pose
from inference.gibbs.target import Chain, build_target, check_size
from inference.gibbs.warmup import disperse, first_guess, warm


class KernelState(NamedTuple):
    z: dict[str, Array]
    """The model's latent sites."""
    chain: Chain
    warmed: Array
    """The share of the warm-up that is done."""
    rng_key: Array


class GibbsKernel(MCMCKernel):
    """Run it as `MCMC(kernel, ...).run(key, data)`, with `mask` as the model takes it."""

    sample_field = "z"
    default_fields = ("z",)

    def __init__(self, model: GaussMarkovPotts) -> None:
        if not isinstance(model, GaussMarkovPotts):
            raise InputError(f"Gibbs takes a GaussMarkovPotts model, not {type(model).__name__}.")
        if model.is_automatic:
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
            key, chain = self._on_host(self._disperse, key)
            return KernelState(self._sites(chain), chain, jnp.asarray(float(num_warmup == 0)), key)

        return start(rng_key) if is_prng_key(rng_key) else jax.vmap(start)(rng_key)

    def sample(self, state: KernelState, model_args: Any, model_kwargs: Any) -> KernelState:
        def step(state: KernelState) -> KernelState:
            key, chain = self._on_host(self._sweep, state.rng_key, state.chain, state.warmed)
            return KernelState(self._sites(chain), chain, state.warmed + self._warmup_step, key)

        return jax.vmap(step)(state) if state.warmed.ndim else step(state)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[dict], dict]:
        def with_deterministic_sites(sites: dict) -> dict:
            model = numpyro.handlers.substitute(self._posed.model, sites)
            trace = numpyro.handlers.trace(model).get_trace(self._posed.data)
            return sites | {name: site["value"] for name, site in trace.items() if site["type"] == "deterministic"}

        return with_deterministic_sites

    def _prepare(self, data: Any = None, mask: Any = None) -> None:
        if data is None:
            raise InputError("Gibbs needs data: call run(key, data). To draw from the prior, use model.simulate.")
        check_size(self.model.operator)
        self._posed = pose(self.model, data, mask)
        self._target = build_target(self._posed.problem)
        self._guess = first_guess(self._posed, None)

    def _on_host(self, move: Callable[..., Chain], key: Array, *arguments: Any) -> tuple[Array, Chain]:
        canonical = jax.dtypes.canonicalize_dtype
        shapes = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, canonical(part.dtype)), self._guess)

        def call(seed: Array, *arguments: Any) -> Chain:
            chain = move(np.random.default_rng(np.asarray(seed)), *arguments)
            return Chain(*(part.astype(shape.dtype) for part, shape in zip(chain, shapes, strict=True)))

        key, subkey = jax.random.split(key)
        callback = partial(jax.pure_callback, vmap_method="sequential")
        return key, callback(call, shapes, jax.random.key_data(subkey), *arguments)

    def _disperse(self, rng: np.random.Generator) -> Chain:
        return disperse(self._target, self._guess, rng)

    def _sweep(self, rng: np.random.Generator, chain: Chain, warmed: Array) -> Chain:
        chain = Chain(*(np.array(part, like.dtype) for part, like in zip(chain, self._guess, strict=True)))
        warm(self._target, chain, float(np.asarray(warmed)), 1, rng)
        return chain

    def _sites(self, chain: Any) -> dict[str, Array]:
        target, units, operator = self._target, self._posed.units, self.model.operator
        sites = {
            "labels": chain.labels.reshape(operator.shape).astype(int),
            "volume": chain.volume.reshape(operator.shape) * units.volume,
            "inferred_class_means": chain.means[target.infer_means] * units.volume,
            "inferred_class_precisions": chain.precisions[target.infer_precisions] / units.volume**2,
        }
        if target.infer_noise:
            precisions = chain.noise_precisions / units.noise**2
            sites["noise_precision"] = precisions[0] if target.shared_noise else precisions.reshape(operator.data_shape)
        if target.noise_rate_shape > 0:
            sites["noise_rate"] = chain.noise_rate[0] * units.noise**2
        return {name: value for name, value in sites.items() if value.size}
