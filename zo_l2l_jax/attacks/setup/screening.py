"""Each input's true class, its target, and the model's decision before the attack."""

from typing import NamedTuple

import numpy as np

from zo_l2l_jax.attacks.oracle import Oracle
from zo_l2l_jax.attacks.setup.inputs import Inputs
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.inputs.classes import as_class_indices, check_class_exists
from zo_l2l_jax.models.model import Model


class Sample(NamedTuple):
    """One input, with the model's answer for it. The classes are codes."""

    position: int
    image: np.ndarray
    answer: np.ndarray
    prediction: int
    label: int
    target: int | None

    @property
    def aim(self) -> int:
        """The class to leave or, in a targeted attack, to reach."""
        return self.label if self.target is None else self.target

    @property
    def status(self) -> str:
        if self.prediction != self.label:
            return "misclassified"
        return "is_target" if self.target == self.label else "unfinished"


def screen(
    inputs: Inputs,
    oracle: Oracle,
    position: int,
    answer: np.ndarray | None,
    label: int | None,
    target: int | None,
) -> Sample:
    """Asks the model about one input, unless its `answer` is known. It decides a missing label."""
    image, answer_format = inputs.batch[position], oracle.model.reader.format
    answer = oracle.ask(position, image[None])[0] if answer is None else answer
    if (prediction := answer_format.decision(answer)) < 0:
        raise InputError(
            f"The model returned NaN for {inputs.noun} {position} of those given. If it wants "
            "another range, set preprocess=."
        )
    sample = Sample(
        position, image, answer, prediction, prediction if label is None else label, target
    )
    for name, code in (("labels", sample.label), ("targets", sample.aim)):
        check_class_exists(answer_format.column(answer, code), len(answer), name)
    return sample


def class_codes(classes: np.ndarray | None, name: str, inputs: Inputs, model: Model) -> list:
    """A code, or None, for each input, from the `labels` or `targets` that the user gave."""
    count, vocabulary = len(inputs.batch), model.reader.vocabulary
    if classes is None:
        return [None] * count
    classes = np.full(count, classes) if name == "targets" and not classes.ndim else classes
    classes = np.atleast_1d(classes)
    if vocabulary is None or classes.shape not in ((count,), (count, 1)):
        classes = as_class_indices(classes, count, name, inputs.noun)
    if vocabulary is None:
        return classes.tolist()
    known, are_text = list(model.adapter.classes), model.reader.has_text_classes
    for each in dict.fromkeys(classes.ravel().tolist()):
        if isinstance(each, str) != are_text or (known and each not in known):
            listing = ", ".join(map(repr, known[:10])) or ("text" if are_text else "numbers")
            raise InputError(
                f"{name} holds {each!r}, but the model's classes are {listing}. Give them as it "
                "does."
            )
    return [vocabulary.code(each) for each in classes.ravel()]
