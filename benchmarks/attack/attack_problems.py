"""The victims and images of the attack benchmarks."""

import functools
import json
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from absl import flags

from benchmarks.attack.attack_peers import Predict
from benchmarks.attack.hub_victims import load_photos, on_onnx_runtime
from zo_l2l_jax.data import load_dataset
from zo_l2l_jax.models.hub import load_hub_model
from zo_l2l_jax.victims import load_victim
from zo_l2l_jax.victims.victim import Victim

# Parts of the test sets of MNIST and CIFAR-10. Attackers are tuned on the first only.
_IMAGES = {"validation": slice(5000, 9000), "test": slice(9000, 10_000)}
_MAX_IMAGES = 200  # No study of an undefended victim needs more.
_PHOTOGRAPHS = ("chelsea", "coffee", "stereo_motorcycle")


class Problems(NamedTuple):
    """A model with correctly classified NHWC images; `victim` is its differentiable form."""

    predict: Predict
    images: np.ndarray
    labels: np.ndarray
    victim: Victim | None = None


def define_flags(workdir: str) -> None:
    """The flags that the benchmarks on images share."""
    flags.DEFINE_enum("split", "test", list(_IMAGES), "The images, and any defended victim.")
    flags.DEFINE_string("data_dir", None, "MNIST's or CIFAR-10's folder; else a download.")
    flags.DEFINE_string("photos_dir", None, "Holds images.csv and images/.")
    flags.DEFINE_string("workdir", workdir, "Receives the results.")


def load_split(dataset: str, split: str, data_dir: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The 8-bit "validation" or "test" images of "mnist" or "cifar10", and their labels."""
    pixels, labels, _ = load_dataset(dataset, "test", folder=data_dir)
    return pixels[_IMAGES[split]], labels[_IMAGES[split]]


def load(victim: str, split: str, data_dir: str | None, photos_dir: str | None) -> Problems:
    """The shipped "mnist" or "cifar10" victim, or a hub model, with a split's first images."""
    if "/" not in victim:
        pixels, labels = load_split(victim, split, data_dir)
        return _of_victim(load_victim(victim), pixels[:_MAX_IMAGES], labels[:_MAX_IMAGES])
    model = load_hub_model(f"hf:{victim}")
    pixels, labels = load_photos(model, photos_dir, split)
    images = pixels / np.float32(255)
    return _correctly_classified(
        Problems(on_onnx_runtime(model, victim, images[:1]), images, labels)
    )


def reference_set(data_dir: str | None, reference_dir: str) -> Problems:
    """The victim and the 100 test images of the paper's authors."""
    indices = json.loads((Path(reference_dir) / "mnist_split.json").read_text())["test"]
    images, labels, _ = load_dataset("mnist", "test", folder=data_dir)
    victim = load_victim(Path(reference_dir) / "mnist_victim.safetensors")
    return _of_victim(victim, images[indices], labels[indices])


def sample_photographs(victim: str) -> Problems:
    """A hub model with three of scikit-image's photographs, labelled by the model."""
    import skimage.data

    model = load_hub_model(f"hf:{victim}")
    loaded = (getattr(skimage.data, name)() for name in _PHOTOGRAPHS)
    pictures = (each[0] if isinstance(each, tuple) else each for each in loaded)
    images = np.stack([model.fit(picture) for picture in pictures]) / np.float32(255)
    scores = on_onnx_runtime(model, victim, images[:1])
    return Problems(scores, images, scores(images).argmax(axis=1))


def _of_victim(victim: Victim, pixels: np.ndarray, labels: np.ndarray) -> Problems:
    scores = functools.partial(predict, victim)
    return _correctly_classified(Problems(scores, pixels / np.float32(255), labels, victim))


def _correctly_classified(problems: Problems) -> Problems:
    right = problems.predict(problems.images).argmax(axis=1) == problems.labels
    return problems._replace(images=problems.images[right], labels=problems.labels[right])


def predict(victim: Victim, images: np.ndarray, batch_size: int = 21) -> np.ndarray:
    """Square's batch shrinks as it succeeds; cutting it to two sizes spares the compiler."""
    logits = []
    for start in range(0, len(images), batch_size):
        batch = images[start : start + batch_size]
        if len(batch) > 0.7 * batch_size:
            padded = np.resize(batch, (batch_size, *batch.shape[1:]))
            logits.append(np.asarray(_call(victim, padded))[: len(batch)])
        else:
            logits += [np.asarray(_call(victim, image[None])) for image in batch]
    return np.concatenate(logits)


@jax.jit
def _call(victim: Victim, images: jax.Array) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        return victim(images)
