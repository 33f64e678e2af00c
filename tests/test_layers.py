"""The rules for imports in docs/development.md. Imports inside functions and for types count too."""

import ast
import graphlib
import re

from tests.shared import ROOT

_TABLE = (ROOT / "docs" / "development.md").read_text(encoding="utf-8")
LAYERS = re.findall(r"^\| `bcdf\.(\w+)` \|", _TABLE, re.MULTILINE)  # the highest first
OWNERS = {
    "zarr": "scenarios",
    "dask": "engine",
    "distributed": "engine",
    "highspy": "solver",
    "prefect": "flows",
}
FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in (ROOT / "bcdf").rglob("*.py")
}


def imported_by(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in FILES else node.module


IMPORTS = {module: set(imported_by(file)) for module, file in FILES.items()}


def layer(module):
    """None for another library, and for the few files beside the layers."""
    package, name, *_ = *module.split("."), None
    return name if package == "bcdf" and name in LAYERS else None


def test_every_package_is_a_layer():
    packages = [file.parent.name for file in (ROOT / "bcdf").glob("*/__init__.py")]
    assert sorted(LAYERS) == sorted([*packages, "model", "files"])


def test_imports_point_down():
    pairs = [(one, other) for one in IMPORTS for other in IMPORTS[one] if layer(one) and layer(other)]
    assert len(pairs) > 100
    assert [pair for pair in pairs if LAYERS.index(layer(pair[1])) < LAYERS.index(layer(pair[0]))] == []


def test_no_files_import_each_other_in_a_circle():
    # A circle raises CycleError, which lists its files.
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) >= set(FILES)


def test_each_heavy_library_has_one_importer():
    found = {(other.partition(".")[0], layer(one)) for one in IMPORTS for other in IMPORTS[one]}
    assert {pair for pair in found if pair[0] in OWNERS} == set(OWNERS.items())
