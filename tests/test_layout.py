"""The folders say what they hold, and import one another in one direction only."""

import ast
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each may import from itself, and from those after it.
FOLDERS = [
    *("api/cli", "api/cli/readers", "api", "api/datasets", "api/templates", "api/refits"),
    *("api/stages", "api/imputed", "api/paper", "api/fits", "api/populations", "api/workflow"),
    *("api/plots", "api/answers", "api/storage", "api/results"),
    *("samplers/steps", "adjustments", "adjustments/lid"),
    *("adjustments/own_models", "samplers/effects", "adjustments/pooling"),
    *("samplers/normal", "samplers/resampling", "samplers"),
    *("adjustments/checks", "adjustments/sandwich", "models/tail", "models/instruments", "models"),
    *("models/lid", "models/contract", "models/priors", "models/smooths", "models/survival"),
    *("engine/reduction", "engine/kernels", "engine/equations", "engine/surveys", "engine/data"),
    *("engine/formula", "engine/formula/signs", "engine/smooths", "engine/groups"),
    *("engine/classical", "engine/tables", "engine"),
]


def package_of(folder):
    return f"pymc_quantile/{folder}".replace("/api", "").replace("/", ".")


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def depth_of(name):
    """That of the innermost folder which holds this module or member."""
    holders = [folder for folder in FOLDERS if f"{name}.".startswith(f"{package_of(folder)}.")]
    folder = max(holders, key=lambda folder: len(package_of(folder)))
    return FOLDERS.index(folder)


def modules(folder):
    return [path for path in (ROOT / folder).glob("*.py") if not path.name.startswith("__")]


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_run_one_way(folder):
    for path in modules(folder):
        ours = [name for name in imported(path) if name.startswith("pymc_quantile")]
        upward = [name for name in ours if depth_of(name) < depth_of(package_of(folder))]
        assert not upward, path


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_says_what_it_holds(folder):
    assert ast.get_docstring(ast.parse((ROOT / folder / "__init__.py").read_text()))


def test_every_folder_has_a_layer_and_is_installed():
    tops = {folder.split("/")[0] for folder in FOLDERS}
    found = {path.parent for top in tops for path in (ROOT / top).rglob("*.py")}
    assert found == {ROOT / folder for folder in FOLDERS}
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert set(settings["tool"]["setuptools"]["packages"]) == set(map(package_of, FOLDERS))


def test_tests_mirror_the_source():
    folders = {
        path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/*/**/test_*.py")
    }
    assert {folder.as_posix() for folder in folders} <= set(FOLDERS)
