"""The rules of the package's structure, as docs/architecture.md gives them."""

import ast
import graphlib
import importlib
import inspect
import re
from collections import Counter
from pathlib import Path
from typing import Protocol

import pytest

import parasurv
from parasurv.core.family import FRONTS, Family
from parasurv.models.base import SurvivalModel

ROOT = Path(parasurv.__file__).parent

# From the bottom up. The parts of one layer do not import each other.
LAYERS = [
    ["runtime"],
    ["_moved", "data", "solver", "penalties", "datasets"],
    ["formula", "distributions", "episodes"],
    ["losses", "metrics"],
    ["mixing"],
    ["core"],
    ["fitting"],
    ["inference"],
    ["prediction"],
    ["reports"],
    ["results"],
    ["models"],
    ["sklearn"],
    ["__init__"],
    ["rehearsal"],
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
from parasurv.reports import plots
from parasurv import Weibull
def late():
    from parasurv.data.surv import Surv
"""
    expected = {"parasurv.penalties", "parasurv", "parasurv.reports.plots", "parasurv.data.surv"}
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


@pytest.fixture(scope="module")
def nodes():
    trees = {name: ast.parse(path.read_text("utf-8")) for name, path in MODULES.items()}
    return [(name, node) for name, tree in trees.items() for node in ast.walk(tree)]


@pytest.fixture(scope="module")
def classes():
    modules = [importlib.import_module(name) for name in MODULES if name != "parasurv.__main__"]
    found = {
        value for module in modules for value in vars(module).values() if inspect.isclass(value)
    }
    return {cls for cls in found if cls.__module__ in MODULES}


def test_only_models_read_what_is_private_to_a_model(nodes):
    private = {"_spec", *(name for name in vars(SurvivalModel) if re.match("_[a-z]", name))}
    readers = [
        f"{module}: {ast.unparse(node)}"
        for module, node in nodes
        if isinstance(node, ast.Attribute) and node.attr in private
        if part_of(module) != "models" and ast.unparse(node.value) not in ("self", "cls")
    ]
    assert readers == []


def test_no_model_or_result_is_typed_any(nodes):
    names = {"model", "result", "results", "fit", "spec", "family", "estimate", "trained"}
    loose = []
    for module, node in nodes:
        if isinstance(node, ast.arg | ast.AnnAssign) and node.annotation:
            name = node.arg if isinstance(node, ast.arg) else ast.unparse(node.target)
            if name.split(".")[-1] in names and re.search(r"\bAny\b", ast.unparse(node.annotation)):
                loose.append(f"{module}: {name}")
    assert loose == []


def test_no_chain_of_classes_is_more_than_five_deep(classes):
    def depth(cls):
        return 1 + max((depth(base) for base in cls.__bases__ if base in classes), default=0)

    assert [cls for cls in classes if depth(cls) > 5] == []


def test_a_base_class_serves_several_others(classes, nodes):
    def heirs(cls):
        return [other for other in classes if cls in other.__bases__]

    def is_made(cls):
        is_local = cls.__name__.startswith("_") or Protocol in cls.__bases__
        return is_local or {f"{cls.__name__}(", f"{cls.__name__}.of("} & calls

    # A class with one heir and no objects of its own is only a piece of that heir.
    calls = {f"{ast.unparse(node.func)}(" for _, node in nodes if isinstance(node, ast.Call)}
    assert [cls for cls in classes if len(heirs(cls)) == 1 and not is_made(cls)] == []


def test_a_family_stands_in_the_file_of_its_public_class():
    for cls, family, _ in FRONTS.values():
        if cls.__module__ in MODULES:
            assert isinstance(family, Family)
            assert type(family).__module__ == cls.__module__
            assert cls.__module__.startswith("parasurv.models.families.")


def test_the_tests_mirror_the_folders():
    folders = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert folders <= {part_of(module) for module in MODULES}


def test_no_class_name_is_used_twice(classes):
    names = Counter(cls.__name__ for cls in classes)
    assert [name for name, count in names.items() if count > 1] == []


def test_a_name_that_another_folder_imports_is_not_private(nodes):
    private = [
        f"{module}: {alias.name}"
        for module, node in nodes
        if isinstance(node, ast.ImportFrom) and node.module in MODULES
        for alias in node.names
        if alias.name.startswith("_") and part_of(node.module) != part_of(module)
    ]
    assert private == []
