import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from swjax.core.numerics import random

pytestmark = pytest.mark.usefixtures("x64")

KEY = np.array([12345, 678], np.uint32)


def stream(replicates):
    return random.Stream(jnp.asarray(KEY), jnp.arange(replicates, dtype=jnp.uint32))


def test_threefry_is_jaxs():
    counters = jnp.arange(2000, dtype=jnp.uint32) * 2_000_003
    assert_array_equal(jnp.concatenate(random.threefry(KEY, *counters.reshape(2, -1))), threefry_2x32(KEY, counters))


def test_normals_have_the_right_body_and_tails():
    draws = np.asarray(jax.jit(lambda: random.normal(stream(200_000), (100,), float))())
    edges = np.r_[-np.inf, -5, np.linspace(-4.5, 4.5, 91), 5, np.inf]
    expected = np.diff(stats.norm.cdf(edges)) * draws.size
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > 0.001
    for cut in (3, 4, 5):
        assert stats.binomtest(int((np.abs(draws) > cut).sum()), draws.size, 2 * stats.norm.sf(cut)).pvalue > 0.001
    for left, right in ((draws[1:], draws[:-1]), (draws[:, 1:], draws[:, :-1])):
        assert abs(np.mean(left * right)) < 4 / draws.size**0.5
        assert abs(np.mean((left**2 - 1) * (right**2 - 1))) < 8 / draws.size**0.5


def test_the_far_tail_follows_box_muller_and_is_finite():
    high = np.array([0, 0, 1, 1000, 2**31, 2**32 - 1], np.uint32)
    low = np.array([2**24 - 1, 5 << 24, 2**22, 123456789, 2**23, 2**32 - 1], np.uint32)
    radius = np.sqrt(-2 * np.log((high * 256.0 + (low >> 24) + 0.5) / 2**40))
    expected = radius * np.sin(np.pi * ((low % 2**24 + 0.5) / 2**24 - 0.5))
    assert expected[0] > 7.5
    assert_allclose(random.normal_from_bits(jnp.asarray(high), jnp.asarray(low)), expected, atol=2e-6)


def test_a_replicate_does_not_depend_on_its_neighbours():
    def draw(replicates):
        return random.chi_square(random.Stream(jnp.asarray(KEY), replicates), jnp.array([[2.0], [3.0]]))

    together = jax.jit(draw)(jnp.arange(64, dtype=jnp.uint32))
    assert_allclose(together[:, 40:48], jax.jit(draw)(jnp.arange(40, 48, dtype=jnp.uint32)), rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_chi_square(dtype):
    dof = np.array([0, 1, 2, 3, 10, 400, 5000, 1e7], dtype)
    draws = np.asarray(jax.jit(lambda: random.chi_square(stream(400_000), jnp.asarray(dof)[:, None]))())
    assert draws.dtype == dtype
    assert not draws[0].any()
    for k, row in zip(dof[1:], draws[1:], strict=True):
        assert stats.kstest(row, stats.chi2(k).cdf).pvalue > 0.001


def test_gamma():
    shapes = np.array([0.25, 1, 2.5, 400], np.float32)
    draws = jax.jit(lambda: random.gamma(stream(200_000), jnp.asarray(shapes)[:, None]))()
    for shape, row in zip(shapes, draws, strict=True):
        assert stats.kstest(row, stats.gamma(shape).cdf).pvalue > 0.001


@pytest.mark.long
def test_binomial_on_both_sides_of_each_switch():
    cases = [(1, 0.3), (7, 0.5), (19, 0.51), (20, 0.5), (21, 0.48), (50, 0.3), (999, 0.01), (1001, 0.01), (60, 0.97)]
    cases += [(5000, 0.3), (5000, 0.999), (1e6, 2e-6), (1e6, 2e-5), (1e9, 0.4), (0, 0.3), (40, 0), (40, 1)]
    trials, chances = np.array(cases).T[:, :, None]
    chances = chances.astype(np.float32)
    draws = np.asarray(
        jax.jit(lambda: random.binomial(stream(500_000).branch(0), jnp.asarray(trials), jnp.asarray(chances)))()
    )
    assert_array_equal(draws[-3:].T, np.tile([0, 0, 40], (500_000, 1)))
    for (n,), (p,), row in zip(trials, chances, draws[:-3], strict=False):
        law = stats.binom(int(n), float(p))
        edges = np.unique(np.r_[-1, law.ppf(stats.norm.cdf(np.linspace(-4, 4, 60))), n])
        expected = np.diff(law.cdf(edges)) * len(row)
        assert stats.chisquare(np.histogram(row, edges + 0.5)[0], expected).pvalue > 0.001, (n, p)


@pytest.mark.parametrize("dof", [0, 2, 9])
def test_wishart_moments_and_rank(dof):
    factors = np.asarray(_bartlett(jnp.array([float(dof)])))
    wishart = np.einsum("ikr,jkr->rij", factors, factors)
    assert_allclose(wishart.mean(axis=0), dof * np.eye(4), atol=0.06)
    assert_allclose(wishart.var(axis=0), dof * (1 + np.eye(4)), rtol=0.04)
    assert np.linalg.matrix_rank(wishart[0]) == min(dof, 4)


_bartlett = jax.jit(lambda dof: random.bartlett_factor(stream(100_000), dof, 4))
