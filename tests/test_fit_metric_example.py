import pandas as pd

from examples import fit_metric


def test_the_fitted_model_reads_digits_it_has_not_seen(optimized):
    # A search on plateaus magnifies rounding, so single runs end anywhere from 0.69 to 0.87.
    scores = pd.DataFrame(map(fit_metric.main, range(10))).mean()
    assert scores["training, before"] < 0.2
    assert scores["training, after"] > 0.75
    assert scores["held out, after"] > 0.55
