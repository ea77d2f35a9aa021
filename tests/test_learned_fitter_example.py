import numpy as np
import pytest


def test_two_evaluations_fit_most_countries(tmp_path):
    pytest.importorskip("statsmodels")
    from examples import learned_fitter

    ratios = learned_fitter.main(tmp_path / "fits.png", max_train_evals=2500)
    assert np.median(ratios) < 1.05
    assert (tmp_path / "fits.png").read_bytes().startswith(b"\x89PNG")
