"""`zo-l2l`: the programs, from an installed package."""

import re
import runpy
import sys

_PROGRAMS = {
    "attack": "attack a model of your own (--model), or compare optimizers (--config)",
    "figure": "make one figure of the paper",
    "reproduce": "make all of them",
    "tune": "tune the baselines",
    "train": "meta-train a ZO-LSTM",
    "train_attacker": "meta-train the learned attacker",
    "train_general": "meta-train the general optimizer",
    "train_quadratic": "meta-train the quadratic optimizer",
    "train_valleys": "meta-train its choice among valleys",
    "train_painter": "train the attacker for a given radius",
    "train_walker": "train the attacker by labels",
    "train_victim": "train a classifier to attack",
}
# `attack` is two programs. Without one of these flags it is the one for the user's own model.
_FLAGS_OF_THE_COMPARISON = {"config", "flagfile", "helpxml"}


def main(experiments: str = "zo_l2l_jax.experiments") -> None:
    """Runs the program that the first argument names. `experiments` is their package."""
    name, *arguments = sys.argv[1:] or [""]
    if wants_help := name.lstrip("-") in ("help", "h", "?"):
        name, arguments = "".join(arguments[:1]), ["--help"]
    name = name.replace("-", "_")
    if name not in _PROGRAMS:
        lines = (f"  {program:15} {purpose}" for program, purpose in _PROGRAMS.items())
        print("usage: zo-l2l PROGRAM [--help | flags]", *lines, sep="\n")
        sys.exit(0 if wants_help and not name else "error: Name one of these programs.")
    module, given = f"{experiments}.{name}", {re.split("[=.]", a.lstrip("-"))[0] for a in arguments}
    if name == "attack" and ("model" in given or not given & _FLAGS_OF_THE_COMPARISON):
        module = "zo_l2l_jax.cli.attack"
    sys.argv[1:] = arguments
    runpy.run_module(module, run_name="__main__", alter_sys=True)
