"""From "hf:NAME" to a PyTorch module. The heavy libraries are imported once the files are there."""

from typing import TYPE_CHECKING

from zo_l2l_jax.core.errors import InputError

if TYPE_CHECKING:
    from zo_l2l_jax.models.hub.classifier import HubClassifier

_PREFIX = "hf:"


def is_hub_name(value: object) -> bool:
    return isinstance(value, str) and value.startswith(_PREFIX)


def load_hub_model(name: str) -> "HubClassifier":
    """Loads "hf:OWNER/MODEL", "hf:OWNER/MODEL@REVISION" or "hf:FOLDER"."""
    try:
        from zo_l2l_jax.models.hub.files import fetch

        files = fetch(name.removeprefix(_PREFIX))
        if files.are_timms:
            from zo_l2l_jax.models.hub.from_timm import load
        else:
            from zo_l2l_jax.models.hub.from_transformers import load
        return load(files)
    except InputError:
        raise
    except ImportError as error:
        raise InputError(
            f"{name} needs the hub extra ({_first_line(error)}): pip install 'zo-l2l-jax[hub]'. "
            "If that is installed, remove or replace a torchvision that does not match PyTorch."
        ) from error
    except Exception as error:  # The libraries raise many types on a bad config or bad weights.
        raise InputError(
            f"{name} cannot be loaded ({type(error).__name__}: {_first_line(error)}). Give an "
            "image classifier that the installed transformers or timm knows."
        ) from error


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
