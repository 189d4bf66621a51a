"""The sums that a simulation draws are those of people who are drawn one by one."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import swjax as sw
from swjax.core import STRUCTURES
from swjax.core.data.cells import as_groups
from swjax.core.numerics.random import Stream
from swjax.core.sampling import cohorts
from swjax.core.sampling.people import draw_people
from swjax.core.sampling.trials import draw_trials, recruit
from swjax.runtime.bridge import numpy_kernel
from swjax.studies.population import population_of
from swjax.trial.trial import truth_of

REPLICATES = np.arange(20_000, dtype=np.uint32)
ORDERS = np.random.default_rng(0).permuted(np.repeat(np.arange(3)[:, None], len(REPLICATES), axis=1), axis=0)
KEY = np.array([0, 1], np.uint32)
GAPS = [[0, np.nan, 1, 1], [0, 0, np.nan, 1], [np.nan, 0, 0, 0]]
DECAY, BLOCK, NESTED = (STRUCTURES[n] for n in ("proportional_decay", "block_exchangeable", "nested_exchangeable"))
FOREIGN = BLOCK._replace(name="foreign")  # swjax has no inverse on cells for it, so it gets whole scatter matrices.


def _draw(working, population, replicates=REPLICATES, order=None):
    return draw_trials(Stream(jnp.asarray(KEY), replicates), population, working, order=order)


def _people(population, replicates):
    stream, members = recruit(Stream(jnp.asarray(KEY), replicates), population)
    return draw_people(stream, dataclasses.replace(population, most_people=24), members)


draw = numpy_kernel(_draw, static=1, work="lanes")
draw_few = numpy_kernel(_draw, static=1, work="small")
grouped = numpy_kernel(as_groups, work="small")
few_people = numpy_kernel(_people, work="small")


def check_same_law(one, other):
    for left, right in zip(one, other, strict=True):
        # Rounded, since two sums of the same whole numbers can differ in their last digit.
        assert stats.ks_2samp(left.round(9), right.round(9)).pvalue > 0.0001


def features(cells):
    mean, squares = cells.mean, cells.squares
    found = [mean[0, 0], mean[1, 3], mean[0, 2] - mean[0, 0], mean.sum(axis=(0, 1)), squares[0, 2], squares[2, 1]]
    if (earlier := cells.earlier) is not None:
        found += [earlier.products[0, 2], earlier.products[2, 3], earlier.squares[1, 3] - squares[1, 3]]
        found += [earlier.mean[0, 2] - mean[0, 2]]
    return found


@pytest.mark.long
@pytest.mark.parametrize(
    ("correlation", "outcome", "sizes"),
    [
        (sw.ExponentialDecay(0.1, 0.7), sw.Binary(0.5, [0.1, 0.4, 0.6, 0.8]), [60, 5, 30]),
        (sw.Exchangeable(0.1), sw.Binary(0.5, [0.1, 0.4, 0.6, 0.8]), [60, 5, 30]),
        (sw.NestedExchangeable(0.1, 0.05), sw.Count(0.3, 0.6), [200, 5, 30]),
        (sw.NestedExchangeable(-0.03, -0.01), sw.Continuous(0.5), [[9, 0, 2, 5], [1, 4, 0, 3], [0, 6, 6, 6]]),
        (sw.ProportionalDecay(-0.1, 0.6), sw.Continuous(0.5), [8, 2, 3]),
    ],
    ids=["binary", "blended", "count", "negative tau", "cohort"],
)
def test_sums_drawn_at_once_agree_in_distribution_with_people(correlation, outcome, sizes):
    population = population_of(truth_of(sw.Trial(sw.Design(GAPS, sizes), correlation, outcome)), dealt=True)
    assert not population.by_person
    working = DECAY if population.cohort else NESTED
    people = draw(working, dataclasses.replace(population, by_person=True), REPLICATES + len(REPLICATES), ORDERS)
    check_same_law(features(draw(working, population, REPLICATES, ORDERS)), features(people))


def test_exchangeable_binary_cells_keep_their_correlation_however_large():
    """An error of 1e-6 in a correlation would double the variance of the contrast."""
    size, means = 10**6, np.array([0.1, 0.4, 0.6, 0.8])
    trial = sw.Trial(sw.Design(GAPS, [size, 5, 30]), sw.Exchangeable(0.1), sw.Binary(0, means))
    cells = draw(NESTED, population_of(truth_of(trial), dealt=True), REPLICATES, ORDERS)
    first, _, third, _ = (cells.mean[0].T[cells.counts[0, 0] == size] - means).T / np.sqrt(means * (1 - means))[:, None]
    assert first.var() == pytest.approx(0.1, rel=0.08)
    assert np.mean((first - third) ** 2) == pytest.approx(2 * 0.9 / size, rel=0.08)


@pytest.mark.long
@pytest.mark.parametrize("sizes", [[1, 2, 1, 2, 1, 1], [3, 8, 2, 5, 4, 6]], ids=["singular Wishart", "unequal"])
def test_scatter_matrices_agree_in_distribution_with_people(sizes):
    trial = sw.Trial(sw.stepped_wedge([2, 2, 2], size=sizes), sw.ProportionalDecay(0.2, 0.6), sw.Continuous(0.5))
    population = population_of(truth_of(trial))

    def summed(means, every, inner, adjacent):
        return means[0, 1], means[3, 3], means[1, 0] * means[1, 1], means.sum(axis=(0, 1)), every, inner, adjacent

    def of_groups(cells):
        groups = grouped(cells)
        scatter = groups.scatter.sum(axis=(0, 1))
        return summed(groups.mean[:, 0], np.trace(scatter), np.trace(scatter[1:-1, 1:-1]), 2 * np.trace(scatter, 1))

    people = of_groups(draw(FOREIGN, dataclasses.replace(population, by_person=True), REPLICATES + len(REPLICATES)))
    check_same_law(people, of_groups(draw(FOREIGN, population, REPLICATES)))
    data = _tuned(np.pad(population.schedule, [(0, 0), (0, 2)]), population.size[:, 0])
    check_same_law(people, summed(data.means.swapaxes(0, 1), *data.within))


@numpy_kernel
def _tuned(schedule, sizes):
    stream = Stream(jnp.asarray(KEY), jnp.asarray(REPLICATES))
    return cohorts.TunedGenerator(schedule, sizes, 4, jnp.array([0.2, 0.6]), 0.5).draw(stream, DECAY)


def test_cells_are_the_sums_of_the_people_who_stayed():
    trial = sw.Trial(sw.Design(GAPS, [9, 12, 20], dropout=0.2), sw.ProportionalDecay(0.1, 0.5), sw.Count(0.3, 40))
    outcomes, seen = (array[..., 1] for array in few_people(population_of(truth_of(trial)), REPLICATES[:2]))
    cells = jax.tree.map(lambda array: array[..., -1], draw_few(DECAY, population_of(truth_of(trial)), REPLICATES[:2]))
    assert_array_equal(cells.gap, [[0, -1, 2, 1], [0, 1, -1, 2], [-1, 0, 1, 1]])
    assert_array_equal(cells.counts, seen.sum(axis=0))
    for cluster, period in np.argwhere(cells.gap > 0):
        pair = outcomes[seen[:, cluster, period], cluster][:, [period - cells.gap[cluster, period], period]]
        cell = jax.tree.map(lambda array, at=(cluster, period): array[at], cells._replace(weight=None))
        before, scatter = cell.earlier, np.cov(pair.T, bias=True) * len(pair)
        assert_allclose([before.mean, cell.mean], pair.mean(axis=0))
        assert_allclose([[before.squares, before.products], [before.products, cell.squares]], scatter)


def test_an_open_cohort_is_grouped_by_the_periods_that_people_are_seen_in():
    design = sw.Design(GAPS, [9, 10, 7], dropout=0.1, churn=0.35)
    population = population_of(truth_of(sw.Trial(design, sw.ProportionalDecay(0.1, 0.5), sw.Continuous(0.3))))
    outcomes, seen = (array[..., 1] for array in few_people(population, REPLICATES[:2]))
    groups = grouped(draw_few(FOREIGN, population, REPLICATES[:2]))
    counts, means, scatters = (array[:, 0, ..., 1] for array in (groups.counts, groups.mean, groups.scatter))
    assert_array_equal(counts > 0, groups.masks[groups.pattern, :, 1] & counts.any(axis=1, keepdims=True))
    products = scatters + counts[:, :, None] * means[:, :, None] * means[:, None] * (counts[:, None] > 0)
    for cluster, (y, present) in enumerate(zip((outcomes * seen).swapaxes(0, 1), seen.swapaxes(0, 1), strict=True)):
        mine = groups.cluster == cluster
        assert_array_equal(counts[mine].T @ (counts[mine] > 0), present.T @ present.astype(int))
        assert_allclose((counts * means)[mine].sum(axis=0), y.sum(axis=0))
        assert_allclose(products[mine].sum(axis=0), y.T @ y)


@pytest.mark.long
@pytest.mark.parametrize(
    "trial",
    [
        sw.Trial(sw.Design(GAPS, [300, 5, 30]), sw.NestedExchangeable(0.1, 0.05), sw.Count(0.3, 0.6)),
        sw.Trial(sw.Design(GAPS, 6, size_cv=0.4, dropout=0.1), sw.ProportionalDecay(0.1, 0.8), sw.Binary(0.1, 0.3)),
    ],
    ids=["dealt counts", "varying cohorts"],
)
def test_draws_do_not_depend_on_chunks_or_padding(trial):
    working = trial.correlation.structure
    plain = draw_few(working, population_of(truth_of(trial), dealt=True), REPLICATES[:16], ORDERS[:, :16])
    order = np.vstack([ORDERS[:, 12:16], [[3] * 4, [4] * 4]])
    other = draw_few(working, population_of(truth_of(trial), dealt=True, clusters=5), REPLICATES[12:16], order)
    assert_array_equal(other.weight[:, 0], [1, 1, 1, 0, 0])
    assert not other.counts[3:].any()
    for name in ("counts", "mean", "squares"):
        assert_allclose(getattr(other, name)[:3], getattr(plain, name)[..., 12:], atol=1e-12)


def test_each_row_gets_the_cluster_that_it_is_dealt():
    trial = sw.Trial(sw.Design(GAPS, [60, 5, 30]), sw.ExponentialDecay(0.1, 0.7), sw.Binary(0.5, 0.3))
    population = population_of(truth_of(trial), dealt=True)
    counts = draw(NESTED, population, REPLICATES, ORDERS).counts
    assert_array_equal((counts > 0).all(axis=2), ~np.isnan(GAPS))
    assert_array_equal(counts[:, 3], np.array([60, 5, 30])[ORDERS])
