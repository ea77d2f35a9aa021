from examples import many_fits


def test_every_fit_finds_its_own_unknowns():
    assert many_fits.main(16).max() < 0.15
