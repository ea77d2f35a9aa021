"""What meta-training trains: a way from named sets of weights to an optimizer."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.optimizer import Optimizer, check_pairing
from zo_l2l_jax.core.trees import PyTree, flatten
from zo_l2l_jax.optimizers.paper.aliases import zo_lstm
from zo_l2l_jax.optimizers.paper.lstm import init_lstm

Params = dict[str, Any]


class Design(Protocol):
    """It must be hashable, since programs are compiled for it."""

    def __call__(self, params: Params) -> Optimizer:
        """The optimizer, for flat vectors."""

    def differentiated(self, params: Params) -> Optimizer:
        """The same, as backpropagation is to run it."""

    def first_params(self, key: jax.Array, network: str, params: Params) -> Params:
        """What the stage that trains `network` starts from, given the weights so far."""


@dataclasses.dataclass(frozen=True)
class LstmDesign:
    """The paper's networks, "update" and "query". `settings` are keywords of `zo_lstm`."""

    settings: tuple[tuple[str, Any], ...] = ()

    def __call__(self, params: Params) -> Optimizer:
        return zo_lstm(params, **dict(self.settings))

    def differentiated(self, params: Params) -> Optimizer:
        # Training always samples from the prediction; the Bernoulli mix is for test time.
        return LstmDesign((*self.settings, ("query_probability", 1.0)))(params)

    def first_params(self, key: jax.Array, network: str, params: Params) -> Params:
        if network == "update":
            return {"update": params.get("update") or init_lstm(key, num_inputs=1)}
        return {**params, "query": params.get("query") or init_lstm(key, num_inputs=2)}


class _FlatState(NamedTuple):
    x: jax.Array
    inner: Any


@dataclasses.dataclass(frozen=True, eq=False)
class OwnDesign:
    """A user's function of one network, "weights". Its optimizer sees points in the form of `x0`.

    A task measures progress at a step's first point, so `state.x` is put before the others.
    """

    make: Callable[[PyTree], Optimizer]
    x0: PyTree

    def __call__(self, params: Params) -> Optimizer:
        own, (_, unflatten) = self.make(params["weights"]), flatten(self.x0)
        check_pairing(own, "meta_train", ("values",), "zo.zeroth_order(...) from the design")

        def flat_state(inner: Any) -> _FlatState:
            return _FlatState(flatten(inner.x)[0], inner)

        def ask(state: _FlatState) -> tuple[jax.Array, _FlatState]:
            points, inner = own.ask(state.inner)
            rows = jax.vmap(lambda point: flatten(point)[0])(points)
            return jnp.concatenate([state.x[None], rows]), state._replace(inner=inner)

        return Optimizer(
            lambda key, x0: flat_state(own.init(key, unflatten(x0))),
            ask,
            lambda state, values: flat_state(own.tell(state.inner, values[1:])),
            own.num_points + 1,
            own.moves,
        )

    differentiated = __call__

    def first_params(self, key: jax.Array, network: str, params: Params) -> Params:
        return params
