"""The flags of `zo-l2l attack --model`."""

import fractions
import re
from typing import Any

from absl import flags
from ml_collections import ConfigDict

from zo_l2l_jax.attacks.setup.options import KINDS_OF_FEEDBACK
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.norms import NORMS
from zo_l2l_jax.models.single_score import MEANINGS

_FOR_IMAGES = ("classes", "size", "pixel_max", "mean", "std", "layout", "bounds", "surrogate")
_FOR_TABLES = ("fixed", "rules", "ignore", "categorical", "decimal")
# The library's messages name its arguments; here the remedy is a flag.
_FLAGS_FOR_ARGUMENTS = {
    "preprocess=": "--pixel_max, --mean, --std or --layout",
    "bounds=(low, high), as numbers or one per channel or column": "--bounds=low,high",
    "bounds=(low, high)": "--bounds=low,high",
    ", or give starts= that it puts in other classes": "",
    "Give starts= of that class": "Add inputs of that class",
    "Set bounds= to a larger table, such as the training data, or to {column: (low, high)}": (
        "Give more rows, since they show each column's range"
    ),
    "or the column as floats": "or write the column's numbers with decimals",
    "labels= or targets=": "--labels or --target",
    "single_score='logit'": "--single_score=logit",
}
_SAME_NAMES = re.compile(
    r"(?<= )(batch_size|epsilon|feedback|optimizer|output|single_score|surrogate)="
    r"|(?<![-\w])(epsilon|max_queries)(?= is |[.,](?: |$))"
)


def define_flags(values: flags.FlagValues) -> list[str]:
    """Defines the flags that decide the result, and returns their names."""
    text, texts, choice = flags.DEFINE_string, flags.DEFINE_list, flags.DEFINE_enum
    integer, number = flags.DEFINE_integer, flags.DEFINE_float
    into: dict[str, Any] = {"flag_values": values}
    holders = [
        text("model", None, "An ONNX file, hf:NAME or py:MODULE:NAME.", required=True, **into),
        text("revision", None, "Your name for the model's version, such as a service's.", **into),
        text("images", None, "A folder of pictures, or an .npz file.", **into),
        text("table", None, "A CSV file of rows, in place of --images.", **into),
        texts("fixed", None, "The table's columns that must not change.", **into),
        text("rules", None, "A TOML file that says how the table's columns may change.", **into),
        texts("ignore", None, "The table's columns that the model does not take.", **into),
        texts("categorical", None, "The table's columns whose numbers are codes.", **into),
        choice("decimal", None, [".", ","], "The table's decimal mark, if in doubt.", **into),
        choice("feedback", None, KINDS_OF_FEEDBACK, "The answers that the search uses.", **into),
        text(
            "labels",
            None,
            "A CSV file, a column of --table, or 'model' for the model's own predictions. By "
            "default the subfolders' names or the .npz's labels, if there are any.",
            **into,
        ),
        text("classes", None, "A file of the class names, one a line.", **into),
        text("output", None, "The model's output that holds its scores.", **into),
        choice("single_score", None, MEANINGS, "What the model's only score is.", **into),
        text("size", None, "Resize the images to HEIGHTxWIDTH.", **into),
        number("pixel_max", None, "The model's value for white: 1, or 255 if uint8.", **into),
        texts("mean", None, "Subtracted from pixels: one number, or one a channel.", **into),
        texts("std", None, "Divides pixels after --mean: one number, or one a channel.", **into),
        choice("layout", None, ["NCHW", "NHWC"], "The model's, if its file omits it.", **into),
        integer("batch_size", None, "The model's only batch size, if its file omits it.", **into),
        texts("bounds", None, "low,high of an .npz's arrays, to pass them on unchanged.", **into),
        integer("max_queries", 4200, "For each input and radius.", lower_bound=1, **into),
        choice("norm", None, list(NORMS), "By default l1, or l2 for a search by labels.", **into),
        text(
            "epsilon", None, "Radii, such as 2/255,4/255. By default the least is sought.", **into
        ),
        text("surrogate", None, "self, or another model, whose gradients propose queries.", **into),
        integer("target", None, "The class to reach. By default any.", lower_bound=0, **into),
        number("stop_at", None, "End a search at this distortion.", lower_bound=0, **into),
        text("optimizer", None, "Another shipped optimizer's name, or a weights file.", **into),
        integer("seed", 0, "The seed of the random queries.", **into),
    ]
    return [holder.name for holder in holders]


def check(config: ConfigDict) -> None:
    """Refuses flags that do not go together."""
    if config.epsilon is not None and config.norm is None:
        raise InputError("--epsilon needs the norm that it is in, such as --norm=linf.")
    if bool(config.images) == bool(config.table):
        raise InputError("Give either --images, a folder or an .npz file, or --table, a CSV file.")
    other, names = ("images", _FOR_IMAGES) if config.table else ("table", _FOR_TABLES)
    if given := [name for name in names if config[name]]:
        raise InputError(f"--{given[0]} is for --{other}. Leave it out.")


def with_numbers(config: ConfigDict) -> ConfigDict:
    """Reads the numbers that the flags hold as text."""
    fields = config.to_dict()
    for name in ("mean", "std", "bounds"):
        try:
            fields[name] = fields[name] and tuple(float(text) for text in fields[name])
        except ValueError:
            raise InputError(f"--{name} must be numbers with commas between them.") from None
    if config.epsilon is not None:
        radii = tuple(map(_read_epsilon, config.epsilon.split(",")))
        if len(set(radii)) < len(radii):
            raise InputError(f"--epsilon is '{config.epsilon}'. Give each radius only once.")
        fields["epsilon"] = radii if len(radii) > 1 else radii[0]
    return ConfigDict(fields)


def typed_radii(config: ConfigDict) -> tuple[float, ...]:
    """Those of --epsilon, in its order. One alone is stored as a number, as it always was."""
    return (config.epsilon,) if isinstance(config.epsilon, float) else config.epsilon or ()


def naming_flags(message: str) -> str:
    for argument, flag in _FLAGS_FOR_ARGUMENTS.items():
        message = message.replace(argument, flag)
    return _SAME_NAMES.sub(lambda match: f"--{match[1] or match[2]}", message)


def norm_in_words(norm: str) -> str:
    return norm.upper().replace("INF", "-infinity")


def size_in_words(size: float, config: ConfigDict) -> str:
    """The largest change to a pixel is known in levels of 255, unless radii like 0.4 were given."""
    if {float(f"{radius:.3g}") == radius for radius in typed_radii(config)} == {True}:
        return f"{size:.3g}"
    levels = fractions.Fraction(255 * size).limit_denominator(1000)
    is_level = config.images and config.norm == "linf" and levels and levels.denominator == 1
    return f"{levels}/255" if is_level else f"{size:.3g}"


def _read_epsilon(text: str) -> float:
    numerator, slash, denominator = text.partition("/")
    try:
        epsilon = float(numerator) / float(denominator if slash else 1)
    except (ValueError, ZeroDivisionError):
        epsilon = 0.0
    if not 0 < epsilon < float("inf"):
        raise InputError(f"--epsilon is '{text}'. Give a number above 0, such as 4/255 or 0.5.")
    return epsilon
