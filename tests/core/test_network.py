import jax
import numpy as np
import pytest

from zo_l2l_jax.core.network import init_kernels, perceptron


@pytest.mark.parametrize("features_first", [False, True])
def test_the_perceptron_is_its_formula_in_the_dtype_of_its_inputs(features_first):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(5, 3)).astype(np.float32)
    first, bias, last = (rng.normal(size=shape) for shape in ((3, 4), (1, 4), (4, 2)))
    turn = np.transpose if features_first else np.asarray
    layers = [(turn(first), turn(bias)), (turn(last), None)]
    with jax.enable_x64():
        outputs = perceptron(jax.device_put(turn(inputs)), layers, features_first=features_first)
    assert outputs.dtype == np.float32
    np.testing.assert_allclose(turn(outputs), np.tanh(inputs @ first + bias) @ last, atol=1e-5)


@pytest.mark.parametrize("features_first", [False, True])
def test_hidden_units_start_with_unit_variance_and_the_outputs_at_zero(features_first):
    kernels = init_kernels([jax.random.key(0)], (400, 25, 2), features_first=features_first)
    hidden, output = (kernel.T if features_first else kernel for kernel in kernels)
    assert hidden.shape == (400, 25)
    assert np.sum(hidden**2, axis=0).mean() == pytest.approx(1, rel=0.05)
    np.testing.assert_array_equal(output, np.zeros((25, 2)))
