import ast
import graphlib
import re
import subprocess
import sys

from support import ROOT

import jaxsmooth as js

# Lowest first. A module may import from its own layer and those before it.
PURE = ["toolbox", "data", "model", "tracing", "smc", "guides", "mcmc"]
DECIDING = ["runtime", "results", "tuning", "calls", "filtering", "mle", "bayes"]
BESIDE = ["loading", "kalman", "models", "compare", "datasets", "plot", "__init__"]
SOURCES = sorted((ROOT / "jaxsmooth").rglob("*.py"))


def place(path):
    return path.relative_to(ROOT / "jaxsmooth").with_suffix("").parts


def imported_places(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                parts = [*(getattr(node, "module", None) or "").split("."), *alias.name.split(".")]
                if "jaxsmooth" in parts[:2]:
                    yield parts[parts.index("jaxsmooth") + 1 :]


def test_imports_point_down():
    layers = PURE + DECIDING + BESIDE
    pairs = {(place(path)[0], other[0]) for path in SOURCES for other in imported_places(path)}
    assert {("tuning", "mcmc"), ("mcmc", "smc")} <= pairs
    assert not [pair for pair in pairs if layers.index(pair[0]) < layers.index(pair[1])]


def test_the_estimators_know_no_kernel_and_no_model():
    files = (ROOT / f"jaxsmooth/mcmc/{name}.py" for name in ("unbiased", "independent_pairs"))
    places = {"/".join(other[:2]) for path in files for other in imported_places(path)}
    beyond_the_toolbox = {place for place in places if not place.startswith("toolbox")}
    assert beyond_the_toolbox == {"mcmc/atoms", "mcmc/weights", "mcmc/unbiased", "model/status"}


def test_no_two_modules_import_each_other():
    def imported(path):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))

    names = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in SOURCES}
    graph = {name: set(imported(path)) & set(names) for name, path in names.items()}
    assert "jaxsmooth.results.estimate" in graph["jaxsmooth.results.storage"]
    graphlib.TopologicalSorter(graph).prepare()


def test_no_module_reaches_into_the_underscore_names_of_another():
    allowed = {"_replace", "_fields", "_asdict", "_field_defaults", "_getframe"}

    def foreign(path):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        own = {getattr(node, "name", None) for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        own |= {
            n.attr for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)
        }
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        used |= {node.name for node in nodes if isinstance(node, ast.alias)}
        return {name for name in used - own - allowed if name[0] == "_" and name[:2] != "__"}

    assert not {path.name: names for path in SOURCES if (names := foreign(path))}


def test_only_the_backend_uses_what_jax_keeps_private_or_one_platform_needs():
    for path in SOURCES:
        found = re.search(
            r"jax\._src|platform_dependent|optimization_barrier|random\.key_data", path.read_text()
        )
        assert not found or path.parent.name == "backend", path


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs/api.md").read_text()
    assert not [name for name in js.__all__ if f"::: jaxsmooth.{name}\n" not in page]


def test_every_public_function_is_named_by_a_test_that_ci_runs():
    def is_slow(node):
        return any("mark.slow" in ast.unparse(mark) for mark in getattr(node, "decorator_list", ()))

    modules = [ast.parse(path.read_text()) for path in (ROOT / "tests").rglob("*.py")]
    code = "\n".join(ast.unparse(node) for m in modules for node in m.body if not is_slow(node))
    names = [
        f"js.{prefix}{name}"
        for prefix in ("", "models.", "plot.", "compare.", "kalman.", "datasets.")
        for module in [getattr(js, prefix[:-1], js)]
        for name in module.__all__
        if callable(value := getattr(module, name)) and not isinstance(value, type)
    ]
    short = {name: name.removeprefix("js.") if name.count(".") > 1 else name for name in names}
    assert len(names) > 50
    assert not [name for name in names if not re.search(rf"\b{short[name]}\b", code)]


def test_importing_changes_no_setting_and_needs_no_extra():
    code = (
        "import sys, jax, optax; before = dict(jax.config.values); import jaxsmooth; "
        "assert jax.config.values == before; assert not jax._src.xla_bridge._backends; "
        "assert not {'pandas', 'matplotlib', 'numpyro', 'equinox'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
