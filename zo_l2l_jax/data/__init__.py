"""Images and labels, from files, downloads, TFDS or the package itself."""

from zo_l2l_jax.data.dataset import Dataset, load_dataset

__all__ = ["Dataset", "load_dataset"]
