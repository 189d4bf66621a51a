import ast
import importlib.util
import pickle
import re
import subprocess
import sys

import pytest
from cases import ROOT, aep
from importlinter.cli import lint_imports

import swjax as sw


def test_imports_point_one_way():
    assert lint_imports(config_filename=str(ROOT / "pyproject.toml"), no_cache=True) == 0


def test_no_underscore_name_is_imported_from_another_package():
    def is_private(name):
        return name.startswith("_") and not name.endswith("__")

    found = []
    for path in (ROOT / "swjax").rglob("*.py"):
        package = ".".join(path.relative_to(ROOT).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                names = [*module.split("."), *(alias.name for alias in node.names)]
                if any(map(is_private, names)) and package not in (module, module.rpartition(".")[0]):
                    found.append(f"{path.relative_to(ROOT)}:{node.lineno}")
    assert not found


def test_every_public_name_loads():
    assert set(dir(sw)) == {*sw.__all__, "core", "plots"}
    assert all(callable(getattr(sw, name)) for name in sw.__all__)


def test_what_results_hold_can_be_pickled():
    held = [*sw.core.FAMILIES.values(), *sw.core.STRUCTURES.values()]
    assert pickle.loads(pickle.dumps(held)) == held


UNTOUCHED = """
import sys, jax
before = dict(jax.config.values)
import swjax as sw
trial = sw.Trial(sw.stepped_wedge([5, 5, 5], size=22), sw.ProportionalDecay(0.03, 0.2), sw.Continuous(0.325))
print(sw.power(trial).power)
assert not {"pandas", "matplotlib", "scipy.optimize", "distributed"} & sys.modules.keys()
from swjax import *
assert dict(jax.config.values) == before and jax.numpy.ones(1).dtype == "float32"
"""


def test_swjax_changes_no_jax_setting_and_power_loads_little():
    printed = subprocess.run([sys.executable, "-c", UNTOUCHED], stdout=subprocess.PIPE, check=True).stdout
    assert float(printed) == pytest.approx(0.80523710913, abs=1e-11)


@pytest.mark.parametrize(
    ("module", "options", "extra"),
    [("distributed", {"client": 1}, "dask"), ("pyarrow", {"output": "a.parquet"}, "files")],
)
def test_a_missing_extra_names_its_install_command(monkeypatch, module, options, extra):
    sweep = sw.sweep
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(sw.SwjaxError, match=re.escape(f'pip install ".[{extra}]"')):
        sweep([aep()], replicates=1, seed=0, **options)
