"""Runs the examples in the docstrings, the README and the docs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jdirlin as jd

matplotlib.use("agg")
ROOT = Path(__file__).parent.parent
SCOPE = {"jd": jd, "np": np, "jnp": jnp, "jax": jax}
MODULES = ["jdirlin"] + [  # The public classes give the first as their module.
    m.name for m in pkgutil.walk_packages(jd.__path__, "jdirlin.") if "__main__" not in m.name
]
DOCSTRINGS = [
    test
    for name in MODULES
    for test in doctest.DocTestFinder().find(importlib.import_module(name), extraglobs=SCOPE)
    if test.examples
]
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("example", DOCSTRINGS, ids=lambda test: test.name.rpartition(".")[2])
def test_docstring(example):
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("page", PAGES)
def test_page(page):
    scope = dict(SCOPE)
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), scope)


def test_every_public_name_is_documented():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in jd.__all__ if not re.search(f"`{name}[`(]", reference)] == []
    pages = (ROOT / "docs/reference.rst").read_text("utf-8")
    assert [name for name in jd.__all__ if f":: {name}\n" not in pages] == []
    functions = [name for name in jd.__all__ if name.islower()]
    assert [name for name in functions if ">>>" not in getattr(jd, name).__doc__] == []
