"""One call of `attack`: meets the model, and takes each image's case through its searches."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np
from tqdm import tqdm

from zo_l2l_jax.attacks.case import Case
from zo_l2l_jax.attacks.goal import Goal
from zo_l2l_jax.attacks.interview import Interview
from zo_l2l_jax.attacks.labels import as_codes
from zo_l2l_jax.attacks.result import AttackResult
from zo_l2l_jax.attacks.searches import Search, Wishes
from zo_l2l_jax.attacks.starts import Starts
from zo_l2l_jax.attacks.subject import Subject
from zo_l2l_jax.core.errors import InputError

_PATIENCE = 150  # The queries that flat scores get before labels take over.


@dataclasses.dataclass
class Session:
    """Has a result at any time after the inputs have been read."""

    wishes: Wishes
    first_index: int
    cases: list[Case] = dataclasses.field(default_factory=list)
    _searches: list[Search] = dataclasses.field(default_factory=list)
    _feedback: str = "scores"

    def meet(self, subjects: Iterable[Subject]) -> None:
        """Takes the first subject whose first image the model answers."""
        spent, refusals = 0, []
        for subject in subjects:
            model, self._subject = subject.model, subject
            self.cases = [
                Case(self.first_index + i, x, -1, None) for i, x in enumerate(subject.images)
            ]
            self.cases[0].queries = spent
            interview = Interview(model, subject.domain, self.cases[0], self.wishes.max_queries)
            try:
                interview.begin()
            except InputError as error:
                refusals += [] if subject.needs_scores else [subject.explain(error)]
                continue
            if not (subject.needs_scores and model.vocabulary is not None):
                self._feedback = self._choose_feedback(interview)
                return
            spent = self.cases[0].queries
        raise refusals[0]

    def settle(self, labels: np.ndarray | None, targets: np.ndarray | None, progress: bool) -> None:
        """Gives every case its verdict."""
        self._goal: Goal = self.wishes.goal(
            self._feedback, self._subject, targeted=targets is not None
        )
        self._assign(labels, targets)
        self._stalled: dict[Case, np.ndarray] = {}  # With the unit image to go on from.
        with tqdm(total=len(self.cases), unit="image", disable=not progress) as bar:
            self._run(self._feedback, self.cases, bar)
            if self._stalled:
                self._run("labels", list(self._stalled), bar)

    def result(self) -> AttackResult:
        cases, subject = self.cases, self._subject
        names = np.array if subject.model.vocabulary is None else subject.model.vocabulary.names
        used = {case.feedback for case in cases if case.feedback} or {self._feedback}
        passes = np.array([case.surrogate_passes for case in cases])
        return AttackResult(
            images=subject.restore(subject.images),
            status=np.array([case.status for case in cases]),
            queries=np.array([case.queries for case in cases]),
            distortion=np.array([case.distortion for case in cases]),
            labels=names([case.label for case in cases]),
            predictions=names([case.prediction for case in cases]),
            history=tuple(case.history for case in cases),
            norm=self.wishes.norm_for(self._feedback).name,
            epsilon=self._goal.epsilon if self._searches else None,
            idle_rows=sum(search.runner.idle_rows for search in self._searches),
            surrogate_passes=None if self.wishes.surrogate is None else passes,
            feedback=used.pop() if len(used) == 1 else "both",
            changes=subject.list_changes(subject.images) if subject.list_changes else None,
        )

    def attach_result(self, error: BaseException) -> None:
        if self.cases:
            vars(error)["attack_result"] = self.result()
        if finished := sum(case.status != "unfinished" for case in self.cases):
            error.add_note(
                f"attack had finished {finished} of {len(self.cases)} images. They are in this "
                "exception's `attack_result`."
            )

    def _choose_feedback(self, interview: Interview) -> str:
        asked = self.wishes.asked
        if asked is None:
            is_table = self._subject.list_changes is not None  # Its trees' scores are flat.
            return "labels" if is_table or interview.tells_only_labels() else "scores"
        if asked == "scores" and self._subject.model.vocabulary and interview.tells_only_labels():
            raise InputError(
                "The model returns only labels, but feedback=, optimizer= or surrogate= asks for "
                "scores. Leave them out."
            )
        return asked

    def _assign(self, labels: np.ndarray | None, targets: np.ndarray | None) -> None:
        count, example = len(self.cases), self._goal.reading.prediction(self.cases[0].answer)
        if targets is not None and targets.ndim == 0:
            targets = np.full(count, targets)
        for name, classes in (("label", labels), ("target", targets)):
            if classes is not None:
                codes = as_codes(classes, count, f"{name}s", self._subject.model, example)
                for case, code in zip(self.cases, codes.tolist(), strict=True):
                    setattr(case, name, code)

    def _find_starts(self) -> Starts | None:
        subject = self._subject
        if subject.starts is not None:
            unknown = np.full(len(subject.starts), -1)
            are_paired = len(subject.starts) == len(self.cases)
            return Starts(subject.starts, unknown, subject.domain, are_paired, self.first_index)
        if len(self.cases) > 1 and (self._goal.targeted or subject.has_features):
            classes = [c.prediction if c.status == "success" else c.label for c in self.cases]
            # Successes overwrite the images.
            return Starts(subject.images.copy(), np.array(classes), subject.domain)
        return None

    def _run(self, feedback: str, cases: list[Case], bar: tqdm) -> None:
        """Each case is opened only when the runner has room for it."""
        examiner, runner = search = self.wishes.search(feedback, self._goal, self._subject)
        self._searches.append(search)
        self._starts = self._find_starts() if feedback == "labels" else None

        def note(case: Case) -> None:
            if case.status != "unfinished":
                case.answer = None
                bar.update()

        def opened() -> Iterator[Case]:
            for case in cases:
                examiner.open(case)
                if case.problem is not None:
                    self._equip(case, runner.step_cost)
                note(case)
                if case.problem is not None:
                    yield case

        for due in (opened(), (case for case in cases if case.problem is not None)):
            for case, findings, trail in runner.run(due, examiner.max_steps):
                if case.problem.has_stalled(len(trail), findings.flat_steps):
                    self._stalled[case], case.problem = findings.candidates.images[0], None
                else:
                    examiner.close(case, findings, trail)
                note(case)

    def _equip(self, case: Case, step_cost: int) -> None:
        """Gives a search by labels its starts, and one by scores its way out."""
        problem = case.problem
        if case.feedback == "labels":
            starts = [self._stalled.pop(case)] if case in self._stalled else []
            starts += [] if self._starts is None else list(self._starts.for_case(case))
            case.problem = problem._replace(starts=np.stack(starts) if starts else None)
        elif self.wishes.asked is None and not self._goal.reading.has_score(case.answer, case.aim):
            self._stalled[case], case.problem = self._subject.domain.to_unit(case.image), None
        elif self.wishes.asked is None and problem.num_steps > 1:
            patience = min(-(-_PATIENCE // step_cost), problem.num_steps // 2)
            case.problem = problem._replace(patience=np.int32(patience))
