"""The rules of docs/contributing.md that import-linter cannot hold."""

import ast
from collections import defaultdict
from pathlib import Path

import jaxsmooth

PACKAGE = Path(jaxsmooth.__file__).parent
TESTS = Path(__file__).parent
TREES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
FOLDERS = {path.parent.relative_to(PACKAGE) for path in TREES} - {Path()}


def defined_names(tree):
    for node in tree.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            names = (name for name in ast.walk(node) if isinstance(name, ast.Name))
            yield from (name.id for name in names if isinstance(name.ctx, ast.Store))


def test_a_shared_name_is_defined_once():
    places = defaultdict(list)
    for path, tree in TREES.items():
        for name in defined_names(tree):
            places[name].append(path.name)
    assert "tune" in places
    assert not {name: files for name, files in places.items() if name[0] != "_" and files[1:]}


def test_only_an_object_itself_reads_its_private_attributes():
    def prying(node):
        if not isinstance(node, ast.Attribute) or node.attr[0] != "_" or node.attr[:2] == "__":
            return False
        standard = ("_asdict", "_fields", "_getframe", "_replace")
        return node.attr not in standard and ast.unparse(node.value) != "self"

    nodes = ((path, node) for path, tree in TREES.items() for node in ast.walk(tree))
    assert not [f"{path.name}: {ast.unparse(node)}" for path, node in nodes if prying(node)]


def test_the_tests_mirror_the_packages():
    tested = {path.parent.relative_to(TESTS).as_posix() for path in TESTS.glob("*/**/test_*.py")}
    folders = {folder.as_posix().lstrip("_") for folder in FOLDERS}
    assert tested <= folders
    assert {name.split("/")[0] for name in tested} == {name.split("/")[0] for name in folders}


def test_there_are_at_most_ten_packages():
    assert len({folder.parts[0] for folder in FOLDERS}) <= 10
