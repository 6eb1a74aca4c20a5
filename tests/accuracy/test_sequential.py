"""The classical algorithms have the means and variances that their papers give."""

import numpy as np
import pytest

import beam_moments as bm
from beam_moments import sequential
from tests.accuracy import coverage, streams

ITEMS = streams.stream("zipf 0.6", 600)
FREQUENCIES = streams.frequencies(ITEMS)


def assert_spread(found, truth, variance):
    errors = coverage.relative_errors(found, truth)
    low, high = coverage.rms_range(len(found))
    assert low <= coverage.rms(errors) * truth / np.sqrt(variance) <= high
    assert coverage.is_unbiased(errors)


@pytest.mark.parametrize("g", [lambda f: f**3, np.sqrt])
@pytest.mark.parametrize("items", [ITEMS, np.sort(ITEMS)], ids=["shuffled", "sorted"])
def test_ams_sampling_has_the_variance_of_a_uniform_position(g, items):
    remaining = np.concatenate([np.arange(1, f + 1) for f in FREQUENCIES])
    answers = len(items) * (g(remaining) - g(remaining - 1))
    samplers = [sequential.AmsSampling(g, 1, 100, seed=seed) for seed in range(200)]
    found = [sampler.update(items).estimate() for sampler in samplers]
    assert_spread(found, g(FREQUENCIES).sum(), answers.var() / 100)


def test_ams_sampling_forgets_items_that_no_copy_holds():
    items = np.repeat(np.arange(500), 2)
    samplers = [sequential.AmsSampling(lambda f: f**2, 1, 1, seed=seed) for seed in range(200)]
    found = [sampler.update(items).estimate() for sampler in samplers]
    assert set(found) == {1000, 3000}
    assert_spread(found, 2000, 1000**2)
    assert all(len(sampler._running) <= 2 for sampler in samplers)


def test_ams_sampling_sized_for_a_moment_is_within_epsilon():
    samplers = (sequential.AmsSampling.for_moment(2, 60, 0.5, seed=seed) for seed in range(30))
    found = [sampler.update(ITEMS).estimate() for sampler in samplers]
    far = np.abs(coverage.relative_errors(found, (FREQUENCIES**2).sum())) > 0.5
    coverage.assert_rate(far.sum(), len(found), 0.05)


def test_cvm_is_unbiased_and_within_epsilon_whatever_the_repeats():
    items = streams.stream("zipf 0.6", 10_000)
    found = [sequential.Cvm(0.3, seed=seed).update(items).estimate() for seed in range(200)]
    errors = coverage.relative_errors(found, len(np.unique(items)))
    assert errors.any()
    assert coverage.is_unbiased(errors)
    coverage.assert_rate((np.abs(errors) > 0.3).sum(), len(found), 0.05)


def test_tug_of_war_has_the_variance_of_four_wise_independent_signs():
    wars = [sequential.TugOfWar(0.5, seed=seed) for seed in range(300)]
    found = [war.update(np.unique(ITEMS), FREQUENCIES).estimate() for war in wars]
    f2, f4 = (FREQUENCIES**2).sum(), (FREQUENCIES**4).sum()
    assert_spread(found, f2, 2 * (f2**2 - f4) / bm.median_of_means_size(2, 0.5)[1])
