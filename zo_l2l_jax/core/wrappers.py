"""Optimizers made from other optimizers."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import Optimizer, Verdict, with_x
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.outcome import with_value
from zo_l2l_jax.core.trees import PyTree
from zo_l2l_jax.core.values import as_array


def within_bounds(optimizer: Optimizer, options: Options) -> Optimizer:
    """Projects the queries and `state.x` onto the bounds, for an optimizer that knows of none."""
    if options.bounds is None:
        return optimizer

    def clip(points: PyTree, state: Any) -> PyTree:
        def leaf(x: jax.Array, lower: Any, upper: Any) -> jax.Array:
            sides = (
                jnp.broadcast_to(jnp.asarray(side, x.dtype), x.shape) for side in (lower, upper)
            )
            return jnp.clip(x, *sides)

        return jax.tree.map(leaf, points, *options.box(state.x))  # type: ignore[misc]

    def inside(state: Any) -> Any:
        return with_x(state, clip(state.x, state))

    def ask(state: Any) -> tuple[PyTree, Any]:
        points, state = optimizer.ask(state)
        return clip(points, state), state

    def verdict(state: Any) -> Verdict:
        own = optimizer.verdict(state)
        return own._replace(x=clip(own.x, state))

    return dataclasses.replace(
        optimizer,
        init=lambda key, x0: inside(optimizer.init(key, x0)),
        ask=ask,
        tell=lambda *args, **kwargs: inside(optimizer.tell(*args, **kwargs)),
        verdict=verdict,
    )


def with_loss(optimizer: Optimizer, options: Options) -> Optimizer:
    """Makes an optimizer that is told residuals minimize a robust loss, if the options name one."""
    loss = options.residual_loss()
    if loss.name == "linear":
        return optimizer

    def tell(state: Any, residuals: Any, **keywords: Any) -> Any:
        if options.num_residuals is None:
            raise InputError("A loss applies to residuals. Give num_residuals too, or drop it.")
        told = with_value(residuals, lambda rows: loss.transform(as_array(rows)))
        return optimizer.tell(state, told, **keywords)

    return dataclasses.replace(optimizer, tell=tell)
