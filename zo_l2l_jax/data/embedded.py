"""400 digits of MNIST (LeCun, Cortes and Burges), written by scripts/embed_digits.py."""

from pathlib import Path

import numpy as np

PATH = Path(__file__).with_name("digits.npz")


def read() -> tuple[np.ndarray, np.ndarray]:
    """The embedded images and their labels."""
    with np.load(PATH, allow_pickle=False) as digits:
        return digits["images"], digits["labels"].astype(np.int32)


def is_embedded(images: np.ndarray) -> np.ndarray:
    """Marks the embedded digits, which come from MNIST's training set, so victims can skip them."""
    known = {image.tobytes() for image in read()[0]}
    return np.array([image.tobytes() in known for image in images])
