"""Checks the arguments of a specialization, runs it, and keeps its result whatever happens."""

import concurrent.futures
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.forms import whole_number
from zo_l2l_jax.core.optimizer import PyTree, check_pairing
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.meta.problems import count_stacked
from zo_l2l_jax.meta.result import MetaTrainResult
from zo_l2l_jax.meta.specializing import frames
from zo_l2l_jax.meta.specializing.arena import Arena, Candidate, cost_of_a_run
from zo_l2l_jax.meta.specializing.family import Family, JaxFamily, PythonFamily
from zo_l2l_jax.meta.specializing.scouting import FittedScout
from zo_l2l_jax.meta.specializing.training import FEWEST_RUNS, Training
from zo_l2l_jax.minimization.space import Space, make_space, reachable_tol
from zo_l2l_jax.optimizers.minimize.specialized.frame import Frame
from zo_l2l_jax.optimizers.minimize.specialized.scout import Scout
from zo_l2l_jax.pretrained.format import Weights
from zo_l2l_jax.pretrained.loader import build_optimizer

_DEFAULT_RUNS = 500


def specialize(
    loss: Callable[..., Any],
    x0: Any,
    problems: Any,
    validation_problems: Any,
    weights: Weights,
    *,
    max_evals: int,
    max_train_evals: int | None,
    bounds: Any,
    executor: concurrent.futures.Executor | None,
    seed: int,
    progress: bool,
) -> MetaTrainResult:
    """Trains the minimizer in `weights` on a family. `meta_train` describes the arguments."""
    optimizer = build_optimizer(*weights)
    check_pairing(optimizer, "meta_train", ("values",), "init='general' or init='quadratic'")
    max_evals = whole_number("max_evals", max_evals, optimizer.num_points)
    budget = _DEFAULT_RUNS * cost_of_a_run(max_evals)
    if max_train_evals is not None:
        least = FEWEST_RUNS * cost_of_a_run(max_evals)
        budget = whole_number("max_train_evals", max_train_evals, least)
    training, validation = _as_list(problems), _as_list(validation_problems)

    def space(compiled: bool) -> Space:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The variables of x0 range")  # Training finds that.
            centred = optimizer.needs.variables == "centred"
            return make_space(x0, bounds, None, compiled=compiled, centred=centred)

    may_compile = executor is None and not isinstance(problems, list)
    family, variables = _family(loss, space, training + validation, may_compile, executor)
    start, sides = _flat(variables.start), (_flat(variables.lower), _flat(variables.upper))
    is_bounded = bool(np.isfinite(sides).any())
    first, settings = _first_candidate(weights, start, _flat(variables.unit), is_bounded)
    settings |= {"max_evals": max_evals}
    eps = max(float(jax.dtypes.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(variables.start))
    tol = reachable_tol(build_optimizer("specialized", first.params(), settings), None, 2 * eps)
    options = Options(max_evals, bounds=sides if is_bounded else None, tol=tol)
    key = jax.random.key(whole_number("seed", seed, 0))
    arena = Arena(family, settings, options, start, 4 * eps, budget, key)
    numbers = list(range(len(training) + len(validation)))
    course = Training(arena, first, numbers[: len(training)], numbers[len(training) :])

    def result() -> MetaTrainResult:
        if course.best is None:
            kind, params, stored = weights
            return MetaTrainResult(params, stored, kind or "", family.spent, improved=False)
        return MetaTrainResult(course.best.params(), settings, "specialized", family.spent)

    try:
        with tqdm(total=budget, unit="eval", unit_scale=True, disable=not progress) as bar:
            family.on_spending = bar.update
            course.run(np.random.default_rng(seed))
    except KeyboardInterrupt:
        return dataclasses.replace(result(), interrupted=True)
    except Exception as error:
        vars(error)["meta_train_result"] = result()
        if course.best is not None:
            error.add_note("The best optimizer so far is this exception's `meta_train_result`.")
        raise
    if course.best is None:
        warnings.warn(
            "No training validated better than the optimizer that it began with, so that one is "
            "returned. Give more problems, or a larger max_train_evals.",
            stacklevel=3,
        )
    return result()


def _as_list(problems: Any) -> list[Any]:
    if not isinstance(problems, list):
        count = count_stacked(problems)
        return [jax.tree.map(lambda leaf, row=row: leaf[row], problems) for row in range(count)]
    if not problems:
        raise InputError("A list of problems is empty. Give some to train on and to validate.")
    return problems


def _family(
    loss: Callable[..., Any],
    space: Callable[[bool], Space],
    problems: list[Any],
    may_compile: bool,
    executor: concurrent.futures.Executor | None,
) -> tuple[Family, Space]:
    if not callable(loss):
        raise InputError(f"loss is {loss!r:.60}. Give the function first, then x0.")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor is {executor!r:.60}. Give a concurrent.futures executor.")
    if may_compile:
        variables = space(True)
        try:
            return JaxFamily(loss, variables.start, problems), variables
        except TypeError:  # JAX cannot trace it. A fault of its own will show again in Python.
            pass
    variables = space(False)
    return PythonFamily(loss, variables.start, problems, executor=executor), variables


def _first_candidate(
    weights: Weights, start: np.ndarray, unit: np.ndarray, is_bounded: bool
) -> tuple[Candidate, dict[str, Any]]:
    """The given optimizer as a specialized one that does just the same, and its settings."""
    kind, params, settings = weights
    if "frame" in params:
        frame = Frame(**params["frame"])
        if len(frame.start) != len(start):
            raise InputError(
                f"init was trained on problems of {len(frame.start)} variables, but x0 has "
                f"{len(start)}. Start from init='general' or 'quadratic'."
            )
        scout = FittedScout(Scout(**params["scout"]), np.eye(0), []) if "scout" in params else None
        return Candidate(params["network"], frame, scout), dict(settings)
    rank = 0 if is_bounded else min(len(start), frames.MOST_DIRECTIONS)
    return Candidate(params, frames.along_axes(start, unit, rank)), {**settings, "base": kind}


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])
