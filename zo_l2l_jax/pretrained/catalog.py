"""Finding a shipped weights file by its name."""

from collections.abc import Mapping
from pathlib import Path

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import PathLike

OPTIMIZERS = Path(__file__).parent
VICTIMS = OPTIMIZERS / "victims"


def locate(
    name_or_path: PathLike,
    folder: Path,
    aliases: Mapping[str, str] | None = None,
    others: tuple[str, ...] = (),
) -> Path:
    """The shipped file of that name or alias in `folder`, or else the user's file.

    `others` are names that need no file, and are only listed when nothing is found.
    """
    shipped = {path.stem: path for path in sorted(folder.glob("*.safetensors"))}
    shipped |= {alias: shipped[stem] for alias, stem in (aliases or {}).items()}
    if name_or_path in shipped:
        return shipped[str(name_or_path)]
    if not Path(name_or_path).is_file():
        raise InputError(
            f"'{name_or_path}' is neither a weights file nor a shipped name. "
            f"Give a path, or one of: {', '.join(sorted([*shipped, *others]))}."
        )
    return Path(name_or_path)
