"""From the arguments of `minimize` to the parts of a run."""

import contextlib
import functools
import math
import time
from types import SimpleNamespace
from typing import NamedTuple

import jax

from zo_l2l_jax.core.forms import whole_number
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.minimization import arguments, series
from zo_l2l_jax.minimization.choice import batch_size
from zo_l2l_jax.minimization.compiled_run import CompiledRun
from zo_l2l_jax.minimization.constraints import Constraints
from zo_l2l_jax.minimization.domain import Domain
from zo_l2l_jax.minimization.form import Form
from zo_l2l_jax.minimization.host.asynchronous import AsynchronousRun
from zo_l2l_jax.minimization.host.backlog import Backlog
from zo_l2l_jax.minimization.host.evaluator import Evaluator
from zo_l2l_jax.minimization.host.memory import Memory
from zo_l2l_jax.minimization.host.run import HostRun
from zo_l2l_jax.minimization.host.stepping import SteppedRun
from zo_l2l_jax.minimization.host.workers import workers_for
from zo_l2l_jax.minimization.objective import Objective
from zo_l2l_jax.minimization.planning import Planner
from zo_l2l_jax.minimization.reading import Reader
from zo_l2l_jax.minimization.records.journal import Journal
from zo_l2l_jax.minimization.records.known import assessed, read_known
from zo_l2l_jax.minimization.records.ledger import Ledger
from zo_l2l_jax.minimization.variables import holds_jax_arrays, starts_of


class Parts(NamedTuple):
    """`errors` grows while every evaluation fails, and `deadline` is on `time.monotonic`."""

    objective: Objective
    ledger: Ledger
    run: CompiledRun | HostRun
    errors: list[Exception]
    deadline: float

    @property
    def form(self) -> Form:
        return self.objective.form

    @property
    def constraints(self) -> Constraints:
        return self.objective.constraints

    def takes_labels(self) -> bool:
        """Whether the function gets a Series, which it may have shown that it cannot use."""
        fun = self.objective.fun
        return isinstance(fun, series.Labelled) and not fun.wants_arrays


def assemble(call: SimpleNamespace, reader: Reader, resources: contextlib.ExitStack) -> Parts:
    """Evaluates nothing. What must be closed after the run is left in `resources`."""
    started, index = time.monotonic(), None
    has_jax_arrays = holds_jax_arrays(call.x0)
    if series.is_series(x0 := call.x0):
        call.bounds = series.aligned(call.bounds, x0, "bounds")
        call.step_size = series.aligned(call.step_size, x0, "step_size")
        call.x0, index = x0.tolist() if x0.dtype == object else x0.to_numpy(), x0.index
    arguments.check_arguments(call)
    deadline = started + (call.max_time or math.inf)
    # A function of JAX arrays gets them also where an option keeps it from being compiled.
    as_jax = has_jax_arrays and call.executor is None if call.compiled is None else call.compiled
    is_compiled = bool(as_jax) and not arguments.needs_python(call)

    starts, workers = starts_of(call.x0), workers_for(call.executor)
    dimension = sum(leaf.size for leaf in jax.tree.leaves(starts))
    usual = batch_size(dimension) if call.batched else workers.size()
    names = ("bounds", "step_size", "tol", "max_evals", "workers", "constraint_tol")
    given = Options(workers=usual) | Options.read(**{name: getattr(call, name) for name in names})
    own_workers = None if call.workers is None else given.workers
    given |= Options(workers=1 if call.asynchronous else None)
    key = jax.random.key(whole_number("seed", call.seed, 0))
    constraints = Constraints(call.constraints, dimension)
    planner = Planner(
        call.x0, dimension, call.optimizer, given, key, reader, constraints, is_compiled
    )

    space = planner.plan().space
    form, fun = Form(call.x0, space.start, index, bool(as_jax)), call.fun
    if len(constraints.matrix):
        arguments.check_columns(constraints.matrix, call.x0, form.row(space.kind), form.names)
    if index is not None:
        labelled = functools.partial(series.Labelled, index=index, wants_arrays=bool(as_jax))
        fun, constraints.functions = labelled(fun), list(map(labelled, constraints.functions))
    own_key = jax.random.fold_in(key, 2**31) if call.pass_key else None
    objective = Objective(fun, form, reader, constraints, call.batched, own_key)
    target = -math.inf if call.target is None else float(call.target)
    ledger = Ledger(objective, space, target, planner.constraint_tol(space))
    if is_compiled:
        run = CompiledRun(planner, objective, ledger, stepwise=call.callback is not None)
        return Parts(objective, ledger, run, [], deadline)

    domain = Domain(form, space)
    memory, tolerates_errors = Memory(domain.has_discrete), call.on_error == "continue"
    evaluator = Evaluator(
        objective, ledger, workers, memory, call.timeout, tolerates_errors, deadline
    )
    known = []
    if call.known is not None:
        known = assessed(read_known(call.known, domain, reader, constraints.exist), objective)
    if call.journal is not None:
        journal = resources.enter_context(
            contextlib.closing(Journal(call.journal, domain, objective))
        )
        evaluator.backlog, evaluator.save = Backlog(journal.entries), journal.append
    kind = AsynchronousRun if call.asynchronous else SteppedRun
    on_host = kind(planner, evaluator, domain, known, own_workers)
    return Parts(objective, ledger, on_host, evaluator.errors, deadline)
