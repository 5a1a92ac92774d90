"""Every example runs: in the README, the manual, the docstrings and the notebooks."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from support import ROOT, unreliable

import jaxsmooth as js

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def _as_users_run_it(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.docs
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_page(page, tmp_path):
    command = [sys.executable, "-c", "\n".join(examples(page))]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "ReliabilityWarning" not in done.stderr, done.stderr


@pytest.mark.docs
def test_docstrings():
    names, attempted = {"jax": jax, "jnp": jnp, "js": js}, 0
    with jax.debug_key_reuse(False), unreliable():
        for found in pkgutil.walk_packages(js.__path__, "jaxsmooth."):
            result = doctest.testmod(importlib.import_module(found.name), extraglobs=names)
            assert not result.failed, found.name
            attempted += result.attempted
    assert attempted > 20


@pytest.mark.notebooks
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    warned = any("ReliabilityWarning" in output.get("text", "") for output in outputs)
    assert warned == (path.stem == "2_why_unbiased")  # That one shows the warning on purpose.
