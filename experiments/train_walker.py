"""Trains the probes of the boundary walk, on digits, small pictures and photographs.

python -m experiments.train_walker --config=walker --config.photos_dir=PHOTOS
"""

from typing import Any

import jax
import numpy as np
import optax
from ml_collections import ConfigDict

from zo_l2l_jax.core.network import Params
from zo_l2l_jax.data import load_dataset
from zo_l2l_jax.meta.attack.boundary_walk import boundary_normals, probe_loss
from zo_l2l_jax.models.hub import load_hub_model
from zo_l2l_jax.optimizers.attack.boundary_walk import gradient_prior, network
from zo_l2l_jax.runtime.workdir import Workdir

from .material import find_victim, load_photos
from .runtime.config import require_positive
from .runtime.launch import launch
from .runtime.training import Metrics, Trained, run_training, write_weights

State = tuple[Params, Any]
Examples = dict[str, tuple[Any, Any]]  # By source: pictures, and the boundary's normal at each.


def main(config: ConfigDict, workdir: Workdir) -> None:
    """Writes `walker.safetensors`, which `zo.pretrained` loads by its path."""
    require_positive(config, "num_images", "batch_size", "num_photos", "width", "num_probes")
    require_positive(config, "num_rounds", "updates_per_round", "learning_rate")
    require_positive(config, "sketch.num_images", "sketch.num_rounds")
    examples, for_prior = _load_examples(config)
    key = jax.random.key(config.seed)

    params = network.init_network(key, config.width)
    first = _train(config, workdir, "walker", params, examples, config.num_rounds)
    params = first.state[0] | {gradient_prior.WEIGHTS: gradient_prior.init_network(key)}
    examples |= for_prior
    second = _train(config, workdir, "sketch", params, examples, config.sketch.num_rounds)
    write_weights(workdir, "walker.safetensors", second.state[0], kind="walker")
    workdir.write_results({"history": first.history, "sketch_history": second.history})


def _train(
    config: ConfigDict,
    workdir: Workdir,
    stage: str,
    params: Params,
    examples: Examples,
    num_rounds: int,
) -> Trained:
    num_updates = num_rounds * config.updates_per_round
    adam = optax.adam(optax.cosine_decay_schedule(config.learning_rate, num_updates))

    @jax.jit
    def descend(state: State, batch: Examples, key: jax.Array) -> tuple[State, Metrics]:
        def loss(params: Params) -> tuple[Any, Metrics]:
            parts = {n: probe_loss(params, *batch[n], key, config.num_probes) for n in batch}
            return sum(parts.values()), parts

        gradient, parts = jax.grad(loss, has_aux=True)(state[0])
        updates, adam_state = adam.update(gradient, state[1])
        return (optax.apply_updates(state[0], updates), adam_state), parts

    def advance(state: State, index: int) -> tuple[State, Metrics]:
        rng, losses = np.random.default_rng([config.seed, index]), []
        for _ in range(config.updates_per_round):
            batch = {}
            for name, (pictures, normals) in examples.items():
                rows = rng.choice(len(pictures), 1 if name == "photos" else config.batch_size)
                batch[name] = pictures[rows], normals[rows]
            state, parts = descend(state, batch, jax.random.key(rng.integers(2**31)))
            losses.append(parts)
        return state, {f"loss/{n}": np.mean([parts[n] for parts in losses]) for n in examples}

    return run_training(workdir, stage, (params, adam.init(params)), advance, num_rounds=num_rounds)


def _load_examples(config: ConfigDict) -> tuple[Examples, Examples]:
    """Those of the first stage, and those that replace some of them in the second."""

    def small(name: str, victim: str, count: int) -> tuple[Any, np.ndarray]:
        model, part = find_victim(config.victims_dir, victim), config[name]
        images = load_dataset(name, "train", source=part.source, folder=part.dir).images
        return model, images[:count] / np.float32(255)

    def with_normals(**sources: tuple[Any, np.ndarray]) -> Examples:
        return {name: (source[1], boundary_normals(*source)) for name, source in sources.items()}

    photos = load_photos(config.photos_dir, config.num_photos)
    first = {n: small(n, config[n].victim, config.num_images) for n in ("mnist", "cifar10")}
    second = small("cifar10", config.sketch.victim, config.sketch.num_images)
    model = load_hub_model(config.model)
    fitted = np.stack([model.fit(np.array(photo)) for photo in photos]) / np.float32(255)
    return with_normals(**first, photos=(model, fitted)), with_normals(cifar10=second)


if __name__ == "__main__":
    launch(main)
