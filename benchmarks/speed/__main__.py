"""The whole ZO-LSTM attack beside ONNX Runtime on the bare victim, in one run.

`python -m benchmarks.speed --config=mnist`, on an idle machine.
"""

import functools
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import onnxruntime
from ml_collections import ConfigDict

from benchmarks.speed.onnx_victim import to_onnx
from benchmarks.speed.timing import time_in_turn
from experiments.evaluation.problems import Problems, load_problems
from experiments.evaluation.runs import evaluate
from experiments.runtime.launch import launch
from experiments.train import make_stages
from zo_l2l_jax.pretrained.loader import optimizer_weights
from zo_l2l_jax.runtime.devices import num_cores
from zo_l2l_jax.runtime.workdir import Workdir

_GEMM_SIZE = 2048
_ONNX_FLOPS_PER_CALL = 3e10


def onnx_calls(
    model: bytes, problems: Problems, batch_size: int, count: int
) -> dict[str, Callable[[], Any]]:
    """Ways to classify `count` images with ONNX Runtime. The fastest is the yardstick."""

    def classify(session: Any, images: np.ndarray, workers: int) -> None:
        with ThreadPoolExecutor(workers) as pool:
            list(
                pool.map(
                    lambda _: session.run(None, {"images": images}), range(count // len(images))
                )
            )

    calls = {}
    for threads in {1, num_cores()}:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        session = onnxruntime.InferenceSession(model, options)
        for size in (batch_size, 4 * batch_size):
            images = np.resize(problems.stack.image, (size, *problems.stack.image.shape[1:]))
            planes = np.ascontiguousarray(images.transpose(0, 3, 1, 2))
            calls[f"onnx {threads} x {size}"] = functools.partial(
                classify, session, planes, num_cores() // threads
            )
    logits = session.run(None, {"images": planes})[0]
    np.testing.assert_allclose(logits, problems.task.victim(images), atol=1e-3)
    return dict(calls)


def episode_calls(config: ConfigDict, problems: Problems) -> dict[str, Callable[[], Any]]:
    """One training episode of each stage."""
    _, params, settings = optimizer_weights(config.weights.zo_lstm)
    key, stack = jax.random.key(0), jax.device_put(problems.stack)
    return {
        stage.network: functools.partial(
            stage.episode, stage.init(key, params), problems.task, stack, key
        )
        for stage in make_stages(config, settings)
    }


def main(config: ConfigDict, workdir: Workdir) -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    problems = load_problems(config)
    model, flops = to_onnx(problems.task.victim)
    points = config.num_queries + 1
    unit = 4 * points * num_cores()
    onnx_images = unit * round(_ONNX_FLOPS_PER_CALL / flops / unit + 1)
    matrix = np.ones((_GEMM_SIZE, _GEMM_SIZE), np.float32)

    def attack() -> None:
        with tempfile.TemporaryDirectory() as folder:  # So that no chunk is found finished.
            evaluate(config, Workdir(Path(folder), "", config), problems, "zo_lstm")

    onnx = onnx_calls(model, problems, points, onnx_images)
    calls = {"attack": attack, **episode_calls(config, problems), "gemm": lambda: matrix @ matrix}
    timings = time_in_turn(calls | onnx, repeats=3)

    attack_seconds = timings["attack"].seconds / (len(problems.ids) * config.num_trials)
    rate = config.num_steps * points / attack_seconds
    onnx_rate = onnx_images / min(timings[name].seconds for name in onnx)
    gemm_rate = 2 * _GEMM_SIZE**3 / timings["gemm"].seconds
    results = {
        "queries_per_second": rate,
        "onnx_images_per_second": onnx_rate,
        "ratio_to_onnx": rate / onnx_rate,
        "sgemm_gflops": gemm_rate / 1e9,
        "share_of_sgemm": rate * flops / gemm_rate,
        "attack_compile_seconds": timings["attack"].compile_seconds,
    }
    for network in ("update", "query"):
        seconds = timings[network].seconds / config.train.batch_size
        results[f"{network}_episode_in_attacks"] = seconds / attack_seconds
        results[f"{network}_compile_seconds"] = timings[network].compile_seconds
    for name, value in results.items():
        print(f"{name:28}{value:12,.2f}")
    workdir.write_results(results)


if __name__ == "__main__":
    launch(main)
