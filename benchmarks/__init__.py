"""Speed and quality beside peers. Each program runs as `python -m benchmarks.NAME`."""

from pathlib import Path

# A command names the program alone, not its subfolder.
__path__ += [str(Path(__file__).parent / folder) for folder in ("attack", "minimize", "speed")]
