"""The manual's examples run, and its links lead somewhere."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import shardstrap as ss

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# A block that needs a cluster or a bucket is fenced with title="not run".
PYTHON = re.compile(r"^```python([^\n]*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def page_name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in p.read_text()], ids=page_name)
def test_a_pages_python_runs_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, namespace = PYTHON.findall(page.read_text()), {"__name__": "__main__"}
    assert len(blocks) == page.read_text().count("```python")
    for title, source in blocks:
        code = compile(source, page_name(page), "exec")
        if "not run" not in title:
            exec(code, namespace)


@pytest.mark.parametrize("name", [name for name in ss.__all__ if name != "__version__"])
def test_a_public_names_docstring_example_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value, runner = getattr(ss, name), doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for example in doctest.DocTestFinder().find(value, name):
        runner.run(example)
    assert runner.failures == 0
    assert runner.tries or not inspect.isfunction(value)


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_within_the_project_resolve(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
