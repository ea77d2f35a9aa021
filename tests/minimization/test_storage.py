import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.minimization.conftest import bowl
from zo_l2l_jax.core import migration

SGD = zo.zo_sgd(0.1)
RESUME = """
import sys
import zo_l2l_jax as zo
from tests.minimization.test_storage import SGD, start, take_steps

state = zo.load_state(sys.argv[1], like=start(SGD, seed=99))
zo.save_state(sys.argv[1], take_steps(SGD, state))
"""


def start(optimizer, seed=0, size=5):
    return optimizer.init(jax.random.key(seed), jnp.zeros(size))


def take_steps(optimizer, state):
    for _ in range(4):
        points, state = optimizer.ask(state)
        state = optimizer.tell(state, bowl(np.asarray(points)))
    return state


def test_another_process_goes_on_with_the_same_result(tmp_path):
    optimizer, path = SGD, tmp_path / "state"
    state = take_steps(optimizer, start(optimizer))
    zo.save_state(path, state)
    subprocess.run([sys.executable, "-c", RESUME, path], check=True, cwd=Path(__file__).parents[2])
    np.testing.assert_array_equal(zo.load_state(path, state).x, take_steps(optimizer, state).x)


@pytest.mark.parametrize(
    "optimizer", [zo.pretrained("general"), zo.pretrained("quadratic"), zo.zo_adam(0.1)]
)
def test_a_state_can_be_saved_between_ask_and_tell(optimizer, tmp_path):
    points, state = optimizer.ask(take_steps(optimizer, start(optimizer)))
    values = bowl(np.asarray(points))
    zo.save_state(tmp_path / "state", state)
    loaded = zo.load_state(tmp_path / "state", start(optimizer, seed=1))
    ends = [take_steps(optimizer, optimizer.tell(each, values)).x for each in (state, loaded)]
    np.testing.assert_array_equal(*ends)


def test_a_state_of_another_run_or_a_damaged_one_is_refused(tmp_path):
    path = tmp_path / "state"
    zo.save_state(path, start(SGD))
    for other in (start(SGD, size=6), start(zo.zo_adam(0.1))):
        with pytest.raises(zo.InputError, match="where `like` has"):
            zo.load_state(path, other)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(zo.InputError, match="truncated"):
        zo.load_state(path, start(SGD))


@pytest.mark.parametrize(
    "dtype", ["bfloat16", "float16", "float8_e4m3fn", "float8_e3m4", "int4", "complex64", "bool"]
)
def test_a_state_of_any_dtype_is_read_back(tmp_path, dtype):
    values = np.array([[0, 1, 2], [3, 4, 6]]).astype(jnp.dtype(dtype))
    state = {"array": jnp.asarray(values), "scalar": values[1, 1], "host": np.array([1j + 1e-12])}
    zo.save_state(tmp_path / "state", state)
    loaded = zo.load_state(tmp_path / "state", jax.tree.map(lambda leaf: leaf[...], state))
    for name, leaf in state.items():
        assert (loaded[name].dtype, loaded[name].tolist()) == (leaf.dtype, leaf.tolist())


class OldInner(NamedTuple):
    coat: Any
    coat_size: Any


class OldOuter(NamedTuple):
    brush: Any
    x: Any


class Inner(NamedTuple):
    coat_size: Any
    amounts: Any
    scales: Any

    def migrate_saved(self, saved):
        saved = migration.widened(migration.renamed(saved, coat="amounts"), self)
        return migration.with_defaults(saved, scales=np.ones_like(self.scales))


class Outer(NamedTuple):
    x: Any
    proposer: Inner

    def migrate_saved(self, saved):
        return migration.renamed(saved, brush="proposer")


def test_nested_states_migrate_their_renamed_widened_and_new_fields(tmp_path):
    old = OldOuter(OldInner({"a": np.int32([1, 2])}, np.float16(3)), jax.random.key(4))
    zo.save_state(path := tmp_path / "state", [old])
    like = Outer(jax.random.key(0), Inner(np.float32(0), {"a": np.int32([0, 0])}, np.zeros(2)))
    [loaded] = zo.load_state(path, [like])
    assert loaded.x == old.x
    assert jax.tree.map(np.ndarray.tolist, loaded.proposer) == Inner(3, {"a": [1, 2]}, [1, 1])
    with pytest.raises(zo.InputError, match=r"holds \[0\].x: uint32\[2\] where `like` has"):
        zo.load_state(path, [like._replace(x=np.zeros(3))])
