"""The compiled attack."""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.attacks.models import ADAM, IMAGES, LABELS, PIXELS, WEIGHTS, assert_fooled, logits, run
from zo_l2l_jax.attacks import loops
from zo_l2l_jax.attacks.domain import infer_domain
from zo_l2l_jax.attacks.examiner import Examiner
from zo_l2l_jax.attacks.search import Search
from zo_l2l_jax.models.model import Model


def counted_attack(**options):
    """Attacks 8-bit JAX images, one of them mislabelled, and counts the rows really scored."""
    rows = []

    def predict(weights, pixels):
        assert isinstance(pixels, jax.Array) and pixels.dtype == jnp.uint8
        jax.debug.callback(lambda batch: rows.append(len(batch)), pixels)
        return (pixels.reshape(len(pixels), -1) / 255 - 0.5) @ weights

    model = jax.tree_util.Partial(predict, jax.device_put(WEIGHTS, jax.devices()[0]))
    labels = np.append(LABELS[:4], (LABELS[4] + 1) % 3)
    result = run(model, jnp.asarray(PIXELS), labels, stop_at=np.inf, batch_size=7, **options)
    jax.effects_barrier()
    return result, sum(rows)


def host_attack():
    return run(lambda x: logits(x / 255), PIXELS[:4], LABELS[:4], stop_at=np.inf, batch_size=7)


def test_compiled_attack_equals_the_host_loop_and_counts_every_row():
    result, rows = counted_attack(chunk_size=1)
    assert isinstance(result.images, jax.Array) and result.misclassified[4]
    assert result.queries.sum() == rows
    np.testing.assert_array_equal(result.queries[:4], host_attack().queries)
    np.testing.assert_array_equal(result.images[:4], host_attack().images)


def test_chunks_with_a_ragged_end_keep_each_images_stream():
    result = run(logits, jnp.asarray(IMAGES), chunk_size=2, stop_at=np.inf)
    assert_fooled(result)
    np.testing.assert_allclose(result.images, run(stop_at=np.inf).images, atol=2e-3)


def test_three_devices_give_the_single_device_result(tmp_path):
    script = (
        "import sys, jax, numpy; from tests.attacks.test_loops import counted_attack\n"
        "result, rows = counted_attack()\n"
        "assert jax.device_count() == 3 and result.queries.sum() == rows\n"
        "numpy.save(sys.argv[1], result.images[:4])"
    )
    subprocess.run(
        [sys.executable, "-c", script, tmp_path / "images.npy"],
        env={
            **os.environ,
            "JAX_NUM_CPU_DEVICES": "3",
            "JAX_PLATFORMS": "cpu",
            "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        },
        cwd=Path(__file__).parents[2],
        check=True,
    )
    np.testing.assert_array_equal(np.load(tmp_path / "images.npy"), host_attack().images)


def test_flag_keeps_jax_images_on_the_host():
    def numpy_only(images):
        assert isinstance(images, np.ndarray)
        return logits(images)

    result = run(numpy_only, jnp.asarray(IMAGES), compiled=False)
    assert isinstance(result.images, jax.Array)
    np.testing.assert_array_equal(result.images, run().images)


@pytest.mark.parametrize("name", ["attack", "zo_adam"])
def test_lowers_for_accelerators_without_callback_float64_or_rounded_products(name):
    optimizer = zo.pretrained(name) if name == "attack" else ADAM
    search = Search(jax.random.key(0), 0.1, 0.0, optimizer, "l1", False)
    domain = infer_domain(PIXELS, None, None)
    model = Model(lambda pixels: logits(pixels / 255), PIXELS, compiled=True)
    _, problem = Examiner(search, model, domain, 4200).open(0, PIXELS[0], None, None)
    problems = jax.tree.map(lambda leaf: np.stack([leaf] * 4), problem)
    program = jax.jit(functools.partial(loops.search_all, model, 199, 4))
    exported = jax.export.export(program, platforms=("cuda", "tpu"))(
        (search, None, domain), problems
    )
    text = re.sub(r"loc\(.*", "", exported.mlir_module())
    assert "stablehlo.while" in text and "callback" not in text and "f64>" not in text
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products and all("HIGHEST" in product for product in products)
