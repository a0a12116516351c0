"""The library's advice is reworded in flags, and the user's own text is left alone."""

import ast
from pathlib import Path

import pytest

from pymc_quantile.cli.advice import PHRASES, in_flags

ROOT = Path(__file__).parents[3]
SOURCE_FOLDERS = ["engine", "models", "samplers", "adjustments", "extensions", "api"]


@pytest.mark.parametrize(
    ("in_python", "in_shell"),
    [
        ("Pass resolution=1, or use JointALD.", "Pass --resolution 1, or use --model joint."),
        ("Pass paired=True or paired=False.", "Pass --paired or --no-paired."),
        ('Pass collinear="drop" or knots=None.', "Pass --collinear drop or --knots none."),
        ('Write fpc=["N", 1].', "Write --fpc N --fpc 1."),
        (
            "For 'I(x.clip(upper=1))', pass upper=1.5.",
            "For 'I(x.clip(upper=1))', pass --upper 1.5.",
        ),
    ],
)
def test_keywords_and_templates_become_flags(in_python, in_shell):
    assert in_flags(in_python) == in_shell


def test_the_library_still_uses_each_phrase_that_is_reworded():
    """If a message is edited, its entry in `PHRASES` must follow, or its advice stays in Python."""
    paths = [path for folder in SOURCE_FOLDERS for path in (ROOT / folder).rglob("*.py")]
    strings = [
        node.value
        for path in paths
        if path.parent.name != "cli"
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    assert [phrase for phrase in PHRASES if not any(phrase in text for text in strings)] == []
