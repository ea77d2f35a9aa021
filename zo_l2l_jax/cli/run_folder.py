"""Where a run's files go, and whether a folder holds this run or another."""

import hashlib
import json
import re
from pathlib import Path

from ml_collections import ConfigDict
from tqdm import tqdm

from zo_l2l_jax.cli.inputs import Inputs
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.runtime.workdir import Workdir, default_workdir

ADVERSARIAL, TABLE, PLOT, PAGE = "adversarial", "images.csv", "success.png", "report.html"
_PROGRAM = "attack_model"
# A run of release 0.1.0 does not list these, and would otherwise be resumed with any value.
_LATER_FLAGS = ("epsilon", "output", "single_score", "surrogate", "feedback")


def fingerprint(
    config: ConfigDict, model: Adapter, surrogate: Adapter | None, inputs: Inputs
) -> str:
    """Tells a rerun from a run on changed files. It also finds a damaged image early."""
    labels = None if inputs.labels is None else inputs.labels.tolist()
    digest = hashlib.sha256(json.dumps([inputs.names, labels]).encode())
    for path in (
        *model.files,
        *(surrogate.files if surrogate else ()),
        Path(config.optimizer or ""),
    ):
        if path.is_file():
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    for position in tqdm(range(len(inputs.names)), "Reading", delay=2, leave=False, disable=None):
        digest.update(inputs.read(position).tobytes())
    later = {name: config[name] for name in _LATER_FLAGS if config[name] is not None}
    if later or not model.choice.is_first:  # That release attacked the first output.
        digest.update(json.dumps([later, model.choice.name]).encode())
    return digest.hexdigest()[:16]


def choose(config: ConfigDict, folder: str | None, overwrite: bool) -> Workdir:
    """The named folder or a free one, unless writing there would spoil the user's files."""
    if folder:
        workdir = Workdir(Path(folder), _PROGRAM, config)
    else:
        workdir = default_workdir(_PROGRAM, re.sub(r"\W+", "-", Path(config.model).stem), config)
    images, outputs = Path(config.images).resolve(), (workdir.path / ADVERSARIAL).resolve()
    if outputs.is_relative_to(images) or images.is_relative_to(outputs):
        raise InputError(f"The output would mix with {config.images}. Set --workdir elsewhere.")
    if not overwrite and not (workdir.path / "run.json").exists():
        for name in (ADVERSARIAL, TABLE, PLOT, PAGE):
            if (workdir.path / name).exists():
                raise InputError(
                    f"{workdir.path / name} exists. Choose another --workdir, or pass --overwrite."
                )
    return workdir
