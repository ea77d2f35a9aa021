"""Learned zeroth-order optimization in JAX."""

from zo_l2l_jax.attacks import AttackResult, attack
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import Needs, Optimizer, Verdict
from zo_l2l_jax.core.options import Options
from zo_l2l_jax.core.outcome import Outcome
from zo_l2l_jax.meta.result import MetaTrainResult
from zo_l2l_jax.meta.user import meta_train
from zo_l2l_jax.minimization import (
    Choice,
    Integer,
    LeastSquaresResult,
    MinimizeResult,
    Real,
    least_squares,
    load_state,
    minimize,
    save_state,
    scipy_method,
)
from zo_l2l_jax.optimizers.paper.aliases import zo_adam, zo_lstm, zo_sgd, zo_signsgd
from zo_l2l_jax.optimizers.paper.samplers import Sampler, guided_es, query_rnn
from zo_l2l_jax.optimizers.paper.szvr_g import zo_szvr_g
from zo_l2l_jax.optimizers.paper.update_rules import update_rnn
from zo_l2l_jax.optimizers.paper.value_and_grad import value_and_grad
from zo_l2l_jax.optimizers.paper.zeroth_order import zeroth_order
from zo_l2l_jax.pretrained.loader import pretrained

__version__ = "0.3.0"

__all__ = [
    "AttackResult",
    "Choice",
    "InputError",
    "Integer",
    "LeastSquaresResult",
    "MetaTrainResult",
    "MinimizeResult",
    "Needs",
    "Optimizer",
    "Options",
    "Outcome",
    "Real",
    "Sampler",
    "Verdict",
    "attack",
    "guided_es",
    "least_squares",
    "load_state",
    "meta_train",
    "minimize",
    "pretrained",
    "query_rnn",
    "save_state",
    "scipy_method",
    "update_rnn",
    "value_and_grad",
    "zeroth_order",
    "zo_adam",
    "zo_lstm",
    "zo_sgd",
    "zo_signsgd",
    "zo_szvr_g",
]
