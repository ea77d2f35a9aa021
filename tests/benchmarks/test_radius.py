import numpy as np
import pytest

from benchmarks.attack.attack_metrics import paired_ratio, scores
from benchmarks.attack.referee import Goal, Referee

PIXELS = np.full((2, 2, 1), 100, np.uint8)


def brighten(referee, seed):
    for level in range(100, 200):
        referee(np.full((1, 2, 2, 1), level, np.uint8))


def play(threshold, budget):
    def predict(batch):
        return np.array([[threshold, 255 * batch.mean()]])

    return Referee(predict, PIXELS, 0, Goal("linf", 4 / 255, budget)).run(brighten, seed=0)


def test_a_run_ends_at_the_first_success_and_a_failure_scores_the_budget():
    won, lost = play(102.5, budget=5), play(150, budget=3)
    assert (won["success"], won["queries"], lost["success"]) == (True, 4, False)
    assert scores([won, lost], budget=50).tolist() == [4, 50]


def test_a_query_outside_the_ball_is_refused():
    with pytest.raises(ValueError, match="left the ball"):
        play(150, budget=6)


def test_the_interval_keeps_the_pairs():
    other = np.array([2, 40, 500, 90])
    np.testing.assert_allclose(paired_ratio(other / 2, other), 0.5)
