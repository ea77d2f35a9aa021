from examples import adversarial_training


def test_training_against_the_attacker_raises_the_robust_accuracy():
    robust = adversarial_training.main(num_steps=60, num_queries=20)
    assert robust[20] > robust[0] + 0.05
