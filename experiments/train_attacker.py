"""Meta-trains the minimum-distortion attacker.

python -m experiments.train_attacker --config=attacker
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from zo_l2l_jax.core.network import Params
from zo_l2l_jax.core.norms import NORMS
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.step import full_precision
from zo_l2l_jax.data import load_dataset
from zo_l2l_jax.meta.attack import min_distortion as meta
from zo_l2l_jax.optimizers.attack.min_distortion.search import init_params
from zo_l2l_jax.runtime.workdir import Workdir

from .material import find_victim
from .runtime.config import require_positive
from .runtime.launch import launch
from .runtime.training import run_training, write_weights

_DATASETS = ("mnist", "cifar10")


class _State(NamedTuple):
    params: Params
    optimizer_state: optax.OptState
    episodes: dict[str, meta.Episode]


class _Task(NamedTuple):
    """One data set's share of the work. Both parts hold images of its training split."""

    training: meta.Targets
    validation: meta.Targets
    curriculum: meta.Curriculum


_meta_gradient = jax.jit(meta.meta_gradient, static_argnames="curriculum")
_least_distortions = jax.jit(meta.least_distortions, static_argnames="num_steps")


@full_precision()
def main(config: ConfigDict, workdir: Workdir) -> None:
    require_positive(
        config,
        "width",
        "window",
        "learning_rate",
        "num_rounds",
        "updates_per_round",
        "validate_every",
    )
    tasks = {name: _load_task(config, name) for name in _DATASETS}
    params_key, episode_key, training_key = jax.random.split(jax.random.key(config.seed), 3)
    num_updates = config.num_rounds * config.updates_per_round
    schedule = optax.cosine_decay_schedule(config.learning_rate, num_updates, alpha=0.03)
    optimizer = optax.chain(optax.zero_nans(), optax.adam(schedule, b2=0.99))

    @jax.jit
    def apply(state: _State, gradients: list[Params]) -> _State:
        total = functools.reduce(optax.tree.add, gradients)
        updates, optimizer_state = optimizer.update(total, state.optimizer_state)
        return _State(optax.apply_updates(state.params, updates), optimizer_state, state.episodes)

    def advance(state: _State, index: int) -> tuple[_State, dict[str, Any]]:
        losses: dict[str, list[jax.Array]] = {name: [] for name in tasks}
        round_key = jax.random.fold_in(training_key, index)
        for keys in jax.random.split(round_key, (config.updates_per_round, len(tasks))):
            gradients, episodes = [], {}
            for key, (name, task) in zip(keys, tasks.items(), strict=True):
                gradient, episodes[name], loss = _meta_gradient(
                    state.params, task.training, task.curriculum, state.episodes[name], key
                )
                gradients.append(gradient)
                losses[name].append(loss)
            state = apply(state._replace(episodes=episodes), gradients)
            # XLA's CPU runtime deadlocks when dozens of calls with collectives are queued.
            jax.block_until_ready(state)
        return state, {f"loss/{name}": np.mean(values) for name, values in losses.items()}

    params = init_params(params_key, config.width)
    episodes = {
        name: jax.jit(jax.vmap(meta.draw_episode, (None, None, 0)), static_argnums=1)(
            task.training, task.curriculum, jax.random.split(episode_key, config[name].batch_size)
        )
        for name, task in tasks.items()
    }
    trained = run_training(
        workdir,
        "attacker",
        _State(params, optimizer.init(params), episodes),
        advance,
        num_rounds=config.num_rounds,
        validate=lambda state: _validate(state.params, tasks, config.validation_steps),
        validate_every=config.validate_every,
    )
    write_weights(workdir, "attack.safetensors", trained.state.params, kind="attacker")
    workdir.write_results(
        {
            "best_round": trained.round,
            "untrained": _validate(params, tasks, config.validation_steps),
            "history": trained.history,
        }
    )


def _load_task(config: ConfigDict, name: str) -> _Task:
    part = config[name]
    require_positive(config, f"{name}.batch_size", f"{name}.num_validation_images")
    victims = tuple(find_victim(config.victims_dir, victim) for victim in part.victims)
    validation_victim = find_victim(config.victims_dir, part.validation_victim)
    images = jnp.asarray(load_dataset(name, "train", source=part.source, folder=part.dir).images)
    return _Task(
        meta.Targets(victims, images[: -part.num_validation_images]),
        meta.Targets((validation_victim,), images[-part.num_validation_images :]),
        meta.Curriculum(config.window, part.durations, config.l1_share, config.eight_bit_share),
    )


def _validate(params: Params, tasks: dict[str, _Task], steps: tuple[int, ...]) -> dict[str, float]:
    """Geometric means of the least distortion after `steps` steps; theirs is the score."""
    metrics = {}
    for name, task in tasks.items():
        (victim,), images = task.validation
        for norm in ("l1", "l2"):
            options = Options(norm=NORMS[norm], levels=256)
            least = _least_distortions(
                params, options, victim, images, jax.random.key(0), max(steps)
            )
            # A failure counts as changing every value as much as possible.
            least = np.minimum(least, NORMS[norm].measure(jnp.ones(images.shape[1:])))
            for step in steps:
                metrics[f"{name}/{norm}/{step}"] = _geometric_mean(least[:, step - 1])
    return metrics | {"score": _geometric_mean(np.array(list(metrics.values())))}


def _geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


if __name__ == "__main__":
    launch(main)
