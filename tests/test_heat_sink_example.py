import numpy as np

from examples import heat_sink


def test_no_design_on_a_fine_grid_is_much_lighter():
    height, thickness = np.meshgrid(np.linspace(0.01, 0.08, 300), np.geomspace(2e-4, 2e-3, 100))
    lightest = np.inf
    for metal in heat_sink.METALS:
        for fins in range(3, 31):
            design = {"fins": fins, "height": height, "metal": metal, "thickness": thickness}
            grams, constraints, _ = heat_sink.simulate(design)
            lightest = grams.min(initial=lightest, where=np.max(constraints, axis=0) <= 0)
    result = heat_sink.main()
    assert result.success and result.fun < 1.01 * lightest
