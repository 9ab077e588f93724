"""Imports run one way: from each part of the package to the parts below it."""

import ast
import graphlib
from pathlib import Path

import pytest

import parasurv

ROOT = Path(parasurv.__file__).parent

# From the bottom up. The parts of one layer do not import each other.
LAYERS = [
    ["runtime", "_moved"],
    ["special", "data", "solver", "penalties", "plots", "datasets"],
    ["formula", "design"],
    ["losses", "distributions", "metrics"],
    ["fitting", "results", "distributed"],
    ["tuning"],
    ["models"],
    ["comparison", "sklearn"],
    ["__init__"],
    ["__main__"],
]
HEIGHTS = {part: height for height, layer in enumerate(LAYERS) for part in layer}


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in sorted(ROOT.rglob("*.py"))}


def part_of(module):
    return module.split(".")[1] if "." in module else "__init__"


def imported_by(source):
    """Give the package's modules that a text imports, at its top or inside its functions."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "Imports are absolute."
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                found.add(inner if inner in MODULES else node.module)
    return found & MODULES.keys()


@pytest.fixture(scope="module")
def imports():
    return {name: imported_by(path.read_text("utf-8")) for name, path in MODULES.items()}


def test_every_form_of_import_is_seen():
    source = """
import numpy, parasurv.penalties
from parasurv import Weibull, plots
def late():
    from parasurv.data.surv import Surv
"""
    expected = {"parasurv.penalties", "parasurv", "parasurv.plots", "parasurv.data.surv"}
    assert imported_by(source) == expected


def test_every_part_has_a_layer():
    assert {part_of(module) for module in MODULES} == HEIGHTS.keys()


def test_there_is_no_import_cycle(imports):
    graphlib.TopologicalSorter(imports).prepare()  # Its error lists the cycle.


def test_each_part_imports_only_from_below(imports):
    upwards = [
        f"{module} imports {other}"
        for module, others in imports.items()
        for other in sorted(others)
        if part_of(other) != part_of(module) and HEIGHTS[part_of(other)] >= HEIGHTS[part_of(module)]
    ]
    assert upwards == []
