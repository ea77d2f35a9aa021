"""The paper's estimator as a pure function, for models too large to hold their directions."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.step import full_precision
from zo_l2l_jax.core.trees import PyTree
from zo_l2l_jax.optimizers.paper.noise import draw_secrets, hashed_normal
from zo_l2l_jax.optimizers.paper.queries import check_settings


def value_and_grad(
    loss: Callable[..., Any], *, num_queries: int = 20, mu: float = 1e-3, has_aux: bool = False
) -> Callable[..., tuple[Any, PyTree]]:
    r"""Stands in for `jax.value_and_grad`, with the paper's equation 1 in place of a derivative.

    .. math:: \hat g = \frac1q \sum_i \frac{f(x + \mu u_i) - f(x)}{\mu} u_i, \quad u_i \sim N(0, I)

    The directions are evaluated in turn, and drawn again to be summed, so memory does not grow
    with their number. If any value is not finite, neither is the estimate.

    Args:
      loss: `(params, *args, **kwargs) -> scalar`. JAX must be able to trace it, but not to
        differentiate it; wrap other code in `jax.pure_callback`.
      num_queries: the paper's q, the directions in each estimate.
      mu: the length of a query's step along its direction. It must be long enough to change the
        loss: a loss made of steps, such as an error rate, needs far more than the default.
      has_aux: whether `loss` returns `(scalar, aux)`. The `aux` at `params` is passed on.

    Returns:
      A function `(params, key, *args, **kwargs) -> (value, estimate)`, where `value` is what
      `loss` returns and `estimate` has the form and the dtypes of `params`. Give each call a new
      `key`, and put it under `jax.jit`.

    Example:
      >>> import jax, jax.numpy as jnp, zo_l2l_jax as zo
      >>> estimator = zo.value_and_grad(lambda x, c: jnp.sum(c * x), num_queries=2000)
      >>> value, estimate = estimator(jnp.zeros(2), jax.random.key(0), jnp.array([1.0, -2.0]))
      >>> estimate.round().tolist()
      [1.0, -2.0]
    """
    check_settings(num_queries, mu)

    @full_precision()
    def estimator(params: PyTree, key: jax.Array, /, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, params))
        _check(leaves, key, mu)
        secrets = draw_secrets(key, (num_queries, len(leaves)))

        def shifted(tree: list[jax.Array], length: Any, secrets: jax.Array) -> list[jax.Array]:
            return [_shifted(leaf, length, secrets[index]) for index, leaf in enumerate(tree)]

        def value_along(secrets: jax.Array) -> jax.Array:
            point = jax.tree.unflatten(structure, shifted(leaves, mu, secrets))
            return _scalar(loss(point, *args, **kwargs), has_aux)

        output = loss(jax.tree.unflatten(structure, leaves), *args, **kwargs)
        centre = _scalar(output, has_aux)
        weights = (jax.lax.map(value_along, secrets) - centre) / (mu * num_queries)
        # Unlike plain zeros, these are spread over the devices as the leaves and the weights are.
        zeros = [leaf * jnp.asarray(0 * weights[0], _wide(leaf)) for leaf in leaves]
        sums, _ = jax.lax.scan(
            lambda sums, term: (shifted(sums, *term), None), zeros, (weights, secrets)
        )
        estimate = (total.astype(leaf.dtype) for total, leaf in zip(sums, leaves, strict=True))
        return output, jax.tree.unflatten(structure, estimate)

    return estimator


def _wide(array: jax.Array) -> Any:
    return jnp.float64 if array.dtype == jnp.float64 else jnp.float32


def _shifted(leaf: jax.Array, length: Any, secrets: jax.Array) -> jax.Array:
    step = jnp.asarray(length, _wide(leaf)) * hashed_normal(secrets, leaf.shape, _wide(leaf))
    return (leaf.astype(step.dtype) + step).astype(leaf.dtype)


def _scalar(output: Any, has_aux: bool) -> jax.Array:
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    value = output[0] if has_aux and is_pair else output
    if has_aux != is_pair or not (jnp.isscalar(value) and jnp.isrealobj(value)):
        raise InputError(
            f"loss returned shapes {jax.tree.map(jnp.shape, output)}. Return one real number, or "
            "with has_aux=True a pair of one and anything else."
        )
    value = jnp.asarray(value)
    return value.astype(_wide(value))


def _check(leaves: list[jax.Array], key: Any, mu: float) -> None:
    form = jax.typeof(key) if isinstance(key, jax.Array) else None
    is_typed = form and jnp.issubdtype(form.dtype, jax.dtypes.prng_key) and form.shape == ()
    if not (is_typed or (getattr(key, "dtype", None) == "uint32" and key.ndim == 1)):
        raise InputError(
            "The second argument is no PRNG key. Call estimator(params, jax.random.key(0), *args)."
        )
    for dtype in {leaf.dtype for leaf in leaves}:
        if not jnp.issubdtype(dtype, jnp.floating):
            raise InputError(f"params holds {dtype}. Give floats, and the rest as other arguments.")
        if not isinstance(mu, jax.Array) and mu < (spacing := float(jnp.finfo(dtype).eps)):
            warnings.warn(
                f"A step of mu={mu:g} is lost in rounding on {dtype} parameters near 1, which are "
                f"{spacing:.1g} apart. Raise mu, or widen their dtype.",
                stacklevel=4,
            )
