"""Attacks a hub model or an ONNX classifier on a folder of images, an .npz file or a table.

zo-l2l attack --model=hf:microsoft/resnet-50 --images=photos/ --norm=linf --epsilon=4/255
zo-l2l attack --model=net.onnx --images=photos/ [--labels=labels.csv] [--workdir=DIR]
zo-l2l attack --model=forest.onnx --table=rows.csv [--fixed=age,sex]

To compare optimizers on the paper's tasks instead, see: zo-l2l attack --config=mnist --help
"""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from absl import flags
from ml_collections import ConfigDict
from tqdm import tqdm

import zo_l2l_jax as zo
from zo_l2l_jax.cli import options
from zo_l2l_jax.cli.images.source import ImageSource
from zo_l2l_jax.cli.runner import Runner, choose_workdir
from zo_l2l_jax.cli.tables.source import TableSource
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.kinds import adapt
from zo_l2l_jax.models.onnx import OnnxModel
from zo_l2l_jax.runtime import devices
from zo_l2l_jax.runtime.program import run_in, start


def run() -> None:
    """The program."""
    names = options.define_flags(flags.FLAGS)
    workdir = flags.DEFINE_string("workdir", None, "The output folder; by default under runs/.")
    overwrite = flags.DEFINE_bool("overwrite", False, "Replace the run that the folder holds.")
    chunk_size = flags.DEFINE_integer(
        "chunk_size", None, "How many inputs' queries go to the model in one batch.", lower_bound=1
    )

    def program() -> None:
        # The GPU's memory is needed by the model, which is not JAX's.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        devices.configure_jax()
        config = ConfigDict({name: flags.FLAGS[name].value for name in names})
        main(config, workdir.value, overwrite=overwrite.value, chunk_size=chunk_size.value)

    flags.adopt_module_key_flags(options)
    start(program)


def main(
    config: ConfigDict, folder: str | None, overwrite: bool = False, chunk_size: int | None = None
) -> None:
    """Runs or resumes the attack that `config`, the flags' values, describes."""
    with _messages_naming_flags() as warned:
        config = options.with_numbers(config)
        options.check(config)
        model = adapt(config.model, config.output)
        by_labels = config.table or (isinstance(model, OnnxModel) and model.gives_only_labels)
        feedback = config.feedback or ("labels" if by_labels else "scores")
        config.norm = config.norm or ("l2" if feedback == "labels" else "l1")
        source = (
            TableSource(config, model) if config.table else ImageSource(config, model, chunk_size)
        )
        optimizer = zo.pretrained(config.optimizer) if config.optimizer else None
        config.fingerprint_of_files = source.fingerprint()
        workdir = choose_workdir(source, config, folder, overwrite)
        print("\n".join(source.notes))
        arguments = {"predict": model, "optimizer": optimizer, "chunk_size": chunk_size}
        run_in(workdir, Runner(source, arguments, warned).run, config, overwrite=overwrite)


@contextlib.contextmanager
def _messages_naming_flags() -> Iterator[list[str]]:
    """Rewords errors and warnings for the shell. Prints each warning once, and lists them."""
    warned: list[str] = []

    def show(warning: Warning | str, *_: Any, **__: Any) -> None:
        # `zo.attack` counts within one group. The summary counts the inconclusive of all groups.
        message = re.sub(r"^\d+ of \d+", "In a group, most", options.naming_flags(str(warning)))
        if message not in warned and "is inconclusive there" not in message:
            tqdm.write(f"warning: {message}", sys.stderr)
            warned.append(message)

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield warned
        except InputError as error:
            raise InputError(options.naming_flags(str(error))) from error


if __name__ == "__main__":
    run()
