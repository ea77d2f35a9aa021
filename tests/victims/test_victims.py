import jax
import jax.numpy as jnp
import numpy as np
import pytest

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data import load_dataset
from zo_l2l_jax.victims import load_victim
from zo_l2l_jax.victims.classifier import Classifier
from zo_l2l_jax.victims.convolution import convolve, prepare_kernel
from zo_l2l_jax.victims.storage import save_victim
from zo_l2l_jax.victims.training import predicted_labels


@pytest.mark.parametrize(
    ("height", "width", "channels", "size"),
    [(9, 7, 3, 5), (12, 12, 8, 5), (12, 9, 8, 3), (7, 8, 9, 3)],
)
def test_convolution_matches_sliding_windows(height, width, channels, size):
    random = np.random.default_rng(0)
    x = random.normal(size=(height, width, 2, channels)).astype(np.float32)
    kernel = random.normal(size=(size, size, channels, 4)).astype(np.float32)
    windows = np.lib.stride_tricks.sliding_window_view(x, (size, size), (0, 1))
    actual = jax.jit(lambda x, kernel: convolve(x, prepare_kernel(kernel, height)))(x, kernel)
    np.testing.assert_allclose(actual, np.einsum("hwncij,ijco->hwno", windows, kernel), atol=5e-4)


def test_a_saved_victim_equals_its_flax_model(tmp_path):
    model = Classifier("conv32x3 conv8x3 pool dense7", 0.4, 0.2, batch_norm=True, dropout=0.5)
    random = np.random.default_rng(0)
    images = random.uniform(size=(13, 25, 25, 3)).astype(np.float32)  # A ragged last slice.

    def draw(path, leaf):
        values = random.normal(0, 0.2, leaf.shape).astype(np.float32)
        return 1 + abs(values) if path[-1].key == "var" else values

    variables = jax.tree.map_with_path(draw, jax.eval_shape(model.init, jax.random.key(0), images))
    save_victim(tmp_path / "victim.safetensors", model, variables, (25, 25, 3))
    actual = jax.jit(load_victim(tmp_path / "victim.safetensors").__call__)(images)
    np.testing.assert_allclose(actual, jax.jit(model.apply)(variables, images), atol=1e-4)


def test_a_wrong_shape_is_named():
    with pytest.raises(InputError, match=r"\(28, 28, 1\), not \(32, 32, 3\)"):
        load_victim("mnist")(jnp.zeros((1, 32, 32, 3)))


@pytest.mark.parametrize(
    ("victim", "name", "folder", "floor"),
    [
        ("mnist", "mnist", "mnist", 0.990),
        ("mnist_cheng", "mnist", "mnist", 0.992),
        ("cifar10", "cifar10", "cifar-10-batches-bin", 0.827),
        ("mnist_defended", "mnist", "mnist", 0.98),
        ("cifar10_defended", "cifar10", "cifar-10-batches-bin", 0.57),
    ],
)
def test_shipped_accuracy(shared, optimized, victim, name, folder, floor):
    test = load_dataset(name, "test", folder=shared / "data" / folder)
    assert np.mean(predicted_labels(load_victim(victim), test.images) == test.labels) >= floor
