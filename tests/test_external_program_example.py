import pytest

from examples import external_program


def test_it_finds_the_cheapest_throw_and_a_second_call_runs_nothing_twice(tmp_path):
    first = external_program.main(tmp_path)
    assert first.success and first.fun == pytest.approx(50 * 9.81 / 2, rel=1e-2)
    assert first.num_nonfinite == (first.points["angle"] > 70).sum()
    second = external_program.main(tmp_path)
    assert len(list(tmp_path.glob("evaluation-*"))) == second.nfev >= first.nfev
