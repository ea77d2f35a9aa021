"""Long and parallel runs of `zo.minimize`.

python -m benchmarks.cluster --part=wall_time --split=test --workdir=DIR
"""

import tempfile
from pathlib import Path

from absl import app, flags

from benchmarks.cluster import kills, known, learning, problems, resuming, wall_time
from benchmarks.cluster.solvers import SOLVERS
from zo_l2l_jax.core.files import local_path
from zo_l2l_jax.runtime.program import one_line_errors

PARTS = ["wall_time", "threads", "known", "learning", "kills", "resuming"]


@one_line_errors()
def main(_: list[str]) -> None:
    seeds, workdir = problems.SEEDS[flags.FLAGS.split], local_path(flags.FLAGS.workdir)
    with tempfile.TemporaryDirectory() as folder:
        parts = {
            "wall_time": lambda: wall_time.tables(flags.FLAGS.solver, seeds, workdir),
            "threads": lambda: wall_time.busy_with_threads(seeds[0]),
            "known": lambda: known.table(seeds),
            "learning": lambda: learning.table(flags.FLAGS.split, Path(folder)),
            "kills": lambda: kills.table(seeds[0], Path(folder) / "kills"),
            "resuming": lambda: resuming.table(seeds[0], Path(folder)),
        }
        for part in flags.FLAGS.part:
            print(parts[part](), end="\n\n", flush=True)


if __name__ == "__main__":
    flags.DEFINE_multi_enum("part", PARTS, PARTS, "What to measure.")
    flags.DEFINE_enum("split", "development", list(problems.SEEDS), "The seeds.")
    flags.DEFINE_multi_enum("solver", list(SOLVERS), list(SOLVERS), "Those of wall_time.")
    flags.DEFINE_string("workdir", "runs/cluster", "Keeps each run of wall_time.")
    app.run(main)
