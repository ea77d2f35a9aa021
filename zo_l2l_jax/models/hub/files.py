"""Finds or downloads a hub model's configs and safetensors weights, and nothing else."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import huggingface_hub
from huggingface_hub import errors

from zo_l2l_jax.core.errors import InputError

_CONFIG = "config.json"
_WEIGHTS = "model.safetensors"
_SHARD_INDEX = "model.safetensors.index.json"
_PROCESSOR_CONFIGS = ("preprocessor_config.json", "processor_config.json")
_ANSWER_SECONDS = 15


class ModelFiles(NamedTuple):
    """A folder, the content of its config, and the files in it that decide the model's answers."""

    name: str
    folder: Path
    config: dict[str, Any]
    paths: list[Path]

    @property
    def are_timms(self) -> bool:
        return "architecture" in self.config


def fetch(name: str) -> ModelFiles:
    """Takes `name` for a folder if there is one, and else for a repository on the hub."""
    folder = Path(name).expanduser()
    if name and folder.is_dir():
        return _collect(name, folder, lambda file: (folder / file).is_file())

    repository, _, revision = name.partition("@")
    online = _is_reachable(repository, revision or None)

    def download(file: str, revision: str | None) -> str:
        return huggingface_hub.hf_hub_download(
            repository, file, revision=revision, local_files_only=not online
        )

    folder = Path(download(_CONFIG, revision or None)).parent

    def obtain(file: str) -> bool:
        try:
            download(file, folder.name)  # The folder is named after the config's commit.
        except (errors.EntryNotFoundError, errors.HfHubHTTPError) as error:
            if online and not _is_refusal(error):
                raise InputError(f"The download of {name}'s {file} failed. Try again.") from error
            return False
        return True

    return _collect(name, folder, obtain)


def _is_reachable(repository: str, revision: str | None) -> bool:
    """Asks once, briefly: a download would retry for minutes. False if only the cache has it."""
    try:
        url = huggingface_hub.hf_hub_url(repository, _CONFIG, revision=revision)
        huggingface_hub.get_hf_file_metadata(url, timeout=_ANSWER_SECONDS)
        return True
    except errors.HFValidationError:
        raise InputError(
            f"'{repository}' is neither a folder nor a name like microsoft/resnet-50."
        ) from None
    except Exception as error:  # The network's errors differ between the client's versions.
        cached = huggingface_hub.try_to_load_from_cache(repository, _CONFIG, revision=revision)
        if isinstance(cached, str):
            return False
        if _is_refusal(error):
            raise InputError(
                f"There is no folder {repository}, and the hub gives no model of that name. Check "
                "the spelling; for a private or gated model, run `hf auth login`."
            ) from error
        raise InputError(
            f"There is no folder {repository}, and the hub cannot be reached "
            f"({type(error).__name__}). Check the connection, or give hf: and a local folder."
        ) from error


def _is_refusal(error: Exception) -> bool:
    return getattr(getattr(error, "response", None), "status_code", None) in (401, 403, 404)


def _collect(name: str, folder: Path, obtain: Callable[[str], bool]) -> ModelFiles:
    """`obtain` puts a file into the folder, and says whether there is one."""
    if not obtain(_CONFIG):
        raise InputError(f"{name} has no {_CONFIG}. Give the folder that the model was saved to.")
    config = json.loads((folder / _CONFIG).read_bytes())
    files = ModelFiles(name, folder, config, [folder / _CONFIG])
    if not files.are_timms:
        processor = next(filter(obtain, _PROCESSOR_CONFIGS), None)
        if processor is None:
            raise InputError(
                f"{name} has no {_PROCESSOR_CONFIGS[0]}, which gives the size and normalisation of "
                "its pictures. Give an image classifier, saved with its image processor."
            )
        files.paths.append(folder / processor)

    weights = [_WEIGHTS]
    if not obtain(_WEIGHTS) and not files.are_timms and obtain(_SHARD_INDEX):
        index = json.loads((folder / _SHARD_INDEX).read_bytes())
        weights = sorted(set(index["weight_map"].values()))
    for file in weights:
        if not (file.endswith(".safetensors") and Path(file).name == file and obtain(file)):
            raise InputError(
                f"{name} has no weights in {_WEIGHTS}. Other formats can run code when they are "
                "read, so save the model as safetensors."
            )
    files.paths.extend(folder / file for file in weights)
    return files
