"""Trains the probes of the attacker by labels, on digits, small pictures and photographs.

python -m experiments.train_walker --config=walker --config.photos_dir=PHOTOS
"""

from typing import Any

import jax
import numpy as np
import optax
from ml_collections import ConfigDict

from zo_l2l_jax.data import load_dataset
from zo_l2l_jax.meta.walker import boundary_normals, probe_loss
from zo_l2l_jax.models.hub import load_hub_model
from zo_l2l_jax.optimizers.walker.network import Params, init_network
from zo_l2l_jax.runtime.workdir import Workdir

from .material import find_victim, load_photos
from .runtime.config import require_positive
from .runtime.launch import launch
from .runtime.training import Metrics, run_training, write_weights

State = tuple[Params, Any]
Examples = tuple[Any, Any]  # Pictures, and the boundary's normal at each.


def main(config: ConfigDict, workdir: Workdir) -> None:
    """Writes `walker.safetensors`, which `zo.pretrained` loads by its path."""
    require_positive(config, "num_images", "batch_size", "num_photos", "width", "num_probes")
    require_positive(config, "num_rounds", "updates_per_round", "learning_rate")
    examples = _load_examples(config)
    num_updates = config.num_rounds * config.updates_per_round
    adam = optax.adam(optax.cosine_decay_schedule(config.learning_rate, num_updates))

    @jax.jit
    def descend(state: State, batch: dict[str, Examples], key: jax.Array) -> tuple[State, Metrics]:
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

    params = init_network(jax.random.key(config.seed), config.width)
    start = params, adam.init(params)
    trained = run_training(workdir, "walker", start, advance, num_rounds=config.num_rounds)
    write_weights(workdir, "walker.safetensors", trained.state[0], kind="walker")
    workdir.write_results({"history": trained.history})


def _load_examples(config: ConfigDict) -> dict[str, Examples]:
    photos, sources = load_photos(config.photos_dir, config.num_photos), {}
    for name in ("mnist", "cifar10"):
        part = config[name]
        victim = find_victim(config.victims_dir, part.victim)
        images = load_dataset(name, "train", source=part.source, folder=part.dir).images
        sources[name] = victim, images[: config.num_images] / np.float32(255)
    model = load_hub_model(config.model)
    fitted = np.stack([model.fit(np.array(photo)) for photo in photos])
    sources["photos"] = model, fitted / np.float32(255)
    return {name: (source[1], boundary_normals(*source)) for name, source in sources.items()}


if __name__ == "__main__":
    launch(main)
