"""Both ways to sweep the factors, against the plain update of the covariance."""

import jax
import numpy as np
import pytest

from jbeam.blocks.estimators.factored import Factors, Term, sweep_at_once, sweep_in_turn


@pytest.mark.parametrize("sweep", [sweep_in_turn, sweep_at_once])
def test_the_new_factors_are_those_of_the_new_covariance(sweep):
    random = np.random.default_rng(0)
    upper = np.eye(6) + np.triu(random.normal(size=(6, 6)), 1)
    diagonal = random.uniform(0.1, 2, 6)
    terms = [Term(random.normal(size=6), weight) for weight in (0.7, 0.0, 3.0)]

    with jax.enable_x64(True):
        factors, sums = jax.device_get(jax.jit(sweep)(Factors(upper.T, diagonal), terms))

    covariance = upper * diagonal @ upper.T
    for (row, weight), found in zip(terms, sums, strict=True):
        gain = covariance @ row
        variance = 1 + weight * row @ gain
        covariance -= weight / variance * np.outer(gain, gain)
        np.testing.assert_allclose([*found.gain, found.variance], [*gain, variance])
    np.testing.assert_allclose(factors.columns.T * factors.diagonal @ factors.columns, covariance)
    np.testing.assert_array_equal(np.triu(factors.columns), np.eye(6))
