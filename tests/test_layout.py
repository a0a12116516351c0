"""The folders import one another in one direction only."""

import ast
from pathlib import Path

import pytest

import pymc_quantile as pmq

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "models": {"models"},
    "samplers": {"models", "samplers"},
    "adjustments": {"models", "adjustments"},
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_import_directions(folder):
    names = {name for path in (ROOT / folder).rglob("*.py") for name in imported(path)}
    ours = {f"{name}.".split(".")[1] for name in names if name.startswith("pymc_quantile")}
    assert "models" in ours
    assert ours <= MAY_IMPORT[folder]


def test_every_public_name_is_documented():
    manual = (ROOT / "docs" / "interface.md").read_text()
    for module in (pmq, pmq.priors):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert name in manual
