import numpy as np
import pytest

from benchmarks.minimize import applied_problems


def test_a_quarter_wave_layer_can_cancel_the_reflection_of_glass():
    index = 1.52**0.5
    shares = applied_problems.reflectance([index], [150 / index], np.array([600, 300]))
    np.testing.assert_allclose(shares, [0, (0.52 / 2.52) ** 2], atol=1e-12)


def test_one_damper_does_as_den_hartog_says():
    mass = np.array([0.05])
    tuning, damping = 1 / (1 + mass), (3 * mass / (8 * (1 + mass))) ** 0.5
    peak = applied_problems.amplification(mass, tuning, damping, own_damping=0)
    assert peak == pytest.approx((1 + 2 / 0.05) ** 0.5, rel=0.01)
