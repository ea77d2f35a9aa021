"""The main command's time, memory and compilation: `python -m benchmarks.batch_scaling`."""

import os
import re
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

from absl import app, flags

_NUM_IMAGES = flags.DEFINE_integer("num_images", 10, "The smaller run; the larger has ten times.")


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    compile_seconds: float


def run_main_command(cache: str, num_images: int) -> Cost:
    """One fresh process, with JAX logging each compilation or its retrieval from `cache`."""
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": cache, "JAX_LOG_COMPILES": "1"}
    with tempfile.TemporaryDirectory() as workdir, tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", "experiments.attack", "--config=configs/mnist.py"]
        sizes = [f"--config.num_images={num_images}", "--config.num_trials=1"]
        start = time.perf_counter()
        process = subprocess.Popen(
            [*command, *sizes, f"--workdir={workdir}"], env=environment, stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        log.seek(0)
        output = log.read()
    if status:
        sys.exit(output)
    compilations = set(re.findall(r"Finished XLA compilation of (.+?) in ([\d.e-]+) sec", output))
    return Cost(seconds, usage.ru_maxrss / 1024, sum(float(each) for _, each in compilations))


def main(_: list[str]) -> None:
    small = _NUM_IMAGES.value
    with tempfile.TemporaryDirectory() as cache:
        first, second, large = (run_main_command(cache, n) for n in (small, small, 10 * small))
    for name, cost in {"first": first, "second": second, "ten times": large}.items():
        print("{:10}{:7.1f} s {:7.0f} MB {:6.2f} s compiling".format(name, *cost))
    share = second.compile_seconds / first.compile_seconds
    print(f"second run's share of the compile time: {share:.2f}")
    print(f"ten times the images, time: {large.seconds / second.seconds:.2f}")
    print(f"ten times the images, memory: {large.megabytes / second.megabytes:.2f}")


if __name__ == "__main__":
    app.run(main)
