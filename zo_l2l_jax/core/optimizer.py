"""The contract between an optimizer and whatever drives it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.sharding import explicit_mesh, on_any_mesh, shard_like
from zo_l2l_jax.core.trees import PyTree as PyTree
from zo_l2l_jax.core.trees import is_traced


@dataclasses.dataclass(frozen=True)
class Needs:
    """What an optimizer declares about itself, so that no driver has to know its type.

    Attributes:
      feedback: what `tell` takes: a function's "values", a classifier's "margins", or with
        "labels" whether each query fooled it.
      values: what a driver may do to a function's values, to fit them into float32.
        "finite": nothing, but it must replace NaN and infinity, and lead the optimizer out of a
        region that has no other values. "differences": the same, and it may subtract an offset
        from those of each step. "ratios": it may also change their unit, and replaces none.
        "exact": they are wanted as they are, in float64, as are the points.
      variables: the coordinates that it works in. "scaled": the variables over their step sizes.
        "centred": the same, with the start at 0. "unscaled": the variables or their logarithms,
        since it finds their scales. "raw": the variables themselves, whose scales it has learned.
      takes_residuals: with the option `num_residuals`, `tell` takes a row of them for each point.
      takes_constraints: with the option `is_equality`, `tell` takes an `Outcome`, whose
        `constraints` and `equalities` together have a row of that many for each point.
      takes_grid: it keeps to the option `grid`.
      takes_points: `tell(state, values, points=points)` takes any number of any points, and `ask`
        may be called again while others wait for their values.
      radius: it attacks within a given radius, and cannot seek the least distortion.
      takes_gradients: it can use a surrogate. If there is one, its state holds a `GradientRequest`
        as `request` after each `ask`, and `tell` takes a pair of the margins and that gradient.
    """

    feedback: Literal["values", "margins", "labels"] = "values"
    values: Literal["finite", "differences", "ratios", "exact"] = "finite"
    variables: Literal["scaled", "centred", "unscaled", "raw"] = "scaled"
    takes_residuals: bool = False
    takes_constraints: bool = False
    takes_grid: bool = False
    takes_points: bool = False
    radius: bool = False
    takes_gradients: bool = False


class GradientRequest(NamedTuple):
    """Asks for the gradient, at `image`, of a surrogate's margins summed with these `weights`.

    Unless it `is_due`, the answer is zeros and costs nothing.
    """

    is_due: Any
    image: Any
    weights: Any


class Verdict(NamedTuple):
    """What an optimizer makes of its run so far.

    Attributes:
      x: the point that it takes for the best.
      fun: the value that it was told there. Only a noisy run needs one.
      is_noisy: the values are noisy, so `x` is a better answer than the lowest draw.
      has_converged: more steps are unlikely to gain anything.
    """

    x: PyTree
    fun: Any = math.inf
    is_noisy: Any = False
    has_converged: Any = False


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """A zeroth-order optimizer: three pure functions that work under jit, vmap and scan.

    Attributes:
      init: `(key, x0) -> state`. `x0` is any pytree, and `state.x` the current point.
      ask: `state -> (points, state)`. Every leaf of `points` has a leading axis of queries.
      tell: `(state, values) -> state`, given the objective's value at each point.
      num_points: how many points each `ask` returns, one or more. If there are several, the
        first is the centre of the others.
      moves: the repeating pattern of rounds of ask and tell that move `state.x`.
      needs: for the drivers: what it must be told, and what it copes with.
      options: for the drivers: those that it was made with.
      prepare: for the drivers: `(optimizer, options) -> optimizer` fits it to one run.
      verdict: for the drivers: `state -> Verdict`.
    """

    init: Callable[[jax.Array, PyTree], Any]
    ask: Callable[[Any], tuple[PyTree, Any]]
    tell: Callable[..., Any]
    num_points: int
    moves: tuple[bool, ...] = (True,)
    needs: Needs = dataclasses.field(default=Needs(), kw_only=True)
    options: Options = dataclasses.field(default=Options(), kw_only=True, compare=False)
    prepare: Callable[[Any, Options], "Optimizer"] | None = dataclasses.field(
        default=None, kw_only=True
    )
    verdict: Callable[[Any], Verdict] = dataclasses.field(
        default=lambda state: Verdict(state.x), kw_only=True
    )

    def __post_init__(self) -> None:
        # With a function replaced, it is its user's own. Making it anew would undo the change.
        made = getattr(self.prepare, "functions", None)
        if made not in (None, (self.init, self.ask, self.tell)):
            object.__setattr__(self, "prepare", None)
            object.__setattr__(self, "options", Options())

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickles the way to make it, since its functions are closures."""
        if isinstance(self.prepare, _Maker):
            return configured, (self.prepare.build, self.needs, self.options)
        return super().__reduce_ex__(protocol)

    def under(self, options: Options) -> "Optimizer":
        """This optimizer, fitted to a run.

        Args:
          options: what a driver knows of the run. They replace the optimizer's own.
        """
        return self if self.prepare is None else self.prepare(self, self.options | options)


def configured(build: Callable[[Options], Optimizer], needs: Needs, options: Options) -> Optimizer:
    """`build(options)`, as an optimizer that keeps the whole contract.

    A driver can build it again with the options of a run, it runs on any mesh, no accelerator
    rounds its products, and it can be pickled if `build` can.
    """
    plain = build(options)

    @jax.default_matmul_precision("highest")
    def call(name: str, *arguments: Any, **keywords: Any) -> Any:
        def run(own: Options | None, arguments: Any, keywords: Any) -> Any:
            return getattr(plain if own is None else build(own), name)(*arguments, **keywords)

        must_rebuild = is_traced(options) and explicit_mesh((options, arguments)) is not None
        return on_any_mesh(run, options if must_rebuild else None, arguments, keywords)

    def init(key: jax.Array, x0: PyTree) -> Any:
        return _sharded_like(call("init", key, x0), x0)

    def ask(state: Any) -> tuple[PyTree, Any]:
        points, after = call("ask", state)
        return shard_like(points, state.x), _sharded_like(after, state.x)

    def tell(state: Any, values: Any, **keywords: Any) -> Any:
        return _sharded_like(call("tell", state, values, **keywords), state.x)

    maker = _Maker(build, needs, (init, ask, tell))
    return dataclasses.replace(
        plain, init=init, ask=ask, tell=tell, needs=needs, options=options, prepare=maker
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _Maker:
    build: Callable[[Options], Optimizer]
    needs: Needs
    functions: tuple[Callable[..., Any], ...]  # Those of the optimizer that it belongs to.

    def __call__(self, _: Optimizer, options: Options) -> Optimizer:
        return configured(self.build, self.needs, options)


def _sharded_like(state: Any, x: PyTree) -> Any:
    return state if explicit_mesh(x) is None else with_x(state, shard_like(state.x, x))


def with_x(state: Any, x: PyTree) -> Any:
    """Replaces `state.x`. A state of another kind stays as it is."""
    if "x" in getattr(state, "_fields", ()):
        return state._replace(x=x)
    if "x" in getattr(state, "__dataclass_fields__", ()):
        return dataclasses.replace(state, x=x)
    return state


def check_pairing(optimizer: Any, driver: str, offered: tuple[str, ...], examples: str) -> None:
    """Refuses what is no optimizer, or one that needs feedback which `driver` cannot give."""
    if not isinstance(optimizer, Optimizer):
        raise InputError(f"optimizer is {optimizer!r:.60}. Give an Optimizer, such as {examples}.")
    if optimizer.needs.feedback not in offered:
        raise InputError(
            f"This optimizer must be told a classifier's {optimizer.needs.feedback}, but {driver} "
            f"has only {' or '.join(offered)}. Give another, such as {examples}."
        )
