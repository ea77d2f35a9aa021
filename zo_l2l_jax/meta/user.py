"""`meta_train`: meta-training on a user's own family of problems."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import PathLike
from zo_l2l_jax.core.forms import whole_number
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.meta.design_training import DesignTraining
from zo_l2l_jax.meta.result import MetaTrainResult
from zo_l2l_jax.meta.specializing.driver import specialize
from zo_l2l_jax.minimization.choice import default_name, default_weights
from zo_l2l_jax.minimization.variables import starts_of
from zo_l2l_jax.pretrained.format import Weights
from zo_l2l_jax.pretrained.loader import optimizer_weights


def meta_train(
    loss: Callable[..., Any],
    x0: Any,
    problems: Any,
    validation_problems: Any,
    *,
    num_episodes: int | tuple[int, int] = (100, 50),
    num_steps: int = 200,
    unroll: int = 20,
    batch_size: int = 4,
    learning_rate: float = 0.01,
    gradient: str = "autodiff",
    init: PathLike | None = None,
    design: Callable[[Any], Optimizer] | None = None,
    weights: Any = None,
    seed: int = 0,
    progress: bool = False,
    max_evals: int | None = None,
    max_train_evals: int | None = None,
    least_squares: bool = False,
    bounds: Any = None,
    executor: Any = None,
    journals: Sequence[PathLike | None] | None = None,
    **settings: Any,
) -> MetaTrainResult:
    """Trains an optimizer on a family of problems, keeping the weights that validate best.

    With `max_evals`, it specializes a minimizer: it learns where to start, which directions to
    search and, with `least_squares`, how the residuals respond. With `design`, it trains an
    optimizer of your own. With neither, it trains a ZO-LSTM in the paper's two stages.

    Args:
      loss: `(x, problem, key) -> scalar`. A specialization also takes `(x, problem)`, and any
        Python function. Otherwise JAX must be able to trace it, and all queries of a step get
        the same `key`, so that a stochastic loss draws one minibatch for them.
      x0: the pytree that every run starts from.
      problems: a pytree of arrays whose leading axis runs over the training problems. A
        specialization also takes a list of any objects, and then calls `loss` from Python.
      validation_problems: other problems in the same form. They choose the weights.
      num_episodes: for a ZO-LSTM's UpdateRNN, then for its QueryRNN. 0 skips a stage. A design has
        one stage, of so many episodes in all.
      num_steps: the length of a trajectory of a ZO-LSTM or a design.
      unroll: the steps between updates of its weights.
      batch_size: the problems in one of its episodes.
      learning_rate: Adam's at the start of each of its stages.
      gradient: its meta-gradient: "autodiff"; "coordinatewise" if JAX cannot differentiate `loss`;
        or "evolution", which needs no derivative and judges whole trajectories.
      init: the shipped name or the file of the optimizer to begin with. With `max_evals`, the
        default is the one that `minimize` would choose.
      design: `weights -> Optimizer`, which JAX must be able to trace. If it makes discrete choices,
        such as keeping its best point, train it by "evolution".
      weights: the design's first weights, any pytree of floats. They train best at sizes near 1.
      seed: fixes the whole run.
      progress: whether to show a progress bar.
      max_evals: the evaluations that the specialized minimizer will have for each problem.
      max_train_evals: the most evaluations that the specialization may spend, its validation
        included. By default about 500 times `max_evals`, or 200 times with `least_squares`.
      least_squares: whether `loss` returns residuals, in any pytree. The specialized optimizer is
        then one for `zo.least_squares`.
      bounds: as in `minimize`, for a specialization. No query crosses them.
      executor: evaluates a specialization's points side by side.
      journals: for a specialization, the journal of an earlier run on each of the `problems`, or
        None. Such a problem is not solved again. If all have one, the default `max_train_evals` is
        only what a short validation takes.
      **settings: the keywords of `zo_lstm`. Set `update_scale` near the size of a good step.

    Returns:
      The best optimizer. A specialization returns it after Ctrl-C too, and any other exception
      carries it as its attribute `meta_train_result`.
    """
    family = (loss, x0, problems, validation_problems)
    course: Any = (num_steps, unroll, batch_size, learning_rate, gradient, seed, progress)
    if design is not None or weights is not None:
        others: dict[str, Any]
        others = {"init": init, "max_evals": max_evals, "max_train_evals": max_train_evals}
        others |= {"bounds": bounds, "executor": executor, "journals": journals, **settings}
        others["least_squares"] = least_squares or None
        if given := [name for name, value in others.items() if value is not None]:
            raise InputError(f"meta_train takes no {given[0]} with a design. Drop it.")
        return DesignTraining(*family, *course).own(design, weights, num_episodes)
    if not isinstance(init, str | os.PathLike | None):
        raise InputError(
            f"init is of type {type(init).__name__}, not a name or a file. To train your own "
            "optimizer, give design=, a function from weights to it, and weights=."
        )

    if least_squares and max_evals is None:
        raise InputError("least_squares needs max_evals, the evaluations for each fit, such as 40.")
    if init is not None:
        stored = optimizer_weights(init)
    elif max_evals is None:
        stored = Weights("zo_lstm", {}, {})
    else:
        dimension = sum(leaf.size for leaf in jax.tree.leaves(starts_of(x0)))
        usual = default_name(dimension, whole_number("max_evals", max_evals, 1))
        stored = default_weights(init := "quadratic" if least_squares else usual)
    if settings and stored.kind != "zo_lstm":
        raise InputError(f"meta_train takes no {min(settings)} with init={init!r}. Drop it.")
    stored = stored._replace(settings={**stored.settings, **settings})

    if max_evals is not None:
        return specialize(
            *family,
            stored,
            max_evals=max_evals,
            max_train_evals=max_train_evals,
            least_squares=bool(least_squares),
            bounds=bounds,
            executor=executor,
            journals=journals,
            seed=seed,
            progress=progress,
        )
    if stored.kind != "zo_lstm" or any(
        x is not None for x in (max_train_evals, bounds, executor, journals)
    ):
        raise InputError(
            "Without max_evals, meta_train trains a ZO-LSTM, which takes no other kind of init, no "
            "max_train_evals, bounds, executor or journals. Give max_evals, the evaluations for "
            "each problem."
        )
    return DesignTraining(*family, *course).lstm(stored.params, stored.settings, num_episodes)
