"""An accelerator's plan: run on a CPU that is said to have its memory, lowered for CUDA, and run on any GPU."""

import re
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from cases import CORRELATIONS, OUTCOMES, aep
from jax.extend.core import ClosedJaxpr, Jaxpr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from pytest import approx
from speed_rows import ROWS
from trials import typical

import swjax as sw
from swjax.core.numerics import lanes
from swjax.core.solvers import replicates
from swjax.simulation import batches
from swjax.simulation.simulated_power import simulated
from swjax.simulation.simulation import simulation_of
from swjax.studies import calls as kernel_calls
from swjax.studies import counts, shapes
from swjax.studies.calls import kernel_call
from swjax.studies.shapes import CallShape, accelerator_shape

BINARY = sw.Trial(sw.stepped_wedge([4, 4], size=10), sw.Exchangeable(0.03), sw.Binary(0.5, 0.4))
EXHAUSTED = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 2147483648 bytes.")


@pytest.fixture
def accelerator(monkeypatch):
    """Call it with the bytes of memory, and the most replicates that really fit. It lists the calls that succeed."""
    calls, run = [], batches.estimates_of

    def install(memory, fitting=np.inf):
        def watched(simulation, start, stop, shape, device):
            if shape.size > fitting:
                raise EXHAUSTED
            calls.append((simulation, shape, device))
            return run(simulation, start, stop, shape, device)

        for module in (kernel_calls, batches):
            monkeypatch.setattr(module, "memory_of", lambda _: memory)
        monkeypatch.setattr(shapes, "_MOST_LANES", 256)
        monkeypatch.setattr(kernel_calls, "_largest_sizes", {})
        monkeypatch.setattr(kernel_calls, "_known_to_fit", set())
        monkeypatch.setattr(batches, "estimates_of", watched)
        return calls

    return install


def estimates(trial):
    return simulated(trial, sw.Analysis(), (1500, 0, "float64"), False, keep_estimates=True).estimates()


def assert_same(found, expected):
    assert found["status"].equals(expected["status"])
    assert_allclose(found.drop(columns="status"), expected.drop(columns="status"), rtol=1e-6, atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("trial", [aep(), BINARY], ids=["tuned", "general"])
def test_one_call_and_one_compilation_give_the_same_results_as_a_cpu(trial, accelerator, compilations):
    expected = estimates(trial)
    calls = accelerator(2**34)
    compilations.clear()
    assert_same(estimates(trial), expected)
    assert [shape[:2] for _, shape, _ in calls] == [(2048, 256)]
    sw.simulate_power(trial, replicates=5000, seed=2, progress=False)
    assert len(compilations) <= 1


@pytest.mark.long
def test_a_call_is_as_large_as_two_of_them_may_be(accelerator):
    expected, simulation = estimates(BINARY), simulation_of(BINARY, sw.Analysis(), 1500, 0, "float64")
    accelerator(2**34)
    memory = int(1.5 * kernel_calls.bytes_needed(simulation, accelerator_shape(simulation), jax.devices()[0]))
    calls = accelerator(memory)
    assert_same(estimates(BINARY), expected)
    assert [shape.size for _, shape, _ in calls] == [1024, 1024]
    assert memory / 2 < 2 * kernel_calls.bytes_needed(*calls[0]) < memory


@pytest.mark.long
def test_a_call_is_halved_when_the_device_runs_out(accelerator):
    expected = estimates(BINARY)
    calls = accelerator(2**34, fitting=1500)
    assert_same(estimates(BINARY), expected)
    assert [shape.size for _, shape, _ in calls] == [1024, 1024]
    accelerator(2**34, fitting=0)
    with pytest.raises(sw.SwjaxError, match=r"too little free memory for two replicates.*JAX_PLATFORMS=cpu"):
        estimates(BINARY)


def test_the_first_batch_fills_an_accelerator():
    queue = batches.WorkQueue([batches.Span(simulation_of(BINARY, sw.Analysis(), 10_000, 0, "float64"), 0, 10_000)])
    assert [span.replicates for span in queue.next_batch(1.0, 2, accelerated=True)] == [10_000]


@pytest.mark.long
@pytest.mark.parametrize(
    ("trial", "options"),
    [
        (aep(), {"analysis": sw.Analysis.small_sample(), "smooth": True}),
        (aep(), {"dtype": "float32"}),
        (BINARY.replace(control_mean=0.04), {"analysis": sw.Analysis.small_sample(alternative="greater")}),
        (BINARY, {"test": "randomisation"}),
    ],
)
@pytest.mark.filterwarnings("ignore::swjax.SwjaxWarning")
def test_the_device_counts_as_numpy_does(trial, options, accelerator, monkeypatch, tmp_path):
    accelerator(2**34)
    expected = sw.simulate_power(trial, replicates=1500, estimates=tmp_path / "host.csv", **options)
    monkeypatch.setattr(kernel_calls, "_WORTH_COUNTING_ON_THE_DEVICE", 0)
    tallies, tally = [], counts._tally_on_the_device
    monkeypatch.setattr(counts, "_tally_on_the_device", lambda *given: tallies.append(1) or tally(*given))
    found = sw.simulate_power(trial, replicates=1500, estimates=tmp_path / "device.csv", **options)
    assert tallies and found._findings.counts[:3] == expected._findings.counts[:3]
    assert (found.power, found.mean, found.sd) == (
        approx(expected.power, abs=1e-5),
        approx(expected.mean),
        approx(expected.sd),
    )
    assert_frame_equal(found.estimates(), expected.estimates(), atol=1e-4)


@pytest.mark.long
def test_a_users_data_and_results_are_the_same_on_a_device(accelerator, monkeypatch):
    def estimator(cells, *, data, key):
        first = data["outcomes"][0, 0, 1]
        return {
            "a": sw.Result(first, 1, truth=cells.mean[0, 1]),
            "b": sw.Result(first, 1, 9, jax.random.uniform(key), (0, first)),
        }

    def swept():
        with pytest.warns(sw.SwjaxWarning):
            return sw.sweep([aep()], analyses={"mine": estimator}, replicates=3000, seed=1)

    expected = swept()
    accelerator(2**30)
    monkeypatch.setattr(kernel_calls, "_WORTH_COUNTING_ON_THE_DEVICE", 1)
    pd.testing.assert_frame_equal(swept(), expected)


@pytest.mark.long
@pytest.mark.many_trials
def test_slow_replicates_do_not_hold_up_the_others(monkeypatch):
    simulation = simulation_of(typical(sw.ExponentialDecay(0.005, 0.8)), sw.Analysis.paper(), 8192, 0, "float64")
    passes, needed, advance, solve = [], [], replicates.advance, replicates.solve_replicates

    def counted(problem, tolerance, most, state):
        jax.debug.callback(lambda status: passes.append(len(status)), state.status)
        return advance(problem, tolerance, most, state)

    def solved(*problem, **options):
        state = solve(*problem, **options)
        jax.debug.callback(needed.extend, state.iterations)
        return state

    monkeypatch.setattr(replicates, "advance", counted)
    monkeypatch.setattr(replicates, "solve_replicates", solved)
    _, (lanes, *others) = kernel_call(
        simulation, np.arange(8192, dtype=np.uint32), accelerator_shape(simulation).at_most(8192), "gpu"
    )
    with jax.enable_x64(True):
        jax.block_until_ready(jax.jit(partial(kernel_calls.general_call, lanes, True))(*others[1:]))
    jax.effects_barrier()
    assert max(needed) == 200 and sum(passes) <= 2 * sum(map(int, needed))


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield from equations(getattr(inner, "jaxpr", inner))


ADDING_SCATTER = r"stablehlo\.scatter.*\n.*\n.*stablehlo\.add"


def check_lowering(trial, analysis, dtype):
    """The number of replicates is a prime, so it is easy to find in the shapes."""
    size, simulation = 1009, simulation_of(trial, analysis, 1, 0, dtype)
    kernel, arguments = kernel_call(
        simulation, np.zeros(1, np.uint32), CallShape(size, size if simulation.tuned else 251, True), "gpu"
    )
    with jax.enable_x64(dtype == "float64"):
        traced = kernel.trace(*arguments)
        lowered = traced.lower(lowering_platforms=("cuda",))
    assert lowered.out_info[0].effect.dtype == dtype
    assert "custom_call" not in lowered.as_text() and "optimization_barrier" not in lowered.as_text()
    # The order in which a scatter adds changes from run to run.
    assert not re.search(ADDING_SCATTER, lowered.as_text())
    for equation in equations(traced.jaxpr.jaxpr):
        if equation.primitive.name == "scan":
            assert equation.params["length"] < size or equation.params["length"] % size
        if equation.primitive.name == "dynamic_slice":  # A loop over the replicates would have to pick some out.
            assert equation.invars[0].aval.shape.count(size) == equation.outvars[0].aval.shape.count(size)


@pytest.mark.mostly_long(quick=2)
@pytest.mark.parametrize(
    ("structure", "family", "dropout", "dtype", "analysis"),
    [
        ("proportional_decay", "gaussian", 0, "float64", sw.Analysis()),
        ("proportional_decay", "gaussian", 0, "float32", sw.Analysis.small_sample()),
        ("proportional_decay", "binomial", 0.1, "float32", sw.Analysis()),
        (
            "block_exchangeable",
            "gaussian",
            0.1,
            "float64",
            sw.Analysis(method="reml", variance="mb", dof="kenward-roger"),
        ),
        ("exponential_decay", "gaussian", 0, "float32", sw.Analysis(estimand="average", trend="linear")),
        ("nested_exchangeable", "poisson", 0, "float64", sw.Analysis()),
        ("exchangeable", "binomial", 0, "float32", sw.Analysis(test="randomisation")),
        ("independence", "poisson", 0, "float32", sw.Analysis()),
    ],
)
def test_kernels_lower_for_cuda_with_no_loop_over_replicates(structure, family, dropout, dtype, analysis):
    trial = sw.Trial(sw.stepped_wedge([4, 4], size=10, dropout=dropout), CORRELATIONS[structure], OUTCOMES[family])
    check_lowering(trial, analysis, dtype)


@pytest.mark.long
@pytest.mark.parametrize("row", ROWS, ids=str)
def test_every_row_of_the_speed_map_lowers_for_cuda(row):
    check_lowering(row.trial, row.analysis, "float64")


@pytest.mark.parametrize("shape", [(9,), (9, 4)])
def test_sums_by_place_are_the_same_without_a_scatter(shape):
    random = np.random.default_rng(0)
    values, places = random.integers(9, size=(9, 4, 3)).astype("float32"), random.integers(5, size=shape, dtype="int32")
    expected = np.einsum("nlk,nlp->plk", values, np.eye(5)[np.broadcast_to(places.reshape(9, -1), (9, 4))])
    for way in (lanes._by_scatter, lanes._by_comparison):
        np.testing.assert_array_equal(way(values, places, 5), expected)
    scatter = jax.jit(lanes._by_scatter, static_argnums=2).lower(values, places, 5).as_text()
    assert re.search(ADDING_SCATTER, scatter)


def test_a_repeated_call_that_runs_out_of_memory_is_halved_too(accelerator, monkeypatch):
    expected = sw.simulate_power(BINARY, replicates=200).power
    monkeypatch.setitem(globals(), "EXHAUSTED", ValueError(str(EXHAUSTED)))
    calls = accelerator(2**40, fitting=256)
    assert sw.simulate_power(BINARY, replicates=200).power == expected
    assert 0 < max(shape.size for _, shape, _ in calls) <= 256
    assert not kernel_calls.is_out_of_memory(ValueError("Shapes differ."))


@pytest.mark.long
@pytest.mark.skipif(jax.default_backend() == "cpu", reason="needs a GPU")
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("trial", "analysis"),
    [
        *(pytest.param(row.trial, row.analysis, id=str(row)) for row in ROWS),
        pytest.param(typical(), sw.Analysis(test="randomisation"), id="randomisation"),
    ],
)
def test_a_gpu_gives_the_estimates_of_the_cpu(trial, analysis):
    """Outcomes are drawn in float32, which each device rounds in its own way. So a few trials differ by an outcome."""
    span = batches.Span(simulation_of(trial, analysis, 256, 1, "float64"), 0, 256)
    found, again, expected = (
        pd.DataFrame(batches.run_batch([span], True, jax.devices(platform)[0])[0][0].estimates)
        for platform in ("gpu", "gpu", "cpu")
    )
    assert_frame_equal(found, again, check_exact=True)
    close = np.isclose(found, expected, rtol=1e-3, atol=1e-3 * expected["effect"].std(), equal_nan=True)
    assert close.all(axis=1).mean() >= 0.95, dict(zip(found, close.mean(axis=0), strict=True))
