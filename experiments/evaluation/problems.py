"""The training, validation and test problems that a config describes."""

import json
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import read_bytes
from zo_l2l_jax.data import Dataset, load_dataset
from zo_l2l_jax.tasks.attack import ImageAttack, LabelledImage
from zo_l2l_jax.tasks.binary import BinaryClassification, generate_examples
from zo_l2l_jax.victims import load_victim
from zo_l2l_jax.victims.training import predicted_labels

from ..runtime.config import require_positive

_SPLITS = ("train", "validation", "test")
# A fixed shuffle deals the images to the splits in turn; the run's seed does not move them.
_DEAL = np.array(["train", "validation", "test", "test"])


class Problems(NamedTuple):
    """A task and a stack of its problems. `ids` are their indices in `source`."""

    task: Any
    stack: Any
    ids: np.ndarray
    source: str

    def first(self, count: int) -> "Problems":
        stack = jax.tree.map(lambda leaf: leaf[:count], self.stack)
        return self._replace(stack=stack, ids=self.ids[:count])

    @property
    def dimension(self) -> int:
        problem = jax.tree.map(lambda leaf: leaf[0], self.stack)
        return jax.eval_shape(self.task.start, problem, jax.random.key(0)).size


def load_problems(config: ConfigDict, split: str = "test") -> Problems:
    """The problems of one split. No two splits share one."""
    is_attack = "attack" in config
    test_field = "num_images" if is_attack else "num_datasets"
    field = test_field if split == "test" else f"{split}.num_problems"
    require_positive(config, field)
    return (_images if is_attack else _datasets)(config, split, field)


def _datasets(config: ConfigDict, split: str, field: str) -> Problems:
    require_positive(config, "binary.dimension", "binary.num_examples", "binary.batch_size")
    ids, binary = np.arange(config[field]), config.binary
    datasets = [
        generate_examples((_SPLITS.index(split), i), binary.dimension, binary.num_examples)
        for i in ids
    ]
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *datasets)
    return Problems(BinaryClassification(binary.batch_size), stack, ids, "generated")


def _images(config: ConfigDict, split: str, field: str) -> Problems:
    """Images of the data set's test split that the victim classifies correctly."""
    data, count = config.data, config[field]
    source = data.source or (None if data.dir else data.default_source)
    dataset = load_dataset(data.name, data.split, source=source, folder=data.dir)
    victim = load_victim(config.victim)
    task = ImageAttack(victim, **config.attack)

    correct: list[int] = []
    candidates = _candidates(dataset, split, data.split_file)
    for batch in np.split(candidates, range(100, len(candidates), 100)):
        if len(correct) < count and len(batch):
            is_correct = predicted_labels(victim, dataset.images[batch]) == dataset.labels[batch]
            correct.extend(batch[is_correct])
    if len(correct) < count:
        raise InputError(
            f"The {split} split of {dataset.source} has {len(correct)} images that the victim gets "
            f"right, not {count}. Lower config.{field}, or give more data (config.data.dir)."
        )
    ids = np.array(correct[:count])
    stack = LabelledImage(dataset.images[ids] / np.float32(255), dataset.labels[ids])
    return Problems(task, stack, ids, dataset.source)


def _candidates(dataset: Dataset, split: str, split_file: str) -> np.ndarray:
    shuffled = np.random.default_rng(0).permutation(len(dataset.labels))
    if not split_file:
        return shuffled[np.resize(_DEAL, len(shuffled)) == split]
    content = read_bytes(split_file, "split file")
    try:
        listed = {name: np.array(json.loads(content)[name], int) for name in ("train", "test")}
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f'{split_file} is not a split. Give JSON with index lists under "train" and "test".'
        ) from error
    taken = np.concatenate(list(listed.values()))
    if not np.isin(taken, shuffled).all() or dataset.source.startswith("tfds"):
        raise InputError(
            f"The indices in {split_file} do not fit {dataset.source}. "
            "Give the whole data set in its original order (config.data.dir)."
        )
    return listed.get(split, shuffled[~np.isin(shuffled, taken)])
