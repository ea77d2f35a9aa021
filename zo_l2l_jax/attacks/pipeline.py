"""The line of stages that each input passes: setup, search, verify.

An input whose scores cannot guide a search is searched by labels instead, and one whose candidates
fail their check is searched once more. A model's own gradients get a search before all those.
Stages hand on records that never change.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from zo_l2l_jax.attacks.curve import Curve
from zo_l2l_jax.attacks.oracle import Oracle
from zo_l2l_jax.attacks.result import AttackResult
from zo_l2l_jax.attacks.robustness import grounds
from zo_l2l_jax.attacks.search.planning import Search, WhiteBoxSearch
from zo_l2l_jax.attacks.search.problem import Outcome, Task
from zo_l2l_jax.attacks.search.starts import Starts
from zo_l2l_jax.attacks.setup.goal import Goal
from zo_l2l_jax.attacks.setup.gradients import check_own_gradients
from zo_l2l_jax.attacks.setup.inputs import Inputs, encodings
from zo_l2l_jax.attacks.setup.options import KINDS_OF_FEEDBACK, AttackOptions
from zo_l2l_jax.attacks.setup.probing import Probe
from zo_l2l_jax.attacks.setup.screening import class_codes, screen
from zo_l2l_jax.attacks.verify.confirmation import CHECKS, REPEATS
from zo_l2l_jax.attacks.verify.evidence import TOO_FEW_QUERIES, missing_evidence
from zo_l2l_jax.attacks.verify.report import Report
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.models.model import Model


def run_stages(
    adapter: Adapter, images: Any, labels: Any, targets: Any, options: AttackOptions
) -> AttackResult:
    """`labels` and `targets` are arrays or None."""
    inputs, oracle, first_answer, feedback = _set_up(adapter, images, labels, targets, options)
    model, targeted = oracle.model, targets is not None
    if options.has_own_gradients:
        check_own_gradients(adapter, inputs)
    norm, rounds = options.norm_for(feedback), options.for_each_radius()
    goals = [Goal.of(each, norm, inputs.domain, model.reader.format, targeted) for each in rounds]
    labels = class_codes(labels, "labels", inputs, model)
    targets = class_codes(targets, "targets", inputs, model)
    report = Report(inputs, oracle, options, feedback, labels)
    curve = Curve([each.radius for each in rounds], report, oracle)

    def screened() -> Iterator[Task]:
        for i, classes in enumerate(zip(labels, targets, strict=True)):
            sample = screen(inputs, oracle, i, None if i else first_answer, *classes)
            report.add_sample(sample)
            if sample.status == "unfinished":
                yield curve.first_task(sample)

    @functools.cache  # Successes within one radius must not change the starts of the next.
    def find_starts() -> Starts | None:
        return Starts.find(inputs, report.classes, targeted)

    def search_by(feedback: str, i: int, kind: type[Search] = Search) -> Search:
        starts = find_starts() if feedback == "labels" else None
        reserves = CHECKS[feedback].reserve(oracle), 2 * REPEATS * oracle.single_cost
        return kind(feedback, inputs, oracle, goals[i], rounds[i], *reserves, starts)

    try:
        for i in range(len(goals)):
            tasks = curve.widen() if i else screened()
            with report.collecting(options.progress):
                if options.has_own_gradients:
                    tasks = _past_gradients(search_by(feedback, i, WhiteBoxSearch), tasks, report)
                if for_labels := _search_and_verify(search_by(feedback, i), tasks, report):
                    _search_and_verify(search_by("labels", i), for_labels, report)
    except BaseException as error:
        vars(error)["attack_result"] = _with_grounds(curve.result(), inputs, options)
        raise
    report.warn(result := _with_grounds(curve.result(), inputs, options))
    return result


def _with_grounds(result: AttackResult, inputs: Inputs, options: AttackOptions) -> AttackResult:
    """Names the attackers and the gradients that were used, which may be fewer than were given."""
    used = KINDS_OF_FEEDBACK if result.feedback == "both" else [result.feedback]
    names = [options.attacker_for(each, inputs.noun == "row") for each in used]
    passes = 0 if result.surrogate_passes is None else result.surrogate_passes.sum()
    rests_on = grounds(passes, options.has_own_gradients)
    attacker = ", ".join(["white_box", *names] if passes and options.has_own_gradients else names)
    return dataclasses.replace(result, attacker=attacker, rests_on=rests_on)


def _set_up(
    adapter: Adapter, images: Any, labels: Any, targets: Any, options: AttackOptions
) -> tuple[Inputs, Oracle, np.ndarray, str]:
    """The first encoding that the model answers, with that answer and the kind of feedback."""
    is_numbered = any(each is not None and each.dtype.kind in "iuf" for each in (labels, targets))
    spent, refusals = 0, []
    for inputs in encodings(adapter, images, labels, options):
        model = Model(
            adapter,
            inputs.given,
            preprocess=inputs.to_model,
            batch_size=options.batch_size,
            compiled=False if inputs.is_table else options.compiled,
            single_score=options.single_score,
            has_numbered_labels=is_numbered,
        )
        oracle = Oracle(model, options.max_queries, len(inputs.batch))
        oracle.charge({0: spent}, spent)
        probe, answer = Probe(inputs, oracle), None
        try:
            with Report(inputs, oracle, options, "scores", [None] * len(inputs.batch)).collecting():
                answer = probe.first_answer()
                if not (inputs.needs_columns and model.reader.lists_classes):
                    feedback = probe.choose_feedback(answer, options.required_feedback)
                    return inputs, oracle, answer, feedback
            spent = oracle.queries[0]
        except InputError as error:
            if answer is not None:
                raise
            refusals += [] if inputs.needs_columns else [error]
    raise refusals[0]


def _past_gradients(search: Search, tasks: Iterable[Task], report: Report) -> Iterator[Task]:
    """Reports the successes of the model's own gradients, and yields the other tasks."""
    unfit: list[Task] = []

    def startable() -> Iterator[Task]:
        for task in tasks:
            if search.shortfall(task.sample) or search.needs_labels(task.sample):
                unfit.append(task)
            else:
                yield task

    for outcome in search.run(startable()):
        check = CHECKS[search.feedback](outcome, search.oracle, search.goal, search.inputs.domain)
        sample = outcome.task.sample
        if success := check.run():
            report.add_search(outcome, search.feedback, is_random=bool(check.noise))
            report.add_success(sample.position, success)
        else:
            yield Task(sample, gradient_steps=0 if check.doubt else len(outcome.trail))
    yield from unfit


def _search_and_verify(search: Search, tasks: Iterable[Task], report: Report) -> list[Task]:
    """Gives each task its verdict, and returns those that need a search by labels instead."""
    for_labels: list[Task] = []
    retries: list[Task] = []

    def startable() -> Iterator[Task]:
        for task in tasks:
            if shortfall := search.shortfall(task.sample):
                reason = TOO_FEW_QUERIES.format(search.oracle.max_queries + shortfall)
                report.add_failure(task.sample.position, reason)
            elif search.needs_labels(task.sample):
                for_labels.append(
                    Task(task.sample, search.inputs.domain.to_unit(task.sample.image))
                )
            else:
                yield task

    def retried() -> Iterator[Task]:
        yield from sorted(retries, key=lambda task: task.sample.position)

    for due in (startable(), retried()):
        for outcome in search.run(due):
            task, findings, trail, _ = outcome
            if task.problem.needs_labels(len(trail), findings):
                for_labels.append(Task(task.sample, findings.candidates.images[0]))
            elif retry := _verify(outcome, search, report):
                retries.append(retry)
    return for_labels


def _verify(outcome: Outcome, search: Search, report: Report) -> Task | None:
    """Reports a verdict, or returns the task of a second search that keeps clear of the noise."""
    task, goal, domain = outcome.task, search.goal, search.inputs.domain
    check = CHECKS[search.feedback](outcome, search.oracle, goal, domain)
    success = check.run()
    report.add_search(outcome, search.feedback, is_random=bool(check.noise))
    if success:
        report.add_success(task.sample.position, success)
    elif not outcome.findings.noise and not search.shortfall(task.sample) and check.clearance():
        problem = task.problem._replace(noise=np.float32(check.clearance()))
        return dataclasses.replace(task, problem=problem, noise=check.noise, doubt=check.doubt)
    else:
        reason = check.doubt or missing_evidence(outcome, search.feedback, goal, domain)
        report.add_failure(task.sample.position, reason)
    return None
