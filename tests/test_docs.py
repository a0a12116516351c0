"""The manual's examples run and give no warning of ours, and its lists are complete."""

import ast
import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_quantile as pmq
from pymc_quantile.cli.advice import in_flags
from pymc_quantile.stages.compatibility import EXCLUDES

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    path.relative_to(ROOT).as_posix(): re.findall(r"```python\n(.*?)```", path.read_text(), re.S)
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}

NAMES = {name: getattr(pmq, name) for name in [*pmq.__all__, "QuantileRegressor"]}
for package in ("priors", "datasets"):
    module = NAMES.pop(package)
    NAMES |= {f"{package}.{name}": getattr(module, name) for name in module.__all__}
MEMBERS = {
    f"{owner.__name__}.{name}": getattr(owner, name)
    for owner, names in [
        (pmq.Fit, dir(pmq.Fit)),
        (pmq.Estimates, ["idata"]),
        (pmq.ALD, dir(pmq.ALD)),
        (pmq.QuantileRegressor, ["fit", "predict", "predict_interval", "score"]),
    ]
    for name in names
    if not name.startswith("_")
}

CHECKS = [*ROOT.glob("adjustments/checks/*.py"), *ROOT.glob("[am]*s/**/*checks.py")]


@pytest.mark.parametrize("page", [page for page, blocks in EXAMPLES.items() if blocks])
def test_a_pages_examples(page):
    namespace = {}
    exec("\n".join(EXAMPLES[page]), namespace)
    assert len(namespace["fit"].summary()) > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES | MEMBERS)
def test_a_docstrings_example(name, tmp_path, monkeypatch):
    """Where it shows an output, that is checked too."""
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_examples(inspect.getdoc((NAMES | MEMBERS)[name]))
    assert any(name.split(".")[-1].lower() in example.source.lower() for example in examples)
    namespace = {"np": np, "pm": pm, "pmq": pmq}
    for example in examples:
        if example.want:
            assert repr(eval(example.source, namespace)) == example.want.strip()
        else:
            exec(example.source, namespace)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs/reference/index.md").read_text(), re.M)
    assert sorted(listed) == sorted(NAMES)


def texts(node):
    """Those of some length, with `{}` for each value; and whether each is a piece of a message."""
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.JoinedStr | ast.Constant):
            yield from texts(child)
        elif not isinstance(node, ast.Expr):  # A docstring.
            parts = getattr(child, "values", [child])
            text = "".join(str(p.value) if isinstance(p, ast.Constant) else "{}" for p in parts)
            if len(text.split()) > 6:
                yield text, isinstance(node, ast.Assign) or not re.match("[A-Z{]", text)


def test_every_warning_has_an_entry_and_every_entry_a_warning():
    """An entry's heading quotes its warning, with an ellipsis for what varies."""
    page = (ROOT / "docs/reference/warnings.md").read_text()
    entries = dict(re.findall(r"^### (.+)\n\n(.+)", page, re.M))
    assert all(re.match(r"\*\*(Stop|Doubt|Note)\.\*\* \S", text) for text in entries.values())
    patterns = [".*".join(re.escape(part.strip()) for part in each.split("…")) for each in entries]
    found = dict(each for path in CHECKS for each in texts(ast.parse(path.read_text())))
    messages = [text for text, is_piece in found.items() if not is_piece]
    assert not [text for text in messages if not any(re.search(p, text) for p in patterns)]
    assert not [p for p in patterns if not any(re.search(p, text) for text in found)]

    for pattern, entry in zip(patterns, entries.values(), strict=True):
        for text in filter(re.compile(pattern).search, found):
            for shown in (text, in_flags(text)):
                assert entry.startswith(f"**{pmq.QuantileWarning(shown).grade}."), text


def test_the_manual_lists_what_does_not_go_with_what():
    page = (ROOT / "docs/guides/choosing.md").read_text().replace("`", "")
    rows = page.split("| Does not go with |\n")[1].split("\n\n")[0].splitlines()[1:]
    listed = dict(row.strip("| ").split(" | ") for row in rows)
    assert {feature: others.split(", ") for feature, others in listed.items()} == EXCLUDES


def test_the_listed_constants_have_their_values():
    page = (ROOT / "docs/methods/constants.md").read_text()
    listed = re.findall(r"^\| `(\w+)\.(?:\w+\.)?(\w+)` \| ([\d.]+) \|", page, re.M)
    assert len(listed) == page.count("\n| `")
    for module, name, value in listed:
        found = {}
        for path in ROOT.glob(f"[aem]*/**/{module}.py"):
            for names, values in re.findall(r"^ *([\w, ]+) = ([\d., ]+)", path.read_text(), re.M):
                found |= zip(names.split(", "), values.split(", "), strict=False)
        assert float(found[name]) == float(value), name


def test_only_the_checks_write_warnings():
    """Or else the test above could miss one."""
    for folder in ("api", "adjustments", "engine", "models", "samplers"):
        for path in set((ROOT / folder).rglob("*.py")) - set(CHECKS):
            assert not re.search(r'warnings\.warn\(|\bwarn\(\[\s*f?"', path.read_text()), path
