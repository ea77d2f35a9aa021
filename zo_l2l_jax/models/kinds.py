"""The kinds of model that can be attacked. A new one is an `Adapter` and a row of `KINDS`."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.models.estimator import Estimator, ScoreMethod, is_estimator, is_score_method
from zo_l2l_jax.models.hub.adapter import HubModel, is_hub_model
from zo_l2l_jax.models.onnx import OnnxModel
from zo_l2l_jax.models.pytorch import is_module
from zo_l2l_jax.models.torch_module import TorchModel


class Kind(NamedTuple):
    """`adapter` takes a model that `matches`, and the `output` that the user chose."""

    description: str
    matches: Callable[[Any], bool]
    adapter: Callable[[Any, str | int | None], Adapter]


KINDS = (  # The first that matches is taken.
    Kind("'hf:' and a hub model's name or folder", is_hub_model, HubModel),
    Kind("the path of an ONNX file", lambda model: isinstance(model, str | os.PathLike), OnnxModel),
    Kind("a PyTorch module", is_module, TorchModel),
    Kind("an estimator with a predict method", is_estimator, Estimator),
    Kind("an estimator's method for scores", is_score_method, ScoreMethod),
    Kind("a function", callable, Adapter),
)


def adapt(model: Any, output: str | int | None = None) -> Adapter:
    """Returns the adapter for whatever the user gave as a model."""
    if isinstance(model, Adapter):
        return model
    for kind in KINDS:
        if kind.matches(model):
            return kind.adapter(model, output)
    *others, last = (kind.description for kind in reversed(KINDS))
    raise InputError(f"predict is a {type(model).__name__}. Give {', '.join(others)}, or {last}.")
