import numpy as np

from experiments.evaluation.comparison import plotted_losses
from experiments.plots import curves


def test_the_attacker_is_drawn_at_its_best_so_far_and_the_legend_says_so():
    losses = np.array([[[5.0, 2.0, 9.0, 1.0]]])
    [axes] = curves.average(plotted_losses({"zo_sgd": losses, "attacker": losses})).axes
    assert {line.get_label(): line.get_ydata().tolist() for line in axes.lines} == {
        "ZO-SGD": [5, 2, 9, 1],
        "Learned attacker, best so far": [5, 2, 2, 1],
    }
