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
from zo_l2l_jax.core.optimizer import check_pairing
from zo_l2l_jax.core.options import DEFAULT_TOL, Options
from zo_l2l_jax.core.trees import PyTree, flatten
from zo_l2l_jax.meta.problems import count_stacked
from zo_l2l_jax.meta.result import MetaTrainResult
from zo_l2l_jax.meta.specializing import frames
from zo_l2l_jax.meta.specializing.candidate import Candidate
from zo_l2l_jax.meta.specializing.earlier import read_earlier
from zo_l2l_jax.meta.specializing.evaluator import Evaluator, cost_of_a_run
from zo_l2l_jax.meta.specializing.family import Family, JaxFamily, PythonFamily
from zo_l2l_jax.meta.specializing.training import FEWEST_RUNS, Training
from zo_l2l_jax.minimization.domain import Domain
from zo_l2l_jax.minimization.form import Form
from zo_l2l_jax.minimization.scales import default_step_sizes
from zo_l2l_jax.minimization.series import is_series
from zo_l2l_jax.minimization.variables import Variables, has_discrete, read_variables
from zo_l2l_jax.optimizers.minimize.specialized.logarithms import to_logs
from zo_l2l_jax.pretrained.format import Weights
from zo_l2l_jax.pretrained.loader import build_optimizer

_DEFAULT_RUNS, _DEFAULT_RUNS_OF_A_FIT = 500, 200  # Residuals teach more at each evaluation.
_DEFAULT_RUNS_IF_SOLVED = 16  # Up to four candidates, on four validation problems.


def specialize(
    loss: Callable[..., Any],
    x0: Any,
    problems: Any,
    validation_problems: Any,
    weights: Weights,
    *,
    max_evals: int,
    max_train_evals: int | None,
    least_squares: bool,
    bounds: Any,
    executor: concurrent.futures.Executor | None,
    journals: Any,
    seed: int,
    progress: bool,
) -> MetaTrainResult:
    """Trains the minimizer in `weights` on a family. `meta_train` describes the arguments."""
    optimizer = build_optimizer(*weights)
    check_pairing(optimizer, "meta_train", ("values",), "init='general' or init='quadratic'")
    if least_squares and not optimizer.needs.takes_residuals:
        raise InputError("Only the quadratic optimizer models residuals. Drop init.")
    max_evals = whole_number("max_evals", max_evals, optimizer.num_points)
    key = jax.random.key(whole_number("seed", seed, 0))
    training, validation = _as_list(problems), _as_list(validation_problems)

    if has_discrete(x0):
        raise InputError("meta_train learns of real variables only. Fix the integers and choices.")
    variables = read_variables(x0, bounds, compiled=False)
    log_units = _log_units(weights, variables)
    domain = Domain(Form(x0, variables.start, x0.index if is_series(x0) else None), variables)
    earlier = read_earlier(journals, len(training), domain, log_units, least_squares)
    budget = _budget(max_train_evals, max_evals, least_squares, len(training), len(earlier))
    may_compile = executor is None and not isinstance(problems, list)
    parts = (log_units, training + validation, least_squares)
    family, variables = _family(loss, x0, bounds, parts, may_compile, executor, budget)
    start, lower, upper = (to_logs(_flat(tree), log_units) for tree in variables[:3])
    sides = (lower, upper) if np.isfinite([lower, upper]).any() else None

    # Directions would hide the bounds from the search, and residuals show theirs at once.
    rank = 0 if sides or least_squares else min(len(start), frames.MOST_DIRECTIONS)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The variables of x0 range")  # Training finds that.
        frame = frames.along_axes(start, default_step_sizes(start, lower, upper), rank)
    settings = {"base": weights.kind, **weights.settings, "max_evals": max_evals}
    if weights.kind == "specialized":
        first = Candidate.from_params(weights.params)
        assert first.frame is not None
        frame = frames.along_axes(first.frame.start, first.frame.widths(), rank)
    else:  # As in `minimize`: it finds its own scales, or gets those of the frame.
        finds_scales = optimizer.needs.variables == "unscaled"
        first = Candidate(weights.params, None if finds_scales else frame)

    eps = max(float(jax.dtypes.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(variables.start))
    options = Options(bounds=sides, tol=max(DEFAULT_TOL, 2 * eps))
    evaluator = Evaluator(family, settings, options, start, 4 * eps, budget, key)
    evaluator.recall(earlier)
    numbers = list(range(len(training) + len(validation)))
    splits = numbers[: len(training)], numbers[len(training) :]
    course = Training(evaluator, first, frame, *splits, np.random.default_rng(seed))

    def result() -> MetaTrainResult:
        if course.best is None:
            kind, params, stored = weights
            return MetaTrainResult(params, stored, kind or "", family.spent, improved=False)
        params = course.best.params() | ({} if log_units is None else {"log_units": log_units})
        return MetaTrainResult(params, settings, "specialized", family.spent)

    try:
        with tqdm(total=budget, unit="eval", unit_scale=True, disable=not progress) as bar:
            family.on_spending = bar.update
            course.run()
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


def _budget(given: int | None, max_evals: int, least_squares: bool, count: int, solved: int) -> int:
    """For `count` training problems, of which earlier runs have `solved` some."""
    run = cost_of_a_run(max_evals)
    if given is not None:
        return whole_number("max_train_evals", given, FEWEST_RUNS * run)
    if solved == count:
        return _DEFAULT_RUNS_IF_SOLVED * run + 2 * count  # And each problem at two starts.
    return (_DEFAULT_RUNS_OF_A_FIT if least_squares else _DEFAULT_RUNS) * run


def _as_list(problems: Any) -> list[Any]:
    if not isinstance(problems, list):
        count = count_stacked(problems)
        return [jax.tree.map(lambda leaf, row=row: leaf[row], problems) for row in range(count)]
    if not problems:
        raise InputError("A list of problems is empty. Give some to train on and to validate.")
    return problems


def _log_units(weights: Weights, variables: Variables) -> np.ndarray | None:
    """Those that the weights were trained with, or else the start of each variable of decades."""
    start, is_log = _flat(variables.start), _flat(variables.is_log)
    if weights.kind != "specialized":
        return start * is_log if is_log.any() else None
    if (size := len(weights.params["frame"]["start"])) != len(start):
        raise InputError(
            f"init was trained on problems of {size} variables, but x0 has {len(start)}. Start "
            "from init='general' or 'quadratic'."
        )
    return weights.params.get("log_units")


def _family(
    loss: Callable[..., Any],
    x0: Any,
    bounds: Any,
    parts: tuple[Any, ...],
    may_compile: bool,
    executor: concurrent.futures.Executor | None,
    budget: int,
) -> tuple[Family, Variables]:
    if not callable(loss):
        raise InputError(f"loss is {loss!r:.60}. Give the function first, then x0.")
    if may_compile:
        variables = read_variables(x0, bounds, compiled=True)
        try:
            return JaxFamily(loss, variables, *parts), variables
        except TypeError:  # JAX cannot trace it. A fault of its own will show again in Python.
            pass
    variables = read_variables(x0, bounds, compiled=False)
    return PythonFamily(loss, variables, *parts, executor=executor, budget=budget), variables


def _flat(tree: PyTree) -> np.ndarray:
    return flatten(tree, float, np)[0]
