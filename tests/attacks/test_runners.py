"""The compiled attack."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.attacks.models import (
    ADAM,
    IMAGES,
    LABELS,
    PIXELS,
    WEIGHTS,
    Recorder,
    assert_fooled,
    logits,
    run,
)
from tests.release.forking import Process
from zo_l2l_jax.attacks.search.job import AttackJob
from zo_l2l_jax.attacks.search.problem import Problem
from zo_l2l_jax.attacks.search.runners import search_all
from zo_l2l_jax.attacks.setup.goal import Goal
from zo_l2l_jax.core.norms import NORMS
from zo_l2l_jax.inputs.domain import infer_domain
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


def test_idle_rows_of_a_compiled_chunk_are_reported():
    result, rows = counted_attack(chunk_size=3)
    assert result.idle_rows > 0 and result.queries.sum() + result.idle_rows == rows
    np.testing.assert_array_equal(result.queries[:4], host_attack().queries)


@pytest.mark.parametrize("batch_size", [None, 16])
def test_the_host_loop_gathers_images_and_counts_each_ones_rows(batch_size):
    model = Recorder(lambda x: logits(x / 255))
    alone = run(model.predict, PIXELS, stop_at=np.inf)
    result = run(model, PIXELS, stop_at=np.inf, chunk_size=3, batch_size=batch_size)
    assert result.queries.sum() + result.idle_rows == len(model.rows)
    np.testing.assert_array_equal(result.images, alone.images)
    if batch_size is None:
        assert result.idle_rows == 0 and max(map(len, model.batches)) == 3 * 21
        np.testing.assert_array_equal(result.queries, alone.queries)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_step_may_be_a_single_point(compiled):
    brighten = zo.Optimizer(
        lambda key, x0: 0 * x0, lambda x: (x[None], x), lambda x, _: x + 0.01, 1
    )

    def predict(images):
        return (0.655 - images.mean(axis=(1, 2, 3)))[:, None] * np.float32([1, -1])

    greys = np.float32([0.5, 0.6]).reshape(2, 1, 1, 1) + 0 * IMAGES[:2]
    options = {"optimizer": brighten, "stop_at": np.inf, "max_queries": 40}
    result = run(predict, greys, None, compiled=compiled, **options)
    np.testing.assert_allclose(result.images, 0.66, rtol=1e-4)
    assert [history[0, 0] for history in result.history] == list(result.queries - 1)
    assert result.queries[0] - result.queries[1] == 10


def test_three_devices_give_the_single_device_result(tmp_path):
    script = (
        "import sys, jax, numpy; from tests.attacks.test_runners import *\n"
        "result, rows = counted_attack()\n"
        "assert jax.device_count() == 3 and result.queries.sum() == rows\n"
        "assert_devices_never_wait_for_each_other()\n"
        "numpy.save(sys.argv[1], result.images[:4])"
    )
    Process("-c", script, tmp_path / "images.npy", num_devices=3).finish()
    np.testing.assert_array_equal(np.load(tmp_path / "images.npy"), host_attack().images)


def test_a_jitted_model_gives_the_same_images_compiled_or_with_overlapping_searches():
    jitted, called = jax.jit(lambda x: logits(x / 255)), []
    alone = run(lambda x: logits(x / 255), PIXELS, stop_at=np.inf)
    overlapping = run(lambda x: called.append(len(x)) or jitted(x), PIXELS, stop_at=np.inf)
    assert overlapping.queries.sum() == sum(called) and called[:4] == [1, 21, 1, 21]
    assert Model(jitted, PIXELS).compiled
    for result in (overlapping, run(jitted, PIXELS, stop_at=np.inf)):
        assert isinstance(result.images, np.ndarray)
        np.testing.assert_array_equal(result.images, alone.images)


def test_flag_keeps_jax_images_on_the_host():
    def numpy_only(images):
        assert isinstance(images, np.ndarray)
        return logits(images)

    result = run(numpy_only, jnp.asarray(IMAGES), compiled=False)
    assert isinstance(result.images, jax.Array)
    np.testing.assert_array_equal(result.images, run().images)


def compiled_program(optimizer, count):
    goal = Goal(jax.random.key(0), NORMS["l1"], None, 0.0, 0.1, targeted=False, levels=256)
    model = Model(lambda pixels: logits(pixels / 255), PIXELS, compiled=True)
    traced = model.traced((optimizer.num_points, *PIXELS.shape[1:]), PIXELS.dtype)
    job = AttackJob(optimizer, goal, infer_domain(PIXELS, None, None), model=traced)
    label, scores = np.int32(LABELS[0]), logits(IMAGES)[0]
    problem = Problem(np.uint32(0), PIXELS[0], label, label, scores, np.False_)
    problems = jax.tree.map(lambda leaf: np.stack([leaf] * count), problem)
    program = jax.jit(functools.partial(search_all, max_steps=199, chunk_size=4))
    return program, (job, problems)


def assert_devices_never_wait_for_each_other():
    """XLA aborts a CPU device that waits 40 s in a collective."""
    program, arguments = compiled_program(ADAM, 4 * jax.device_count())
    text = program.lower(*arguments).compile().as_text()
    assert "num_partitions=3" in text and not re.search("all-(gather|reduce)|collective", text)


@pytest.mark.parametrize("name", ["attack", "zo_adam"])
def test_lowers_for_accelerators_without_callback_float64_or_rounded_products(name):
    program, arguments = compiled_program(zo.pretrained(name) if name == "attack" else ADAM, 4)
    exported = jax.export.export(program, platforms=("cuda", "tpu"))(*arguments)
    text = re.sub(r"loc\(.*", "", exported.mlir_module())
    assert "stablehlo.while" in text and "callback" not in text and "f64>" not in text
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products and all("HIGHEST" in product for product in products)
