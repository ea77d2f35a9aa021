"""Drives a simulator that is a program of its own, with a folder for each evaluation.

python examples/external_program.py runs/throw

Kill it at any moment and start it again: it goes on from its journal. The program below stands in
for yours. It reads input.json, writes output.json, and crashes on some inputs.
"""

import concurrent.futures
import functools
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import zo_l2l_jax as zo

SIMULATOR = """
import json, math
p = json.load(open("input.json"))
if p["angle"] > 70:
    raise SystemExit("The mesh has collapsed.")
reach = p["speed"] ** 2 * math.sin(math.radians(2 * p["angle"])) / 9.81
json.dump({"energy": p["speed"] ** 2 / 2, "reach": reach}, open("output.json", "w"))
"""
COMMAND = [sys.executable, "-S", "-c", SIMULATOR]
SECONDS = 60  # `subprocess.run` kills the program after so long, which `timeout=` could not do.


def simulate(workdir: Path, inputs: dict[str, float]) -> zo.Outcome:
    """The energy of a throw, which must reach 50 metres."""
    folder = Path(tempfile.mkdtemp(prefix="evaluation-", dir=workdir))
    (folder / "input.json").write_text(json.dumps(inputs))
    with (folder / "log.txt").open("w") as log:
        ended = subprocess.run(COMMAND, cwd=folder, stdout=log, stderr=log, timeout=SECONDS)
    if ended.returncode:  # The message goes into the journal.
        raise RuntimeError(f"{folder.name}: {(folder / 'log.txt').read_text()[-200:].strip()}")
    outputs = json.loads((folder / "output.json").read_text())
    return zo.Outcome(outputs["energy"], constraints=1 - outputs["reach"] / 50)


def main(workdir: Path) -> zo.MinimizeResult:
    # Threads are enough, since each only waits for its program.
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        result = zo.minimize(
            functools.partial(simulate, workdir),
            {"angle": zo.Real(5, 85, start=60), "speed": zo.Real(5, 50)},
            max_evals=80,
            journal=workdir / "journal.jsonl",
            executor=pool,
            asynchronous=True,
            on_error="continue",
        )
    print(f"{result.message} {result.num_nonfinite} of {result.nfev} evaluations have failed.")
    print("The best throw is at {angle:.1f} degrees and {speed:.2f} m/s.".format(**result.x))
    result.plot().savefig(workdir / "run.png")
    return result


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/throw"))
