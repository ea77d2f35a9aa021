"""Finding a shipped weights file by its name."""

from pathlib import Path

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import PathLike

OPTIMIZERS = Path(__file__).parent
VICTIMS = OPTIMIZERS / "victims"


def locate(name_or_path: PathLike, folder: Path) -> Path:
    """The shipped file of that name in `folder`, or else the user's file."""
    shipped = {path.stem: path for path in sorted(folder.glob("*.safetensors"))}
    if name_or_path in shipped:
        return shipped[str(name_or_path)]
    if not Path(name_or_path).is_file():
        raise InputError(
            f"'{name_or_path}' is neither a weights file nor a shipped name. "
            f"Give a path, or one of: {', '.join(shipped)}."
        )
    return Path(name_or_path)
