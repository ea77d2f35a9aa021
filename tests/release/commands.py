"""Runs groups of `python -m` commands, each group in one process."""

import contextlib
import io
import json
import os
import runpy
import sys
import tempfile
import traceback
from pathlib import Path
from typing import NamedTuple

from absl import app
from absl.testing import flagsaver

from .forking import ROOT, Process


class Outcome(NamedTuple):
    code: int
    output: str


def run_groups(groups, cwd=ROOT):
    """Runs lists of `[module, *flags]`, and returns a list of outcomes for each."""
    return [_outcomes(group, cwd) for group in groups]


def _outcomes(group, cwd):
    with tempfile.NamedTemporaryFile("r") as file:
        command = ["-m", __name__, json.dumps(group), file.name]
        Process(*command, cwd=cwd, settings={"ZO_L2L_SHARED": "SHARED"}).finish()
        return [Outcome(*each) for each in json.load(file)]


def _run(module, *arguments):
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


if __name__ == "__main__":
    _, commands, destination = sys.argv
    app.define_help_flags()
    Path(destination).write_text(json.dumps([_run(*each) for each in json.loads(commands)]))
    os._exit(0)  # Taking the interpreter apart would take longer than most commands.
