"""Finds the scores and the decision among a model's outputs. Others would give false verdicts."""

import dataclasses
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.pytorch import to_numpy

# In order of preference.
_SCORES = (r"logits?", r"log_?probs?|probabilit(y|ies)|prob[as]?|softmax", r"scores|predictions")
_NOT_SCORES = (
    r"feature|embed|hidden|(?<![a-z])(feats?|emb|pool(ed|er)|latents?|aux|attn|loss)(?![a-z])"
)
# In order of preference. The last is for outputs that have a position rather than a name.
_DECISION = (
    r"(output_|predicted_)?labels?",
    r"(predicted_|pred_)?class(es|_id|_ids|_name|_index)?|pred(s|icted|ictions?)?|decisions?|y_pred",
    r"(output|identity|y)?_?\d*",
)


class Decided(NamedTuple):
    """The answer of a model that states its decisions. `scores` is None if it gives no more."""

    scores: Any
    decisions: Any


def scores_of(answer: Any) -> Any:
    return answer.scores if isinstance(answer, Decided) else answer


class Output(NamedTuple):
    """The form of one output: its axes after the batch's, with None for an unknown size."""

    axes: tuple[int | None, ...]
    is_float: bool
    has_batch_axis: bool = True

    def __str__(self) -> str:
        return f"({', '.join(['n', *(str(size or '?') for size in self.axes)])})"

    @property
    def may_be_scores(self) -> bool:
        return self.is_float and sum(size not in (1, None) for size in self.axes) <= 1


class OutputChoice:
    """Chooses once, and then takes the same output from every answer.

    Attributes:
      name: the chosen output, or None while there has been no choice to make.
      decision: the output that holds the model's own decision, if there is one.
      names: all outputs at the time of the choice.
      is_first: whether no earlier output could be taken for scores.
      rivals: the other likely outputs after a guess, until an answer has been checked.
    """

    def __init__(self, wanted: str | int | None, *, may_guess: bool = False) -> None:
        """With `may_guess`, the first of several likely outputs is taken, with a warning."""
        self._wanted, self._may_guess = wanted, may_guess
        self.name: str | None = None
        self.decision: str | None = None
        self.names: list[str] = []
        self.rivals: list[str] = []
        self.is_first = True

    def pick(self, answer: Any, num_rows: int) -> Any:
        """The scores, or a `Decided`, from an array, tuple, list, dict or dataclass."""
        is_open = self.name is None and self._wanted is None
        if is_open and isinstance(answer, tuple) and hasattr(answer, "indices"):
            return answer  # The scores of torch.topk mean nothing without their classes.
        outputs = {} if is_open and _are_rows(answer, num_rows) else _flatten(answer)
        if not outputs and is_open:
            return answer
        if isinstance(answer, Mapping):
            outputs |= _listed_decisions(answer, num_rows)
        if self.name is None:
            if is_open and len(outputs) == 1:
                return next(iter(outputs.values()))
            outputs = outputs or {"0": answer}
            self.choose({name: _form(value, num_rows) for name, value in outputs.items()})
        outputs = outputs or {"0": answer}
        if self.rivals:
            self._check_guess(outputs, num_rows)
        if missing := {self.name, self.decision or self.name} - set(outputs):
            raise InputError(f"The model's answers changed: they no longer hold {missing.pop()!r}.")
        scores = outputs[str(self.name)]
        return scores if self.decision is None else Decided(scores, outputs[self.decision])

    def choose(self, outputs: dict[str, Output]) -> str:
        self.names = list(outputs)
        self._listing = ", ".join(f"{name!r} {each}" for name, each in outputs.items())
        decision = _find_decision(outputs)
        others = {name: each for name, each in outputs.items() if name != decision}
        heads = [name for name, each in others.items() if each.may_be_scores]
        if self._wanted is None:
            self.name = self._find(others if heads else outputs)
        else:
            self.name = self._look_up()
        # A user who picks one of several heads may mean another than the one that decides.
        if self.name in heads and (self._wanted is None or len(heads) == 1):
            self.decision = decision
        earlier = self.names[: self.names.index(self.name)]
        self.is_first = not any(outputs[name].is_float and outputs[name].axes for name in earlier)
        return self.name

    def _look_up(self) -> str:
        wanted = str(self._wanted)
        if wanted in self.names:
            return wanted
        if re.fullmatch(r"-?\d+", wanted) and -len(self.names) <= int(wanted) < len(self.names):
            return self.names[int(wanted)]
        raise InputError(
            f"The model has no output {self._wanted!r}. Set output= to one of {self._listing}."
        )

    def _find(self, outputs: dict[str, Output]) -> str:
        likely = [name for name, each in outputs.items() if each.may_be_scores]
        if len(outputs) == 1:
            return next(iter(outputs))
        unsuspected = [name for name in likely if not re.search(_NOT_SCORES, name.lower())]
        for pattern in _SCORES:
            named = [n for n in unsuspected if re.fullmatch(rf"(.*\.)?({pattern})(:0)?", n.lower())]
            if len(named) == 1:
                return named[0]
        likely = unsuspected or likely
        # One number an image may be a confidence or a loss, so rows of scores go first.
        likely.sort(key=lambda name: not outputs[name].axes)
        if len(likely) == 1:
            return likely[0]
        if not (likely and self._may_guess):
            raise self._refusal()
        self.rivals = likely[1:]
        return likely[0]

    def _check_guess(self, outputs: dict[str, Any], num_rows: int) -> None:
        own, *rivals = (
            to_numpy(outputs[str(name)]).astype(float).reshape(num_rows, -1)
            for name in (self.name, *self.rivals)
        )
        if _are_activations(own) and any(
            rival.size < own.size and (rival.size == num_rows or not _are_activations(rival))
            for rival in rivals
        ):
            raise self._refusal()
        self.rivals = []
        warnings.warn(
            f"The model has the outputs {self._listing}, and {self.name!r} is attacked. If that "
            "is not its class scores, the verdict is false. Set output= to say which is.",
            stacklevel=2,
        )

    def _refusal(self) -> InputError:
        return InputError(
            f"The model returns a tuple, dict or graph of outputs: {self._listing}. Set output= to "
            "the one that holds its class scores."
        )


def _find_decision(outputs: dict[str, Output]) -> str | None:
    """One integer, boolean or string a row. What is called the label may also be floats or tags."""
    for pattern in _DECISION:
        is_label = pattern == _DECISION[0]
        named = [
            name
            for name, each in outputs.items()
            if re.fullmatch(rf"(.*\.)?({pattern})(:0)?", name.lower()) and each.has_batch_axis
            if (is_label or not each.is_float)
            if set(each.axes) <= {1, None} or (is_label and not each.is_float)
        ]
        if len(named) == 1:
            return named[0]
    return None


def _listed_decisions(answer: Mapping[Any, Any], num_rows: int) -> dict[str, np.ndarray]:
    """Those in plain lists, as JSON gives them."""
    return {
        key: np.array(value)
        for key, value in answer.items()
        if isinstance(value, list) and len(value) == num_rows and isinstance(value[0], int | str)
        if re.fullmatch("|".join(_DECISION[:2]), str(key).lower())
    }


def _are_activations(values: np.ndarray) -> bool:
    """Never negative, as after a ReLU, and yet no distribution."""
    return bool(np.all(values >= 0) and np.all(abs(values.sum(axis=1) - 1) > 0.02))


def _are_rows(answer: Any, num_rows: int) -> bool:
    """Whether a list or tuple has an entry for each image, rather than for each output."""
    if type(answer) not in (list, tuple) or len(answer) != num_rows:
        return False
    if any(_flatten(entry) for entry in answer):
        return False
    shapes = {tuple(getattr(entry, "shape", ())) for entry in answer}
    return len(shapes) == 1 and sum(size != 1 for size in shapes.pop()) <= 1


def _flatten(answer: Any, prefix: str = "") -> dict[str, Any]:
    """The arrays inside a container, by their dotted names; nothing for an array itself."""
    if hasattr(answer, "shape"):
        return {}
    if hasattr(answer, "_asdict"):
        answer = answer._asdict()
    elif isinstance(answer, list | tuple):
        answer = dict(enumerate(answer))
    elif not isinstance(answer, Mapping):
        fields = dataclasses.fields(answer) if dataclasses.is_dataclass(answer) else ()
        names = [field.name for field in fields] or ["logits"]
        answer = {name: getattr(answer, name, None) for name in names}
    outputs = {}
    for key, value in answer.items():
        if getattr(value, "shape", None) is not None and not isinstance(value, np.generic):
            outputs[f"{prefix}{key}"] = value
        elif isinstance(key, str) and _is_table(value):
            outputs[f"{prefix}{key}"] = np.array(value)
        elif not isinstance(value, float | int | str | None):
            outputs |= _flatten(value, f"{prefix}{key}.")
    return outputs


def _is_table(value: Any) -> bool:
    """Whether it is rows of numbers in plain lists, as JSON gives them."""
    return (
        isinstance(value, list)
        and all(isinstance(row, list) and row and isinstance(row[0], float | int) for row in value)
        and len({len(row) for row in value}) == 1
    )


def _form(value: Any, num_rows: int) -> Output:
    shape = tuple(getattr(value, "shape", ()))
    is_float = "float" in str(getattr(value, "dtype", "float"))
    if shape[:1] == (num_rows,):
        return Output(shape[1:], is_float)
    # The batch axis was squeezed away, or there never was one.
    return Output(shape, is_float and num_rows == 1 and len(shape) == 1, has_batch_axis=False)
