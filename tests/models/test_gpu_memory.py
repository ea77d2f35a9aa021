"""Where arrays are made when JAX's default backend is a GPU, which is only pretended here."""

import jax
import jax.numpy as jnp
import pytest

import zo_l2l_jax as zo
from tests.attacks.models import IMAGES, LABELS, logits, run
from zo_l2l_jax.attacks.setup import inputs


@pytest.mark.parametrize(
    ("preallocate", "form", "is_spared"),
    [
        ("true", IMAGES.view, True),
        ("false", IMAGES.view, False),
        ("true", lambda: jnp.array(IMAGES), False),
    ],
)
def test_only_the_attacks_own_arrays_leave_the_gpu(monkeypatch, preallocate, form, is_spared):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", preallocate)
    own, models, infer_domain = set(), set(), inputs.infer_domain
    monkeypatch.setattr(
        inputs,
        "infer_domain",
        lambda *a: own.add(jax.config.jax_default_device) or infer_domain(*a),
    )
    run(
        lambda x: models.add(jax.config.jax_default_device) or logits(x),
        form()[:1],
        LABELS[:1],
        chunk_size=1,
    )
    assert own == {jax.devices("cpu")[0] if is_spared else None}
    assert models == {None} and jax.config.jax_default_device is None


def test_a_model_out_of_memory_is_told_the_remedy():
    def predict(_):
        raise RuntimeError("CUDA out of memory. Tried to allocate 2.00 GiB")

    with pytest.raises(zo.InputError, match="XLA_PYTHON_CLIENT_PREALLOCATE=false"):
        run(predict)
