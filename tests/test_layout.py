"""The folders say what they hold, and imports run in one direction."""

import ast
import tomllib
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# A folder of the core may import itself and those before it, but not `extensions` or `api`.
CORE = ["engine", "models", "adjustments", "samplers"]
FOLDERS = [*CORE, "extensions", "api"]


def modules(folder):
    """The paths of all modules under one of the project's folders."""
    return sorted((ROOT / folder).rglob("*.py"))


def dotted(path):
    """The name by which a module is imported. The contents of `api` are at the package's top."""
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(["pymc_quantile", *(part for part in parts if part not in ("api", "__init__"))])


PATHS = {dotted(path): path for folder in FOLDERS for path in modules(folder)}


def imported(path):
    """The project's modules that a module imports, as paths relative to the project's root."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            names = [name if name in PATHS else node.module for name in members]
        else:
            continue
        yield from (PATHS[name].relative_to(ROOT) for name in names if name in PATHS)


@pytest.mark.parametrize("folder", CORE)
def test_a_folder_of_the_core_imports_only_those_before_it(folder):
    allowed = set(CORE[: CORE.index(folder) + 1])
    for path in modules(folder):
        assert {other.parts[0] for other in imported(path)} <= allowed, path


def test_no_class_name_has_two_meanings():
    trees = (ast.parse(path.read_text()) for path in PATHS.values())
    names = Counter(node.name for tree in trees for node in tree.body if type(node) is ast.ClassDef)
    assert [name for name, count in names.items() if count > 1] == []


def test_every_folder_says_what_it_holds_and_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    init_files = {path.parent / "__init__.py" for path in PATHS.values()}
    assert sorted(listed) == sorted(map(dotted, init_files))
    for path in init_files:
        assert ast.get_docstring(ast.parse(path.read_text())), path


def test_tests_mirror_the_source():
    for path in ROOT.glob("tests/*/**/test_*.py"):
        assert (ROOT / path.parent.relative_to(ROOT / "tests") / "__init__.py").exists(), path
