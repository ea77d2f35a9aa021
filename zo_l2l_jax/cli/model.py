"""The models that the flags name, and what tells each from any other."""

import hashlib
import inspect
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from zo_l2l_jax.attacks.setup.gradients import is_the_model
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.models.importing import is_python_name, load_object, source_files
from zo_l2l_jax.models.kinds import KINDS, adapt


class Identity(NamedTuple):
    """A model, as a report names it.

    Attributes:
      revision: the user's name for its version, or the hub's commit, or None.
      sha256: that of each of its files, and of "weights" that are only in memory.
      is_known: False if it could change unseen, as the service behind a function can.
    """

    revision: str | None
    sha256: dict[str, str]
    is_known: bool

    @classmethod
    def of(cls, name: str, model: Adapter, revision: str | None = None) -> "Identity":
        code = source_files(name) if is_python_name(name) else []
        hashes, weights = hash_files([*model.files, *code]), model.hash_weights()
        hashes |= {"weights": weights} if weights else {}
        return cls(revision or model.revision, hashes, bool(revision or model.files or weights))


def load_model(name: str, output: str | None = None) -> Adapter:
    if not is_python_name(name):
        return adapt(name, output)
    loaded = load_object(name)
    if inspect.isclass(loaded) or not _could_be_model(loaded):
        raise InputError(
            f"{name} is no model that takes a batch. Name a function of one argument or a PyTorch "
            "module, such as `model` after the line `model = Net()`."
        )
    return adapt(loaded, output)


def load_surrogate(config: ConfigDict, model: Adapter) -> Adapter | None:
    if config.surrogate is None:
        return None
    if config.epsilon is None:
        raise InputError("--surrogate works within a given radius. Set --norm and --epsilon.")
    is_own = is_the_model(config.surrogate, config.model)
    if not (surrogate := model if is_own else load_model(config.surrogate)).has_gradients:
        raise InputError(
            f"{config.model if is_own else config.surrogate} has no gradients. --surrogate needs a "
            "hub model, or py: and a PyTorch module or a JAX function."
        )
    return surrogate


def hash_files(paths: Iterable[Path]) -> dict[str, str]:
    """Each file's SHA-256, by its name or, if that is taken, by its path."""
    hashes: dict[str, str] = {}
    for path in filter(Path.is_file, paths):
        with path.open("rb") as file:
            name = str(path) if path.name in hashes else path.name
            hashes[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return hashes


def fingerprint(*hashes: dict[str, str]) -> str:
    contents = [list(each.values()) for each in hashes]
    return hashlib.sha256(json.dumps(contents).encode()).hexdigest()[:16]


def _could_be_model(loaded: Any) -> bool:
    if not inspect.isfunction(loaded):
        return any(kind.matches(loaded) for kind in KINDS)
    try:
        inspect.signature(loaded, follow_wrapped=False).bind("batch")
    except TypeError:  # Most likely it is the function that makes the model.
        return False
    return True
