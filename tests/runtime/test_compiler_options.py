"""The other tests compile in a quicker way. These check the options that a user's program gets."""

import functools

import jax
import jax.numpy as jnp
import pytest
from cases import aep

import swjax as sw
from swjax.core.numerics.lanes import stored
from swjax.core.sampling.steps import draw_stage
from swjax.runtime import bridge
from swjax.runtime.bridge import compiler_options
from swjax.studies import calls

JAX = jax.__version_info__[:2]
KNOWN_TO_BE_REFUSED = {
    "xla_cpu_use_fusion_emitters": JAX >= (0, 11),
    "xla_cpu_experimental_ynn_fusion_type": JAX < (0, 9),
}
BINARY = sw.Trial(sw.stepped_wedge([4, 4], size=20), sw.Exchangeable(0.03), sw.Binary(0.5, 0.4))

on_a_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="a GPU has other options")


def required(work):
    return {name: value for name, value in bridge._CPU_OPTIONS[work].items() if not KNOWN_TO_BE_REFUSED.get(name)}


@pytest.mark.parametrize("work", bridge._CPU_OPTIONS)
def test_xla_accepts_every_option(work):
    assert compiler_options(work, "cpu").items() >= required(work).items()


@on_a_cpu
@pytest.mark.parametrize("work", ["lanes", "solver"])
def test_the_options_keep_a_stored_array(work):
    """XLA takes the name of a pass that it no longer has without a word, so this looks at the program."""

    def kernels_with(step):
        function = jax.jit(lambda x: step(jnp.sin(x) + 1) * 2, compiler_options=compiler_options(work, "cpu"))
        return function.lower(jnp.ones(64)).compile().as_text().count(" fusion(")

    assert kernels_with(stored) > kernels_with(lambda x: x)


class ReachedError(Exception):
    pass


@on_a_cpu
@pytest.mark.parametrize(
    ("trial", "kernel", "work"), [(aep(), calls.tuned_call, "lanes"), (BINARY, draw_stage, "solver")]
)
def test_a_simulation_is_compiled_with_them(monkeypatch, trial, kernel, work):
    def jit(function, jit=jax.jit, **settings):
        if function is kernel:
            raise ReachedError(settings["compiler_options"])
        return jit(function, **settings)

    monkeypatch.setattr(bridge, "_shared_jit", functools.cache(bridge._jit))
    monkeypatch.setattr(bridge, "compiler_options", compiler_options)
    monkeypatch.setattr(jax, "jit", jit)
    with pytest.raises(ReachedError) as reached:
        sw.simulate_power(trial, replicates=10)
    assert reached.value.args[0].items() >= required(work).items()


def test_an_unknown_option_does_not_drop_the_others(monkeypatch, caplog):
    caplog.set_level("WARNING", "swjax")
    known = {"xla_backend_optimization_level": 0, "xla_cpu_prefer_vector_width": 512}
    monkeypatch.setitem(bridge._CPU_OPTIONS, "partly known", {"xla_no_such_option": True} | known)
    assert compiler_options("partly known", "cpu") == known
    assert "refuses the compiler option xla_no_such_option" in caplog.text
    assert compiler_options("lanes", "gpu") == {
        "xla_gpu_exclude_nondeterministic_ops": True,
        "xla_gpu_enable_while_loop_double_buffering": True,
    }
