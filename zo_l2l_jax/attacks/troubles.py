"""Warnings for verdicts that should not be taken at face value."""

import collections
import math
import warnings

from zo_l2l_jax.attacks.case import Case

TOO_FEW_QUERIES = "one step and its checks take {} queries. Raise max_queries."
FLAT_SCORES = (
    "the model's scores hardly ever changed. They may be rounded or saturated: return float32 "
    "logits."
)
NEVER_CHANGED = (
    "the model never changed its answer. Check that it gets the range it expects, or give starts= "
    "that it puts in other classes."
)
NEVER_THE_TARGET = "the model never answered with the target class. Give starts= of that class."
NOT_WHEN_ALONE = (
    "what was adversarial in a batch was not when asked alone. Turn off the model's dropout, "
    "batch statistics and other noise."
)
NOT_AGAIN = "what fooled the model once did not fool it every time."
_NO_COINCIDENCE = math.log(1e4)


def warn_of_trouble(cases: list[Case]) -> None:
    messages = []
    wrong = sum(case.status == "misclassified" for case in cases)
    if wrong > max(1, len(cases) / 2):
        messages.append(
            f"{wrong} of {len(cases)} images are misclassified from the start. Check the labels; "
            "if the model wants another range or layout, set preprocess=."
        )
    evidence = [case.sorted_evidence for case in cases]
    if min(evidence) > 0 and sum(evidence) > _NO_COINCIDENCE and _all_alike(cases):
        messages.append(
            "The model's scores always came sorted. If they are its top-k scores, their position "
            "is no class, and this verdict is false. Return each row as {class: score}, or as "
            "(class, score) pairs."
        )
    for feedback in sorted({str(case.feedback) for case in cases if case.noise}):
        doubt = ", or depends on its batch" if feedback == "labels" else ""
        messages.append(
            f"The model is random{doubt}: it gave one image different {feedback}. Successes were "
            "confirmed by repeated queries, as far as max_queries allowed, and may still fail now "
            "and then. Turn off its dropout and other noise if they are not part of what you test."
        )
    for trouble, count in collections.Counter(c.trouble for c in cases if c.trouble).items():
        messages.append(f"The attack failed on {count} image(s): {trouble}")
    for message in messages:
        warnings.warn(message, stacklevel=4)


def _all_alike(cases: list[Case]) -> bool:
    predictions = {case.prediction for case in cases}
    return len(predictions) == 1 and not any(case.status == "success" for case in cases)
