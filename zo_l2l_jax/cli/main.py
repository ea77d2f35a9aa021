"""`zo-l2l`: the programs, from an installed package."""

import runpy
import sys

_PROGRAMS = {
    "attack": "compare optimizers (--config), or attack a hub model or an ONNX file (--model)",
    "figure": "make one figure of the paper",
    "reproduce": "make all of them",
    "tune": "tune the baselines",
    "train": "meta-train a ZO-LSTM",
    "train_attacker": "meta-train the learned attacker",
    "train_general": "meta-train the general optimizer",
    "train_quadratic": "meta-train the quadratic optimizer",
    "train_painter": "train the attacker for a given radius",
    "train_walker": "train the attacker by labels",
    "train_victim": "train a classifier to attack",
}


def main(experiments: str = "zo_l2l_jax.experiments") -> None:
    """Runs the program that the first argument names. `experiments` is their package."""
    name = sys.argv[1].replace("-", "_") if len(sys.argv) > 1 else ""
    if name not in _PROGRAMS:
        lines = (f"  {program:15} {purpose}" for program, purpose in _PROGRAMS.items())
        print("usage: zo-l2l PROGRAM [--help | flags]", *lines, sep="\n")
        sys.exit(0 if name in ("__help", "_h") else "error: Name one of these programs.")
    del sys.argv[1]
    module = f"{experiments}.{name}"
    if name == "attack" and any(argument.split("=")[0] == "--model" for argument in sys.argv):
        module = "zo_l2l_jax.cli.attack"
    runpy.run_module(module, run_name="__main__", alter_sys=True)
