import numpy as np

from balancing.tilt import tilted


def test_tilting_a_normal_sample_is_the_ratio_of_two_densities():
    x = np.random.default_rng(0).normal(size=(20_000, 1))
    found = tilted(np.ones(len(x)), x, np.array([0.5]))
    ratio = np.exp(0.5 * x[:, 0])
    np.testing.assert_allclose(found, ratio / ratio.sum(), rtol=0.08)


def test_a_mean_beyond_the_rows_and_a_constant_term_still_give_weights():
    terms = np.c_[np.arange(10.0), np.full(10, 3.0)]
    found = tilted(np.ones(10), terms, np.array([20.0, 4.0]))
    assert np.isclose(found.sum(), 1) and (np.diff(found) >= 0).all() and found[-1] > 0.9
