"""Whose gradients guide an attack: a surrogate's, or the model's own."""

import dataclasses
import types
from typing import Any

import jax

from zo_l2l_jax.attacks.setup.inputs import Inputs
from zo_l2l_jax.attacks.setup.options import AttackOptions
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.models.kinds import adapt
from zo_l2l_jax.models.outputs import scores_of
from zo_l2l_jax.models.pytorch import is_tensor

_NO_OWN_GRADIENTS = (
    "The model cannot be its own surrogate, since it has no gradients{}. Only a JAX function, a "
    "PyTorch module or a hub model has. Give the model in such a form, or leave out surrogate=."
)


def is_the_model(surrogate: Any, predict: Any) -> bool:
    # A name or a bound method may be a new object each time that it is written.
    is_equal = isinstance(surrogate, str | types.MethodType) and surrogate in ("self", predict)
    return is_equal or surrogate is predict


def with_surrogate(options: AttackOptions, predict: Any, model: Adapter) -> AttackOptions:
    """Replaces the user's surrogate by its adapter. `model` is that of `predict`."""
    if options.surrogate is None:
        return options
    if is_the_model(options.surrogate, predict):
        if not model.has_gradients:
            raise InputError(_NO_OWN_GRADIENTS.format(""))
        return dataclasses.replace(options, surrogate=model, has_own_gradients=True)
    try:
        surrogate = adapt(options.surrogate)
    except InputError as error:
        raise InputError(f"The surrogate cannot be used: {error}") from error
    if not surrogate.has_gradients:
        raise InputError(
            "This surrogate has no gradients. Give a JAX function, a PyTorch module, or 'hf:' and "
            "a hub model's name."
        )
    return dataclasses.replace(options, surrogate=surrogate)


def check_own_gradients(model: Adapter, inputs: Inputs) -> None:
    """Only tracing shows whether a function is JAX's. It computes nothing, and is no query."""
    if not model.can_compile or is_tensor(inputs.given):
        return
    preprocess = inputs.to_model or (lambda batch: batch)
    example = jax.ShapeDtypeStruct(inputs.batch[:1].shape, "float32")
    try:
        jax.eval_shape(lambda batch: scores_of(model(preprocess(batch))), example)
    except Exception as error:
        cause = f" (JAX's trace of it ends in {type(error).__name__})"
        raise InputError(_NO_OWN_GRADIENTS.format(cause)) from error
