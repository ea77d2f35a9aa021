"""Drivers go by what an optimizer declares."""

import numpy as np
import pytest

import zo_l2l_jax as zo
from tests.attacks.models import IMAGES, logits


def test_a_wrong_pairing_is_refused():
    with pytest.raises(zo.InputError, match="classifier's margins, but minimize"):
        zo.minimize(np.sum, np.zeros((2, 2, 1)), optimizer=zo.pretrained("attack"))
    with pytest.raises(zo.InputError, match="made for 'l2'"):
        zo.attack(logits, IMAGES, optimizer=zo.pretrained("attack", norm="l2"), norm="l1")


def test_an_attacker_keeps_the_norm_that_it_was_made_for():
    own = zo.attack(
        logits, IMAGES[:1], optimizer=zo.pretrained("attack", norm="l2"), max_queries=300
    )
    assert own.norm == "l2"
    assert own.distortion == pytest.approx(np.linalg.norm(own.images - IMAGES[:1]), rel=1e-4)
    given = zo.attack(logits, IMAGES[:1], norm="l2", max_queries=300)
    np.testing.assert_array_equal(own.images, given.images)
