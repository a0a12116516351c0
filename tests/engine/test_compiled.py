"""The library's use of numba: compiling, caching, and its reliance on numba's private names."""

import collections
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import pymc_quantile  # noqa: F401 (for what it teaches numba)

SOLVE = "import pymc_quantile as pmq; pmq.rq([[1, 0], [1, 1], [1, 2], [1, 4]], [1, 3, 2, 6], 0.5)"


@pytest.mark.slow
def test_only_the_first_run_says_that_it_is_compiling(tmp_path):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", SOLVE]
    runs = [subprocess.run(command, env=settings, capture_output=True, check=True) for _ in "12"]
    assert [run.stderr.count(b"Compiling") for run in runs] == [1, 0]


def test_users_named_tuples_keep_the_names_of_our_methods():
    body = collections.namedtuple("Body", "force add")(6.0, 2.0)
    assert numba.njit(lambda body: body.force / body.add)(body) == 3


@pytest.mark.slow
def test_it_works_with_numba_switched_off():
    fit = "pmq.ALD('foodexp ~ income', pmq.datasets.engel()).fit(50).summary().iloc[1, 0]"
    command = [sys.executable, "-c", f"import pymc_quantile as pmq; print({fit})"]
    slope = subprocess.check_output(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert float(slope.split()[-1]) == pytest.approx(0.55, abs=0.03)


# `engine/compiled.py` is the only module that relies on what numba does not document.
UNDOCUMENTED = [
    "numba.core.typing.templates:infer_getattr",
    "numba.core.typing.templates:make_overload_method_template",
    "numba.core.typing.templates:_OverloadMethodTemplate._resolve",
    "numba.core.dispatcher:Dispatcher.enable_caching",
    "numba.core.options:DefaultOptions._nrt",
    "numba.core.options:DefaultOptions.no_cfunc_wrapper",
]


@pytest.mark.parametrize("name", UNDOCUMENTED)
def test_numba_still_has_the_private_names_that_we_use(name):
    try:
        resolved = pkgutil.resolve_name(name)
    except (AttributeError, ImportError):
        resolved = None
    assert resolved is not None, f"numba {numba.__version__} has no {name}; see engine/compiled.py."


def test_no_other_module_imports_from_numbas_core():
    root = Path(__file__).parents[2]
    folders = "adjustments", "api", "engine", "extensions", "models", "samplers"
    modules = [path for folder in folders for path in (root / folder).rglob("*.py")]
    users = [path.name for path in modules if "numba.core" in path.read_text(encoding="utf-8")]
    assert users == ["compiled.py"]
