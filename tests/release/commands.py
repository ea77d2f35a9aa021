"""Runs many `python -m` commands for the price of one start of Python.

Each group of commands gets a forked copy of a process that has imported the heavy libraries.
"""

import contextlib
import gc
import importlib
import io
import json
import os
import runpy
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path
from typing import NamedTuple

_HEAVY = ("zo_l2l_jax", "matplotlib.figure", "orbax.checkpoint", "tensorboardX")


class Outcome(NamedTuple):
    code: int
    output: str


def run_groups(root, groups, cwd=None):
    """Runs lists of `[module, *flags]` in the checkout `root`, each list in its own process."""
    environment = {"PYTHONPATH": str(root), "JAX_NUM_CPU_DEVICES": "1", "ZO_L2L_SHARED": "SHARED"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "groups").write_text(json.dumps(groups))
        command = [sys.executable, "-P", __file__, folder]
        subprocess.run(command, cwd=cwd or root, env=os.environ | environment, check=True)
        files = [Path(folder, str(index)) for index in range(len(groups))]
        return [[Outcome(*each) for each in json.loads(file.read_text())] for file in files]


def _run(module, *arguments):
    from absl.testing import flagsaver

    output, code = io.StringIO(), 0
    sys.argv = [module, *arguments]
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
        try:
            with flagsaver.flagsaver():
                runpy.run_module(module, run_name="__main__", alter_sys=True)
        except SystemExit as stop:
            code = stop.code or 0
            if isinstance(code, str):
                print(code)
                code = 1
        except Exception:
            traceback.print_exc()
            code = 1
    return code, output.getvalue()


def _serve(folder):
    gc.set_threshold(100_000, 20, 100)  # As in conftest.py.
    for name in _HEAVY:
        importlib.import_module(name)
    importlib.import_module("absl.app").define_help_flags()
    for index, group in enumerate(json.loads((folder / "groups").read_text())):
        if child := os.fork():
            os.waitpid(child, 0)
        else:
            (folder / str(index)).write_text(json.dumps([_run(*command) for command in group]))
            os._exit(0)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
