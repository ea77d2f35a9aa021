import math

from zo_l2l_jax.meta.training_loop import Progress, training_rounds


def advance(state, index):
    return (math.nan if index == 1 else state + 1.0), {"loss": index}


def test_drops_a_bad_round_and_keeps_the_best_of_the_validated_states():
    progress = Progress(0.0, best=None)
    rounds = training_rounds(
        progress,
        advance,
        num_rounds=6,
        validate=lambda state: {"score": abs(state - 3.4)},
        validate_after={2, 5, 6},
    )
    assert [metrics is None for metrics, _ in rounds] == [False, True] + [False] * 4
    assert (progress.state, progress.best, progress.best_round) == (5, 4, 5)


def test_goes_on_from_where_it_was_left():
    progress, plan = Progress(0.0, None), {"num_rounds": 4, "validate": None, "validate_after": ()}
    next(training_rounds(progress, advance, **plan))
    assert len(list(training_rounds(progress, advance, **plan))) == 3
    assert (progress.best, progress.best_round) == (3, 4)
