"""Trains a classifier to attack: `python -m experiments.train_victim --config=victims:mnist`."""

from typing import Any

import jax
import numpy as np
import optax
from ml_collections import ConfigDict

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data import embedded, load_dataset
from zo_l2l_jax.pretrained.format import load_weights
from zo_l2l_jax.runtime.workdir import Workdir
from zo_l2l_jax.victims import training
from zo_l2l_jax.victims.classifier import Classifier
from zo_l2l_jax.victims.storage import save_victim
from zo_l2l_jax.victims.victim import freeze

from .runtime.config import require_positive
from .runtime.launch import launch
from .runtime.training import run_training

_MICRO_BATCH_SIZE = 16
_UNDEFENDED = ConfigDict({"radius": 0.0, "attack_steps": 0, "ramp_share": 1.0})


def main(config: ConfigDict, workdir: Workdir) -> None:
    require_positive(config, "num_epochs", "batch_size", "learning_rate")
    train, test = (
        load_dataset(config.data.name, split, source=config.data.source, folder=config.data.dir)
        for split in ("train", "test")
    )
    usable = np.flatnonzero(~embedded.is_embedded(train.images))
    random = np.random.default_rng(config.seed)
    order = np.concatenate([random.permutation(usable) for _ in range(config.num_epochs)])
    shape = (max(1, config.batch_size // _MICRO_BATCH_SIZE), _MICRO_BATCH_SIZE)
    batches = np.resize(order, (max(1, len(order) // np.prod(shape)), *shape))

    model = Classifier(**config.model, num_classes=int(train.labels.max()) + 1)
    schedule = optax.linear_onecycle_schedule(
        len(batches), config.learning_rate, pct_start=0.1, pct_final=0.99, div_factor=50
    )
    optimizer = training.muon(schedule, config.weight_decay)
    defense = config.get("defense", _UNDEFENDED)
    require_positive(defense, "ramp_share")
    radii = defense.radius * np.minimum(1, np.linspace(0, 1 / defense.ramp_share, len(batches)))
    update = jax.jit(
        training.make_update(model, optimizer, config.max_shift, config.flip, defense.attack_steps)
    )
    init_key, key = jax.random.split(jax.random.key(config.seed))
    variables = jax.jit(model.init)(init_key, train.images[:1] / np.float32(255))
    if path := config.get("init"):
        saved = load_weights(path).params
        if jax.tree.map(np.shape, saved) != jax.tree.map(np.shape, variables):
            raise InputError(f"{path} has another architecture. Make config.model match it.")
        variables = saved

    def advance(state: training.TrainingState, step: int) -> tuple[Any, dict[str, Any]]:
        chosen = batches[step]
        batch = (jax.random.fold_in(key, step), train.images[chosen], train.labels[chosen])
        state, loss = update(state, batch, np.float32(radii[step]))
        return state, {"loss": loss}

    start = training.TrainingState(variables, jax.jit(optimizer.init)(variables["params"]))
    trained = run_training(workdir, "victim", start, advance, num_rounds=len(batches))

    image_shape = train.images.shape[1:]
    victim = freeze(model, trained.state.variables, image_shape)
    accuracy = np.mean(training.predicted_labels(victim, test.images) == test.labels)
    print(f"Test accuracy: {accuracy:.2%}")
    if workdir.is_writer:
        path = workdir.path / "victim.safetensors"
        save_victim(path, model, trained.state.variables, image_shape)
    workdir.write_results(
        {"test_accuracy": accuracy, "num_training_images": len(usable), "data_source": train.source}
    )


if __name__ == "__main__":
    launch(main)
