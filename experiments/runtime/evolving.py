"""Training a minimizer's network on random analytic functions, by evolution strategies."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from zo_l2l_jax.core.optimizer import Optimizer, PyTree
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.step import full_precision
from zo_l2l_jax.meta.evolution import Losses, evolution_gradient, score_run
from zo_l2l_jax.minimization.job import Minimization
from zo_l2l_jax.runtime.workdir import Workdir
from zo_l2l_jax.tasks.analytic import Problem, exact_values, noisy_values

from .config import require_positive
from .training import Metrics, run_training, write_weights

_TRAINING, _VALIDATION = range(2)  # Separate streams of problems.

State = tuple[PyTree, Any]
# The key, the problem and the budget of each run of one round.
Runs = Iterator[tuple[jax.Array, Problem, np.int32]]


def log_losses(
    optimizer: Optimizer, key: jax.Array, problem: Problem, budget: jax.Array, solved: float
) -> Losses:
    """The log of the noise-free value over that at the start. Below `solved` it gains nothing."""
    init_key, noise_key = jax.random.split(key)
    start = jnp.zeros_like(problem.optimum)
    first = exact_values(problem, start[None])[0]
    bounds = (start - problem.bound, start + problem.bound)

    def values(points: jax.Array, step: jax.Array) -> jax.Array:
        return noisy_values(problem, jax.random.fold_in(noise_key, step), jnp.clip(points, *bounds))

    def loss(x: jax.Array) -> jax.Array:
        value = exact_values(problem, jnp.clip(x, *bounds)[None])[0]
        return jnp.log(jnp.where(first > 0, value / first, 0) + solved)

    options = Options(max_evals=budget, step_size=problem.step_size, bounds=bounds)
    job = Minimization(optimizer, options, init_key, start)
    return score_run(job, values, loss, enough=np.log(1.1 * solved))


@full_precision()
def evolve(
    config: ConfigDict,
    workdir: Workdir,
    kind: str,
    untrained: PyTree,
    loss: Callable[[PyTree, jax.Array, Problem, jax.Array], jax.Array],
    draw_runs: Callable[[np.random.Generator], Runs],
    frozen: PyTree = None,
    over_runs: Callable[..., Any] = jax.vmap,
) -> None:
    """Lowers `loss(params, key, problem, budget)`, and writes `<kind>.safetensors`.

    The file also gets the `frozen` weights. `over_runs` is that of `evolution_gradient`.
    """
    require_positive(config, "num_rounds", "num_pairs", "sigma", "learning_rate")
    require_positive(config, "validation_rounds", "validate_every")
    schedule = optax.cosine_decay_schedule(config.learning_rate, config.num_rounds, alpha=0.05)
    adam = optax.adamw(schedule, b1=0.8, weight_decay=config.weight_decay)
    measure = jax.jit(loss)

    def runs(stream: int, index: int) -> Runs:
        return draw_runs(np.random.default_rng([config.seed, stream, index]))

    @jax.jit
    def estimate(params: PyTree, key: jax.Array, problem: Problem, budget: jax.Array) -> Any:
        def on_problem(params: PyTree, key: jax.Array) -> jax.Array:
            return loss(params, key, problem, budget)

        return evolution_gradient(
            on_problem,
            params,
            key,
            sigma=config.sigma,
            num_pairs=config.num_pairs,
            over_runs=over_runs,
        )

    @jax.jit
    def descend(state: State, gradients: list[PyTree]) -> State:
        params, adam_state = state
        total = jax.tree.map(lambda *leaves: sum(leaves), *gradients)
        updates, adam_state = adam.update(total, adam_state, params)
        return optax.apply_updates(params, updates), adam_state

    def advance(state: State, index: int) -> tuple[State, Metrics]:
        estimates = [estimate(state[0], *run) for run in runs(_TRAINING, index)]
        gradients, losses = zip(*estimates, strict=True)
        return descend(state, list(gradients)), {"log_loss": np.mean(losses)}

    def validation_losses(params: PyTree) -> np.ndarray:
        rounds = (runs(_VALIDATION, index) for index in range(config.validation_rounds))
        return np.array([measure(params, *run) for each in rounds for run in each])

    untrained_losses = validation_losses(untrained)

    def validate(state: State) -> Metrics:
        change = validation_losses(state[0]) - untrained_losses
        return {
            "score": np.tanh(change).mean(),  # Bounded, so that no one problem decides.
            "better_than_untrained": np.mean(change < 0),
            "worse_than_untrained": np.mean(change > 0),
            "median_loss_ratio": np.exp(np.median(change)),
        }

    trained = run_training(
        workdir,
        kind,
        (untrained, adam.init(untrained)),
        advance,
        num_rounds=config.num_rounds,
        validate=validate,
        validate_every=config.validate_every,
    )
    write_weights(workdir, f"{kind}.safetensors", (frozen or {}) | trained.state[0], kind=kind)
    workdir.write_results({"round": trained.round, "validation": validate(trained.state)})
