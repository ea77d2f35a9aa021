"""The flags of `zo-l2l attack --model`."""

import fractions
import re
from typing import Any

from absl import flags
from ml_collections import ConfigDict

from zo_l2l_jax.attacks.searches import KINDS_OF_FEEDBACK
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.norms import NORMS
from zo_l2l_jax.models.single_score import MEANINGS

# The library's messages name its arguments; here the remedy is a flag.
_FLAGS_FOR_ARGUMENTS = {
    "preprocess=": "--pixel_max, --mean, --std or --layout",
    "bounds=(low, high), as numbers or one per channel": "--bounds=low,high",
    "bounds=(low, high)": "--bounds=low,high",
    ", or give starts= that it puts in other classes": "",
    "Give starts= of that class": "Add inputs of that class",
    "Set bounds= to a larger table, such as the training data, or to {column: (low, high)}": (
        "Give more rows, since they show each column's range"
    ),
    "single_score='logit'": "--single_score=logit",
}
_SAME_NAMES = re.compile(
    r"(?<= )(batch_size|epsilon|feedback|optimizer|output|single_score|surrogate)="
    r"|(?<![-\w])(epsilon|max_queries)(?= is |\.$)"
)


def define_flags(values: flags.FlagValues) -> list[str]:
    """Defines the flags that decide the result, and returns their names."""
    into: dict[str, Any] = {"flag_values": values}
    holders = [
        flags.DEFINE_string(
            "model",
            None,
            "An ONNX file, or hf: and a hub model's name or folder.",
            required=True,
            **into,
        ),
        flags.DEFINE_string("images", None, "A folder or an .npz file.", **into),
        flags.DEFINE_string("table", None, "A CSV file of rows, in place of --images.", **into),
        flags.DEFINE_list("fixed", None, "The table's columns that must not change.", **into),
        flags.DEFINE_list("ignore", None, "Its columns that the model does not take.", **into),
        flags.DEFINE_enum("decimal", None, [".", ","], "Its decimal mark, if in doubt.", **into),
        flags.DEFINE_enum("feedback", None, KINDS_OF_FEEDBACK, "What the search uses.", **into),
        flags.DEFINE_string(
            "labels",
            None,
            "A CSV file, a column of --table, or 'model' for the model's own predictions. By "
            "default the subfolders' names or the .npz's labels, if there are any.",
            **into,
        ),
        flags.DEFINE_string("classes", None, "A file of the class names, one a line.", **into),
        flags.DEFINE_string("output", None, "The model's output that holds its scores.", **into),
        flags.DEFINE_enum("single_score", None, MEANINGS, "What a lone score is.", **into),
        flags.DEFINE_string("size", None, "Resize the images to HEIGHTxWIDTH.", **into),
        flags.DEFINE_float("pixel_max", None, "White, for the model: 1, or 255 if uint8.", **into),
        flags.DEFINE_list("mean", None, "Subtracted next: one number, or one a channel.", **into),
        flags.DEFINE_list("std", None, "Divided by last: one number, or one a channel.", **into),
        flags.DEFINE_enum("layout", None, ["NCHW", "NHWC"], "If the file does not say.", **into),
        flags.DEFINE_integer("batch_size", None, "A fixed size that the file omits.", **into),
        flags.DEFINE_list("bounds", None, "low,high of arrays to be passed on unchanged.", **into),
        flags.DEFINE_integer("max_queries", 4200, "For each image.", lower_bound=1, **into),
        flags.DEFINE_enum("norm", "l1", list(NORMS), "By labels the default is l2.", **into),
        flags.DEFINE_string(
            "epsilon",
            None,
            "The most distortion allowed, such as 4/255 or 0.5. By default the least is sought.",
            **into,
        ),
        flags.DEFINE_string(
            "surrogate", None, "hf: and a model whose gradients propose the queries.", **into
        ),
        flags.DEFINE_integer("target", None, "The class to reach.", lower_bound=0, **into),
        flags.DEFINE_float("stop_at", None, "Stop at this distortion.", lower_bound=0, **into),
        flags.DEFINE_string("optimizer", None, "Another shipped name, or a weights file.", **into),
        flags.DEFINE_integer("seed", 0, "The seed of the random queries.", **into),
    ]
    return [holder.name for holder in holders]


def with_numbers(config: ConfigDict) -> ConfigDict:
    """Reads the numbers that the flags hold as text."""
    fields = config.to_dict()
    for name in ("mean", "std", "bounds"):
        try:
            fields[name] = fields[name] and tuple(float(text) for text in fields[name])
        except ValueError:
            raise InputError(f"--{name} must be numbers with commas between them.") from None
    if config.epsilon is not None:
        fields["epsilon"] = _read_epsilon(config.epsilon)
    return ConfigDict(fields)


def naming_flags(message: str) -> str:
    for argument, flag in _FLAGS_FOR_ARGUMENTS.items():
        message = message.replace(argument, flag)
    return _SAME_NAMES.sub(lambda match: f"--{match[1] or match[2]}", message)


def threat_in_words(config: ConfigDict) -> str:
    """Such as "L-infinity 4/255"; only the norm's name if there is no epsilon."""
    name = norm_in_words(config.norm)
    return (
        name if config.epsilon is None else f"{name} {size_in_words(config.epsilon, config.norm)}"
    )


def norm_in_words(norm: str) -> str:
    return norm.upper().replace("INF", "-infinity")


def size_in_words(size: float, norm: str) -> str:
    """The largest change to a pixel is known in levels of 255."""
    levels = fractions.Fraction(255 * size).limit_denominator(1000)
    return (
        f"{levels}/255" if norm == "linf" and levels and levels.denominator == 1 else f"{size:.3g}"
    )


def _read_epsilon(text: str) -> float:
    numerator, slash, denominator = text.partition("/")
    try:
        epsilon = float(numerator) / float(denominator if slash else 1)
    except (ValueError, ZeroDivisionError):
        epsilon = 0.0
    if not 0 < epsilon < float("inf"):
        raise InputError(f"--epsilon is '{text}'. Give a number above 0, such as 4/255 or 0.5.")
    return epsilon
