"""Trains the fixed-radius attacker against ResNet-18.

python -m experiments.train_painter --config=painter --config.photos_dir=PHOTOS
"""

import functools
from typing import Any

import jax
import numpy as np
import optax
from ml_collections import ConfigDict
from PIL import Image

from zo_l2l_jax.core.network import Params
from zo_l2l_jax.meta.attack.fixed_radius import texture_gradient
from zo_l2l_jax.optimizers.attack.fixed_radius.network import init_network
from zo_l2l_jax.runtime.workdir import Workdir

from .material import load_photos
from .runtime.config import require_positive
from .runtime.launch import launch
from .runtime.training import Metrics, run_training, write_weights

State = tuple[Params, Any]


def main(config: ConfigDict, workdir: Workdir) -> None:
    """Writes `painter.safetensors`, which `zo.pretrained` loads by its path."""
    require_positive(config, "num_photos", "num_textures", "width", "crop", "num_rounds")
    require_positive(config, "updates_per_round", "learning_rate", "tile_learning_rate")
    from .resnet18 import ResNet18  # It needs the hub extra, which --help does not.

    photos, model = load_photos(config.photos_dir, config.num_photos), ResNet18(config.model)
    rng = np.random.default_rng(config.seed)
    model.standardise(np.stack([_draw_crop(rng, photos, config.crop) for _ in photos]))

    decay = optax.cosine_decay_schedule(1.0, config.num_rounds * config.updates_per_round, 0.03)
    params = init_network(jax.random.key(config.seed), config.num_textures, config.width)
    rates = dict.fromkeys(params, config.learning_rate) | {"tiles": config.tile_learning_rate}
    adam = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(decay, b2=0.99))

    @jax.jit
    def descend(state: State, gradient: Params) -> State:
        updates, adam_state = adam.update(gradient, state[1])
        return optax.apply_updates(
            state[0], jax.tree.map(lambda u, r: u * r, updates, rates)
        ), adam_state

    def advance(state: State, index: int) -> tuple[State, Metrics]:
        rng, reaches = np.random.default_rng([config.seed, index]), []
        for _ in range(config.updates_per_round):
            gradient, reach = texture_gradient(
                state[0],
                jax.random.key(rng.integers(2**31)),
                jax.device_put(_draw_crop(rng, photos, config.crop)),
                rng.uniform(*config.amplitudes),
                functools.partial(model.features, side=int(rng.choice(config.sides))),
            )
            state = descend(state, gradient)
            reaches.append(reach)
        return state, {"reach": np.mean(reaches)}

    start = params, adam.init(params)
    trained = run_training(workdir, "painter", start, advance, num_rounds=config.num_rounds)
    write_weights(workdir, "painter.safetensors", trained.state[0], kind="painter")
    workdir.write_results({"history": trained.history})


def _draw_crop(rng: np.random.Generator, photos: list[Image.Image], size: int) -> np.ndarray:
    """A piece of a photograph, most often from its middle, at about the scale of 224 x 224."""
    photo = photos[rng.integers(len(photos))]
    side = size * rng.uniform(1.0, 1.5)
    left, top = rng.beta(2, 2, size=2) * (np.array(photo.size) - side)
    crop = photo.resize(
        (size, size), Image.Resampling.BICUBIC, (left, top, left + side, top + side)
    )
    return np.array(crop)[:, :: rng.choice([-1, 1])] / np.float32(255)


if __name__ == "__main__":
    launch(main)
