import numpy as np

from examples import attack_own_model


def test_example_fools_its_model_on_every_digit_it_knows(capsys):
    result = attack_own_model.main(num_images=3, max_queries=400)
    assert result.attacked.any() and np.array_equal(result.success, result.attacked)
    assert result.images.dtype == np.uint8 and "within 400 queries" in capsys.readouterr().out
