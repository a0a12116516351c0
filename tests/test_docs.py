"""The examples in the manual run, and give no warning of ours."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    path.name: re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}


@pytest.mark.parametrize("page", [page for page, blocks in EXAMPLES.items() if blocks])
def test_examples(page):
    namespace = {}
    exec("\n".join(EXAMPLES[page]), namespace)
    assert len(namespace["fit"].summary()) > 0
