"""The examples in the README and under docs/ run, and their links lead somewhere."""

import re
import textwrap
from pathlib import Path

import pytest
import torch

import tsfast

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```python *\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def examples(text):
    """Each block, padded so that a traceback gives the page's line numbers."""
    return [
        "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        for block in BLOCK.finditer(text)
    ]


def name(page):
    return str(page.relative_to(ROOT))


def test_only_python_blocks_are_examples():
    page = "```sh\nls\n```\n- item\n  ```python\n  x = 1\n  ```\n```py\ny\n```\n"
    assert examples(page) == ["\n\n\n\n\nx = 1\n"]


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in p.read_text()], ids=name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    text, namespace = page.read_text(), {"__name__": "__main__"}
    assert len(examples(text)) == text.count("```python")
    for source in examples(text):
        exec(compile(source, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_exist(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_reference_lists_each_top_level_name():
    listed = re.findall(r"\w+", (ROOT / "docs/api/tsfast.md").read_text().partition(":::")[2])
    pages = [page.stem for page in (ROOT / "docs/api").glob("*.md")]
    assert set(tsfast.__all__) <= {*listed, *pages}
