import re

import jax
import numpy as np
import optax

from zo_l2l_jax.victims import training
from zo_l2l_jax.victims.classifier import Classifier


def test_a_training_step_rounds_no_product_on_an_accelerator():
    model, key = Classifier("conv2x3 pool dense4", mean=0.0, std=1.0), jax.random.key(0)
    images, labels = np.zeros((1, 2, 8, 8, 1), np.uint8), np.zeros((1, 2), np.int32)
    optimizer = training.muon(optax.constant_schedule(0.1), 0.0)

    def start():
        variables = model.init(key, images[0] / 255)
        return training.TrainingState(variables, optimizer.init(variables["params"]))

    update = jax.jit(training.make_update(model, optimizer, 1, True))
    exported = jax.export.export(update, platforms=["tpu"])(
        jax.eval_shape(start), (key, images, labels)
    )
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", exported.mlir_module())
    assert products and all(product.count("HIGHEST") == 2 for product in products)
