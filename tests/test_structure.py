import ast
import subprocess
import sys

from support import ROOT

import jaxsmooth as js

# Lowest first. A module may import from its own layer and those before it.
LAYERS = [
    "helpers", "backend", "randomness", "core", "intake", "filtering", "guiding", "kernels",
    "statistics", "estimator", "chains", "batching", "results", "tuning", "fitting", "proposing",
    "front", "kalman", "models", "adapters", "compare", "datasets", "plot", "__init__",
]  # fmt: skip
SOURCES = sorted((ROOT / "jaxsmooth").rglob("*.py"))


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                parts = [*(getattr(node, "module", None) or "").split("."), *alias.name.split(".")]
                if "jaxsmooth" in parts[:2]:
                    yield parts[parts.index("jaxsmooth") + 1]


def test_imports_point_down():
    imports = {
        (path.relative_to(ROOT).parts[1].removesuffix(".py"), other)
        for path in SOURCES
        for other in imported_layers(path)
    }
    assert ("kernels", "filtering") in imports
    assert not [pair for pair in imports if LAYERS.index(pair[0]) < LAYERS.index(pair[1])]
    assert {other for layer, other in imports if layer == "estimator"} <= {*LAYERS[:4], "estimator"}


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs/api.md").read_text()
    assert not [name for name in js.__all__ if f"::: jaxsmooth.{name}\n" not in page]


def test_importing_changes_no_setting_and_needs_no_extra():
    code = (
        "import sys, jax, optax; before = dict(jax.config.values); import jaxsmooth; "
        "assert jax.config.values == before; assert not jax._src.xla_bridge._backends; "
        "assert not {'pandas', 'matplotlib', 'numpyro', 'equinox'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
