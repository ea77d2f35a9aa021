"""Float64 inside a program of 32 bits, against NumPy's own conversions."""

import pickle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core import linalg
from zo_l2l_jax.core.packing import pack, pack_like, unpack
from zo_l2l_jax.core.precision import in_widest_floats, reduce_exactly

_RNG = np.random.default_rng(0)
NUMBERS = np.concatenate(
    [
        _RNG.normal(size=500) * 10.0 ** _RNG.uniform(-30, 45, 500),
        [0.0, -0.0, 1 - 1e-12, 1e-300, -1e300, np.inf, -np.inf, np.nan],
    ]
)


class Sum(NamedTuple):
    total: Any
    count: Any
    __reduce__ = reduce_exactly


add = in_widest_floats(
    lambda s, term: Sum(s.total + term.astype(float) / 3, s.count + 1), packs=("total",)
)


def test_packing_keeps_every_bit_and_every_other_leaf():
    tree = {"numbers": NUMBERS.reshape(4, -1), "one": 0.1, "flag": np.array([True, False])}
    packed = jax.jit(lambda same: same)(pack(tree))
    jax.tree.map(np.testing.assert_array_equal, unpack(packed), tree)


def test_a_batch_of_packed_trees_unpacks_to_a_batch():
    batch = jax.tree.map(lambda *rows: np.stack(rows), pack(NUMBERS[:3]), pack(NUMBERS[3:6]))
    np.testing.assert_array_equal(unpack(batch), NUMBERS[:6].reshape(2, 3))
    np.testing.assert_array_equal(pack_like(batch, unpack(batch)).words, batch.words)


def test_without_float64_the_words_convert_as_numpy_does():
    with np.errstate(over="ignore"):
        rounded = NUMBERS.astype(np.float32)
    np.testing.assert_array_equal(jax.jit(unpack)(pack(NUMBERS)), rounded)
    np.testing.assert_array_equal(unpack(jax.jit(pack)(rounded)), np.float64(rounded))


def _sums(terms):
    def one(term):
        first = add(Sum(np.float64(1e6 + 0.1), np.int32(0)), term)
        return jax.lax.scan(lambda s, _: (add(s, term), None), first, length=2)[0]

    return jax.vmap(one)(terms)


def test_float64_survives_jit_vmap_and_scan():
    totals = unpack(jax.jit(_sums)(jnp.array([1.0, 2.0])).total)
    np.testing.assert_allclose(totals, [1e6 + 1.1, 1e6 + 2.1], rtol=1e-15)


def test_a_tpu_gets_no_float64():
    traced = jax.jit(_sums).trace(jnp.ones(2))
    assert "f64" not in traced.lower(lowering_platforms=("tpu",)).as_text()
    assert (
        "f64"
        in jax.export.export(jax.jit(_sums), platforms=["cuda", "tpu"])(jnp.ones(2)).mlir_module()
    )


def test_operations_that_jax_expands_late_keep_float64():
    def rest(scale):
        numbers = scale.astype(float) + 2.0**-40
        return (jnp.ldexp(*jnp.frexp(numbers)) - scale).astype(np.float32)

    assert jax.jit(in_widest_floats(rest))(jnp.float32(1)) == 2.0**-40


def test_a_float64_array_survives_pickling():
    with jax.enable_x64():
        state = Sum(jnp.asarray(NUMBERS), 1)
    np.testing.assert_array_equal(np.asarray(pickle.loads(pickle.dumps(state)).total), NUMBERS)


def test_the_inverse_has_the_usual_gradient():
    matrix = jnp.array([[2.0, 1.0], [0.5, 3.0]])
    ours, usual = (
        jax.jit(jax.grad(lambda m, invert=invert: invert(m)[0, 1]))(matrix)
        for invert in (linalg.inverse, jnp.linalg.inv)
    )
    np.testing.assert_allclose(ours, usual, rtol=1e-5)
