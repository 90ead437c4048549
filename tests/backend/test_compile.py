import jax
import numpy as np
import pytest

from jaxsmooth._backend import compile as compiling


def test_only_an_unknown_option_is_left_out(monkeypatch):
    monkeypatch.setitem(compiling._OPTIONS, "xla_no_such_option", True)
    monkeypatch.setattr(compiling, "_refused", set())
    given = []
    jit = jax.jit

    def spy(function, **options):
        given.append(options["compiler_options"])
        return jit(function, **options)

    monkeypatch.setattr(jax, "jit", spy)
    assert compiling.quick_jit(lambda x: 2 * x)(np.float64(3)) == 6
    assert "xla_no_such_option" in given[0] and "xla_no_such_option" not in given[-1]
    assert given[-1]["xla_backend_optimization_level"] == 1


def test_this_jaxlib_takes_the_options():
    """If this fails on a new JAX, first fits have become slower: look for the new switches."""
    compiling.quick_jit(lambda x: x + 1)(np.float64(1))
    assert compiling._refused <= {"xla_cpu_use_fusion_emitters"}


def test_other_errors_come_through():
    def failing(x):
        raise jax.errors.JaxRuntimeError("out of memory")

    with pytest.raises(jax.errors.JaxRuntimeError, match="out of memory"):
        compiling.quick_jit(failing)(1.0)


def test_the_options_follow_the_data_and_numpy_stays_on_the_cpu(monkeypatch):
    given = []
    jit = jax.jit

    def spy(function, **options):
        given.append(options["compiler_options"])
        return jit(function, **options)

    monkeypatch.setattr(jax, "jit", spy)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    result = compiling.quick_jit(lambda x: 2 * x)(np.float64(3))
    assert result.committed and result.device.platform == "cpu" and given[-1]
    monkeypatch.setattr(compiling, "platform_of", lambda arrays: "gpu")
    assert compiling.quick_jit(lambda x: 2 * x)(result) == 12 and not given[-1]
