"""Attacks a hub model, an ONNX file or your own code, on images, an .npz file or a table.

zo-l2l attack --model=hf:microsoft/resnet-50 --images=photos/ --norm=linf --epsilon=4/255
zo-l2l attack --model=net.onnx --images=photos/ [--labels=labels.csv] [--workdir=DIR]
zo-l2l attack --model=forest.onnx --table=rows.csv [--fixed=age,sex]
zo-l2l attack --model=py:nets:net --images=photos/ --norm=l2 --epsilon=0.5,1 --fail_under=60%

To compare optimizers on the paper's tasks instead, see: zo-l2l attack --config=mnist --help
"""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from absl import flags
from ml_collections import ConfigDict
from tqdm import tqdm

import zo_l2l_jax as zo
from zo_l2l_jax.cli import gate, options
from zo_l2l_jax.cli.images.source import ImageSource
from zo_l2l_jax.cli.model import Identity, fingerprint, hash_files, load_model
from zo_l2l_jax.cli.runner import Runner, choose_workdir
from zo_l2l_jax.cli.source import Source
from zo_l2l_jax.cli.tables.source import TableSource
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.models.importing import explaining_failures, is_python_name
from zo_l2l_jax.models.onnx import OnnxModel
from zo_l2l_jax.runtime import devices
from zo_l2l_jax.runtime.program import run_in, start

_MAY_BE_STALE = (
    "Verdicts of an earlier call were kept, and nothing shows that the model behind this code is "
    "still the same. Pass --overwrite, and name its version with --revision."
)


def run() -> None:
    """The program."""
    names = options.define_flags(flags.FLAGS)
    workdir = flags.DEFINE_string("workdir", None, "The output folder; by default under runs/.")
    overwrite = flags.DEFINE_bool("overwrite", False, "Replace the run that the folder holds.")
    chunk_size = flags.DEFINE_integer(
        "chunk_size", None, "How many inputs' queries go to the model in one batch.", lower_bound=1
    )
    fail_under = flags.DEFINE_string(
        "fail_under",
        None,
        "The least robust accuracy, such as 60%, or one for each radius. The exit status is "
        f"{gate.BELOW} below it, and {gate.CANNOT_TELL} if the run cannot tell.",
    )

    def program() -> None:
        # The GPU's memory is needed by the model, which is not JAX's.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        devices.configure_jax()
        config = ConfigDict({name: flags.FLAGS[name].value for name in names})
        sys.exit(main(config, workdir.value, overwrite.value, chunk_size.value, fail_under.value))

    flags.adopt_module_key_flags(options)
    start(program)


def main(
    config: ConfigDict,
    folder: str | None,
    overwrite: bool = False,
    chunk_size: int | None = None,
    fail_under: str | None = None,
) -> int:
    """Runs or resumes the attack that the flags in `config` describe. Returns the exit status."""
    with _messages_naming_flags() as warned, contextlib.ExitStack() as stack:
        config = options.with_numbers(config)
        options.check(config)
        limits = None if fail_under is None else gate.read_limits(fail_under, config)
        model = load_model(config.model, config.output)
        if is_python_name(config.model):
            stack.enter_context(explaining_failures(config.model))
        by_labels = config.table or (isinstance(model, OnnxModel) and model.gives_only_labels)
        feedback = config.feedback or ("labels" if by_labels else "scores")
        config.norm = config.norm or ("l2" if feedback == "labels" else "l1")
        source = (
            TableSource(config, model) if config.table else ImageSource(config, model, chunk_size)
        )
        optimizer = zo.pretrained(config.optimizer) if config.optimizer else None
        identities = _identify(config, model, source)
        workdir = choose_workdir(source, config, folder, overwrite)
        print("\n".join(source.notes))
        has_verdicts = not overwrite and (workdir.is_finished or workdir.chunks.exists())
        may_be_stale = has_verdicts and not identities["model"].is_known
        if may_be_stale and not workdir.conflict():
            warnings.warn(_MAY_BE_STALE, stacklevel=1)
        elif not identities["model"].is_known:
            print("Only --revision can tell this model from a later one behind the same code.")
        arguments = {"predict": model, "optimizer": optimizer, "chunk_size": chunk_size}
        runner = Runner(source, arguments, identities, warned)
        run_in(workdir, runner.run, config, overwrite=overwrite)
    if limits is None:
        return 0
    status, reason = gate.judge(workdir.read_results()["summary"], limits, config, may_be_stale)
    print(reason)
    return status


def _identify(config: ConfigDict, model: Adapter, source: Source) -> dict[str, Identity]:
    """Also gives `config` the fingerprints that a resumed run must match.

    Each is a field of its own, so that a run which was stored without the later ones resumes.
    """
    identities = {"model": Identity.of(config.model, model, config.revision)}
    if source.surrogate not in (None, model):
        identities["surrogate"] = Identity.of(config.surrogate, source.surrogate)
    config.fingerprint_of_files = source.fingerprint()
    config.fingerprint_of_models = fingerprint(*(each.sha256 for each in identities.values()))
    config.fingerprint_of_optimizer = fingerprint(hash_files([Path(config.optimizer or "")]))
    return identities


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
