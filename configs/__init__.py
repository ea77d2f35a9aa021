"""Configs. Each file has `get_config(variant)`; load one as `--config=name[:variant]`.

The subfolders only sort the files. Every config is a member of this one package, so its name and
its relative imports are the same wherever it lies, even in a user's copy.
"""

from pathlib import Path

__path__ += [str(Path(__file__).parent / folder) for folder in ("figures", "training")]
