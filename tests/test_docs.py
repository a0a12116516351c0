"""The manual's examples run without any of the library's warnings, and its lists are complete."""

import ast
import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_quantile as pmq
from pymc_quantile.fitting.compatibility import EXCLUDES
from pymc_quantile.storage.old_reports import WARNINGS as OLD_WARNINGS

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    path.relative_to(ROOT).as_posix(): re.findall(r"```python\n(.*?)```", path.read_text(), re.S)
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}

PUBLIC_NAMES = {name: getattr(pmq, name) for name in [*pmq.__all__, "QuantileRegressor"]}
for package in ("priors", "datasets"):
    module = PUBLIC_NAMES.pop(package)
    PUBLIC_NAMES |= {f"{package}.{name}": getattr(module, name) for name in module.__all__}
PUBLIC_MEMBERS = {
    f"{owner.__name__}.{name}": getattr(owner, name)
    for owner, names in [
        (pmq.Fit, dir(pmq.Fit)),
        (pmq.Estimates, ["idata"]),
        (pmq.ALD, dir(pmq.ALD)),
        (pmq.Custom, ["cross_validate", "fit", "from_draws", "model", "with_data"]),
        (pmq.QuantileRegressor, ["fit", "predict", "predict_interval", "score"]),
    ]
    for name in names
    if not name.startswith("_")
}

FOLDERS = "adjustments", "api", "engine", "extensions", "models", "samplers"
SOURCE = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]


@pytest.mark.parametrize("page", [page for page, blocks in EXAMPLES.items() if blocks])
def test_the_examples_of_a_page_run(page):
    namespace = {}
    exec("\n".join(EXAMPLES[page]), namespace)
    assert len(namespace["fit"].summary()) > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC_NAMES | PUBLIC_MEMBERS)
def test_the_example_in_a_docstring_runs(name, tmp_path, monkeypatch):
    """Where the example shows an output, that output is checked too."""
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_examples(
        inspect.getdoc((PUBLIC_NAMES | PUBLIC_MEMBERS)[name])
    )
    assert any(name.split(".")[-1].lower() in example.source.lower() for example in examples)
    namespace = {"np": np, "pm": pm, "pmq": pmq}
    for example in examples:
        if example.want:
            assert repr(eval(example.source, namespace)) == example.want.strip()
        else:
            exec(example.source, namespace)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs/reference/index.md").read_text(), re.M)
    assert sorted(listed) == sorted(PUBLIC_NAMES)


def test_every_warning_has_an_entry_and_every_entry_a_warning():
    """An entry has the warning's code as its heading, and begins with the warning's only grade."""
    page, old_section = (
        (ROOT / "docs/reference/warnings.md").read_text().split("## Only in old saved fits")
    )
    entries = re.findall(r"^### `(.+)`\n\n\*\*(Stop|Doubt|Note)\.\*\* \S", page, re.M)
    calls = (node for path in SOURCE for node in ast.walk(ast.parse(path.read_text())))
    in_source = {
        (call.args[0].value, call.func.id.title())
        for call in calls
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") in ("stop", "doubt", "note")
    }
    assert entries == sorted(in_source)  # The page is in alphabetical order.
    assert len(dict(entries)) == len(entries)
    retired = {code for code, _, _ in OLD_WARNINGS} - dict(entries).keys()
    assert retired == set(re.findall(r"^\| `([\w-]+)`", old_section, re.M))


def test_the_manual_lists_the_features_that_exclude_each_other():
    page = (ROOT / "docs/guides/choosing.md").read_text().replace("`", "")
    rows = page.split("| Does not go with |\n")[1].split("\n\n")[0].splitlines()[1:]
    listed = dict(row.strip("| ").split(" | ") for row in rows)
    assert {feature: others.split(", ") for feature, others in listed.items()} == EXCLUDES


def test_the_listed_constants_have_their_values():
    page = (ROOT / "docs/methods/constants.md").read_text()
    listed = re.findall(r"^\| `(?:(\w+)\.)?(?:\w+\.)?(\w+)` \| ([\d.]+) \|", page, re.M)
    assert len(listed) == page.count("\n| `")
    defined = []
    for path in ROOT.glob("[aem]*/**/*.py"):
        for names, values in re.findall(r"^ *([\w, ]+) = ([\d., ]+)", path.read_text(), re.M):
            pairs = zip(names.split(", "), values.split(", "), strict=False)
            defined += [(path.stem, name, value) for name, value in pairs]
    # If several modules define a name, the manual must say which module it means.
    for module, name, value in listed:
        in_source = [float(v) for stem, n, v in defined if n == name and module in ("", stem)]
        assert in_source == [float(value)], name


def test_every_warning_is_raised_by_one_function():
    """A direct call of `warnings.warn` would have no code, and so no entry in the manual."""
    callers = [path.name for path in SOURCE if "warnings.warn(" in path.read_text()]
    assert callers == ["warning.py"]
