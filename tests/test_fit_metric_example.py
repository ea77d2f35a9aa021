from examples import fit_metric


def test_the_fitted_model_reads_digits_it_has_not_seen():
    scores = fit_metric.main()
    assert scores["training, before"] < 0.2
    assert scores["training, after"] > 0.6
    assert scores["held out, after"] > 0.5
