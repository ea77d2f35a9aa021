"""The package as a whole: what it imports, what it exports, and its documentation's code."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import zo_l2l_jax as zo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "WORKSPACE.md", *sorted(ROOT.glob("docs/**/*.md"))]


def test_importing_loads_nothing_heavy():
    heavy = {"tensorflow", "matplotlib", "torch", "onnxruntime"}
    code = f"import sys, zo_l2l_jax; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "[]\n"


def test_the_reference_page_names_every_export():
    assert set(zo.__all__) <= set(re.findall(r"zo\.(\w+)", (ROOT / "docs/api.md").read_text()))


@pytest.mark.parametrize("name", [n for n in zo.__all__ if ">>>" in inspect.getdoc(getattr(zo, n))])
def test_docstring_examples(name):
    example = doctest.DocTestParser().get_doctest(getattr(zo, name).__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_to_files_and_headings(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks), {"__name__": "page"})
