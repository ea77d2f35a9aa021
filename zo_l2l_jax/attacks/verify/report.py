"""Collects the verdicts into a result, which it has at any time, and warns of what it doubts."""

import collections
import contextlib
import math
import warnings
from collections.abc import Iterator

import numpy as np
from tqdm import tqdm

from zo_l2l_jax.attacks.oracle import Oracle
from zo_l2l_jax.attacks.result import AttackResult
from zo_l2l_jax.attacks.search.problem import Outcome
from zo_l2l_jax.attacks.setup.inputs import Inputs
from zo_l2l_jax.attacks.setup.options import AttackOptions
from zo_l2l_jax.attacks.setup.screening import Sample
from zo_l2l_jax.attacks.verify import evidence
from zo_l2l_jax.attacks.verify.confirmation import Success


class Report:
    """Writes each success into `inputs.batch`, so that an attack holds one copy of the inputs.

    `feedback` is that of the first search, and `labels` are codes, with None for unknown ones.
    """

    def __init__(
        self, inputs: Inputs, oracle: Oracle, options: AttackOptions, feedback: str, labels: list
    ) -> None:
        self._inputs, self._oracle, self._options, count = inputs, oracle, options, len(labels)
        self._first_feedback, self._reader = feedback, oracle.model.reader
        self._labels = np.array([-1 if code is None else code for code in labels])
        self._predictions, self._sorted_odds = np.full(count, -1), np.zeros(count)
        self._status, self._reasons = np.full((2, count), [["unfinished"], [""]], object)
        self._histories = [np.empty((0, 2))] * count
        self._feedback: dict[int, str] = {}
        self._random_by: set[str] = set()
        self._past_gradients = np.zeros(count, bool)  # Where the last search came after those.
        self._bar = tqdm(disable=True)

    @property
    def classes(self) -> np.ndarray:
        """The code of each input's class as it now stands, or -1."""
        return np.where(self._status == "success", self._predictions, self._labels)

    @contextlib.contextmanager
    def collecting(self, progress: bool = False) -> Iterator[None]:
        """Gives any exception that passes through the result so far."""
        count, noun = len(self._status), self._inputs.noun
        initial = int(np.sum(self._status != "unfinished"))
        try:
            with tqdm(total=count, initial=initial, unit=noun, disable=not progress) as self._bar:
                yield
        except BaseException as error:
            vars(error)["attack_result"] = self.result()
            if finished := np.sum(self._status != "unfinished"):
                error.add_note(
                    f"attack had finished {finished} of {count} {noun}s. They are in this "
                    "exception's `attack_result`."
                )
            raise

    def add_sample(self, sample: Sample) -> None:
        i = sample.position
        self._labels[i], self._predictions[i] = sample.label, sample.prediction
        self._sorted_odds[i] = evidence.odds_against_sorted(sample.answer)
        if sample.status != "unfinished":
            self._finish(i, sample.status)

    def add_search(self, outcome: Outcome, feedback: str, is_random: bool) -> None:
        sample = outcome.task.sample
        self._feedback[sample.position] = feedback
        self._past_gradients[sample.position] = evidence.shows_masking(outcome.task)
        self._random_by |= {feedback} if is_random else set()
        odds = evidence.odds_against_sorted(sample.answer, outcome)
        self._sorted_odds[sample.position] = odds if feedback == "scores" else 0

    def add_success(self, i: int, success: Success) -> None:
        self._inputs.batch[i], self._predictions[i], self._histories[i] = success
        self._finish(i, "success")

    def add_failure(self, i: int, reason: str) -> None:
        """With a `reason` to doubt it, a failure is inconclusive."""
        self._reasons[i] = reason
        if reason:  # It explains the failure better than sorted scores would.
            self._sorted_odds[i] = 0
        self._finish(i, "inconclusive" if reason else "failure")

    def reopen(self) -> None:
        """Makes the inputs that were not fooled unfinished again, for a wider radius."""
        is_open = np.isin(self._status, ["failure", "inconclusive"])
        self._status[is_open], self._reasons[is_open] = "unfinished", ""

    def result(self) -> AttackResult:
        inputs, oracle, options = self._inputs, self._oracle, self._options
        status, reasons = self._status.copy(), self._reasons.copy()
        if doubt := self._doubt_of_model():
            reasons[status == "failure"], status[status == "failure"] = doubt, "inconclusive"
        names = np.array if self._reader.vocabulary is None else self._reader.vocabulary.names
        used = set(self._feedback.values()) or {self._first_feedback}
        return AttackResult(
            images=inputs.to_user(inputs.batch),
            status=status.astype(str),
            queries=oracle.queries.copy(),
            distortion=np.array([each[-1, 1] if len(each) else np.inf for each in self._histories]),
            labels=names(self._labels.tolist()),
            predictions=names(self._predictions.tolist()),
            history=tuple(self._histories),
            norm=options.norm_for(self._first_feedback).name,
            epsilon=None if options.radius is None else float(options.radius),
            idle_rows=oracle.idle_rows,
            surrogate_passes=None if options.surrogate is None else oracle.surrogate_passes.copy(),
            feedback=used.pop() if len(used) == 1 else "both",
            changes=inputs.list_changes(inputs.batch) if inputs.list_changes else None,
            reasons=reasons.astype(str),
            gradients_are_masked=bool(self._signs_of_masking()),
            _num_screened=int(np.sum(self._predictions >= 0)),
        )

    def warn(self, result: AttackResult) -> None:
        for message in self._warnings(result, self._inputs.noun):
            warnings.warn(message, stacklevel=4)

    def _warnings(self, result: AttackResult, noun: str) -> Iterator[str]:
        if (wrong := result.misclassified.sum()) > max(1, len(result.status) / 2):
            remedy = "if the model wants another range or layout, set preprocess="
            yield (
                f"{wrong} of {len(result.status)} {noun}s are misclassified from the start. Check "
                f"the labels; {remedy if noun == 'image' else 'and the order of the columns'}."
            )
        if self._reader.may_be_multi_label:
            yield (
                "The model's scores lie in 0..1, but do not add up to 1. If it is a multi-label "
                "model, its largest score is not its decision, and this verdict is false. Return "
                "the score of one label, or its decision."
            )
        if self._options.required_feedback == "scores" and "labels" in self._feedback.values():
            yield (
                "The model's decision is not always its largest score, as under a tuned threshold. "
                "Where that showed, the search went on by labels, with the default optimizer."
            )
        for feedback in sorted(self._random_by):
            doubt = ", or depends on its batch" if feedback == "labels" else ""
            yield (
                f"The model is random{doubt}: it gave one {noun} different {feedback}. Successes "
                "were confirmed by repeated queries, as far as max_queries allowed, and may still "
                "fail now and then. Turn off its noise if that is not part of what you test."
            )
        if signs := self._signs_of_masking():
            yield evidence.MASKED_GRADIENTS.format(signs)
        reasons = collections.Counter(filter(None, result.reasons))
        if (doubt := self._doubt_of_model()) and doubt not in reasons:
            yield f"The verdict may be false: {doubt}"
        for reason, count in reasons.items():
            yield f"The attack failed on {count} {noun}(s), and is inconclusive there: {reason}"

    def _signs_of_masking(self) -> str:
        """What shows that the model's own gradients mislead, or ""."""
        oracle, count = self._oracle, np.sum(self._past_gradients & (self._status == "success"))
        if count:
            return f"queries alone fooled it on {count} {self._inputs.noun}(s) where they did not"
        are_empty = 2 * oracle.empty_gradients > oracle.surrogate_passes.sum()
        return "most are zero or NaN" if are_empty and self._options.has_own_gradients else ""

    def _doubt_of_model(self) -> str:
        """Some models can never change their decision, which only all inputs together show."""
        is_screened = self._predictions >= 0
        if len(set(self._predictions[is_screened])) != 1 or "success" in self._status:
            return ""
        odds = self._sorted_odds[is_screened]
        are_sorted = odds.min() > 0 and odds.sum() > -math.log(evidence.CHANCE_OF_SORTED)
        if self._reader.may_be_regression:
            return evidence.ONE_SIGN
        is_matrix = self._reader.vocabulary is None and not self._reader.has_single_score
        return evidence.SORTED_SCORES if is_matrix and are_sorted else ""

    def _finish(self, i: int, status: str) -> None:
        self._status[i] = status
        self._bar.update()
