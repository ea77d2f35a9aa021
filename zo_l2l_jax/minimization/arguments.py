"""Checking the arguments of `minimize`, and reading the problem that they state."""

import math
import numbers
import os
import warnings
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import check_pairing
from zo_l2l_jax.minimization.kinds import CHOICE
from zo_l2l_jax.minimization.variables import has_discrete


def check_arguments(call: SimpleNamespace) -> None:
    target, callback, executor = call.target, call.callback, call.executor
    if not callable(call.fun):
        raise InputError(f"fun is {call.fun!r:.60}. Give the function first, then x0.")
    if call.optimizer is not None:
        examples = "zo.pretrained('general') or zo.zo_adam(0.01)"
        check_pairing(call.optimizer, "minimize", ("values",), examples)
        if call.optimizer.needs.variables == "raw" and call.step_size is not None:
            raise InputError("This optimizer has learned its own step sizes. Drop step_size.")
        if call.optimizer.options.grid is not None:
            raise InputError("integrality is for a loop of your own. Put zo.Integer into x0.")
        if call.optimizer.options.bounds is not None and call.bounds is not None:
            raise InputError("This optimizer has bounds of its own. Give the bounds only once.")
    is_number = isinstance(target, numbers.Real | jax.Array)
    if target is not None and not (is_number and float(target) < math.inf):
        raise InputError(f"target is {target!r:.60}. Give a finite number, or None.")
    if callback is not None and not callable(callback):
        raise InputError(f"callback is {callback!r:.60}. Give a function of the result so far.")
    if executor is not None and (call.compiled or call.batched):
        raise InputError("An executor evaluates single points. Drop compiled and batched.")
    if call.asynchronous and executor is None:
        raise InputError("asynchronous needs workers. Give an executor, or drop it.")
    if call.on_error not in ("raise", "continue"):
        raise InputError(f"on_error is {call.on_error!r:.60}. Give 'raise' or 'continue'.")
    for name in ("timeout", "max_time"):
        seconds = getattr(call, name)
        if seconds is not None and not (
            isinstance(seconds, numbers.Real) and 0 < float(seconds) < 1e9
        ):
            raise InputError(f"{name} is {seconds!r:.60}. Give seconds above 0, or None.")
    paths = [path for path in (call.journal, call.known) if isinstance(path, str | os.PathLike)]
    if len(paths) == 2 and os.path.realpath(paths[0]) == os.path.realpath(paths[1]):
        raise InputError("A run resumes from its own journal. Drop known.")
    if call.compiled and (reason := needs_python(call)):
        raise InputError(f"A run with {reason} calls fun from Python. Drop compiled.")


def needs_python(call: SimpleNamespace) -> str | None:
    """What keeps the run from being compiled, if anything does."""
    reasons = {
        "an executor": call.executor is not None,
        "integers or choices": has_discrete(call.x0),
        "a journal": call.journal is not None,
        "known points": call.known is not None,
        "a timeout": call.timeout is not None,
        "on_error": call.on_error != "raise",
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def check_columns(matrix: np.ndarray, x0: Any, kind: np.ndarray, names: tuple[str, ...]) -> None:
    """The columns of a linear constraint must mean what their user takes them for."""
    if matrix[:, kind == CHOICE].any():
        raise InputError(
            "A LinearConstraint weighs a Choice, which is no number. Its columns are "
            f"{', '.join(names)}. Put zeros into that one, or use a NonlinearConstraint."
        )
    if _is_unsorted(x0):
        warnings.warn(
            f"The columns of a LinearConstraint are {', '.join(names)}: keys are sorted. To be "
            "clear, write x0 in that order.",
            stacklevel=4,
        )


def _is_unsorted(node: Any) -> bool:
    if type(node) is dict:
        return list(node) != sorted(node) or any(map(_is_unsorted, node.values()))
    return isinstance(node, list | tuple) and any(map(_is_unsorted, node))
