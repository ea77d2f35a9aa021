"""What can be checked of GPUs and TPUs without one: the programs that they would be given."""

import re

import jax
import numpy as np
import pytest

import zo_l2l_jax as zo
from zo_l2l_jax.meta.bptt import Stage
from zo_l2l_jax.meta.designs import LstmDesign
from zo_l2l_jax.pretrained.loader import optimizer_weights
from zo_l2l_jax.tasks.attack import ImageAttack, LabelledImage
from zo_l2l_jax.tasks.trajectory import Recipe, rollouts
from zo_l2l_jax.victims import load_victim

IMAGES = LabelledImage(np.zeros((4, 28, 28, 1), np.float32), np.zeros(4, np.int32))


def attack(task, params):
    recipe, run_ids = Recipe.of(zo.zo_lstm, params=params), np.zeros((4, 2), np.int32)
    return rollouts(recipe, task, IMAGES, 0, run_ids, num_steps=3, chunk_size=2)


def training_step(task, params):
    stage, key = Stage("query", LstmDesign(), 1, 0.01, num_steps=4, unroll=2), jax.random.key(0)
    return stage.episode(stage.init(key, params), task, IMAGES, key)[0].params


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("program", [attack, training_step])
def test_lowers_without_callbacks_float64_or_rounded_products(program, platform):
    task, params = ImageAttack(load_victim("mnist")), optimizer_weights("mnist").params
    exported = jax.export.export(jax.jit(lambda: program(task, params)), platforms=[platform])()
    module = re.sub(r'dense<"0x\w+">', "", exported.mlir_module())
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", module)
    assert not re.search(r"[<x]f64>", module)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", module)
    assert any("convolution" in product for product in products)
    assert all(product.count("HIGHEST") == 2 for product in products)
