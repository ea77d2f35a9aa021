"""Any image classification data set of tensorflow-datasets."""

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import PathLike


def read(name: str, split: str, folder: PathLike | None) -> tuple[np.ndarray, np.ndarray]:
    """Prepares the data set if need be. TFDS shuffles, so the original order is lost."""
    try:
        import tensorflow as tf
        import tensorflow_datasets as tfds
    except ImportError as error:
        raise InputError(
            f"The source 'tfds' needs {error.name}. Install this package's 'tfds' extra."
        ) from error

    tf.config.set_visible_devices([], "GPU")  # Or TensorFlow takes the memory that JAX needs.
    try:
        examples = tfds.load(name, split=split, data_dir=folder or None, as_supervised=True)
    except Exception as error:  # TFDS's errors share no base class.
        reason = str(error).strip().partition("\n")[0]
        raise InputError(
            f"TFDS cannot load the split '{split}' of '{name}' ({reason}). "
            "Check the name, the data directory and the network."
        ) from error
    images, labels = zip(*tfds.as_numpy(examples), strict=True)
    shapes = {np.shape(image) for image in images}
    if len(shapes) > 1 or np.ndim(images[0]) != 3 or images[0].dtype != np.uint8:
        raise InputError(
            f"'{name}' does not hold 8-bit images of one size. Choose a data set that does."
        )
    return np.stack(images), np.array(labels, np.int32)
