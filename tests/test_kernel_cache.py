"""Numba's cache sees changes to a kernel's own file only, so nothing else may be compiled in."""

import ast
from pathlib import Path

import spde2


def borrowed(source):
    """The names that a file's compiled functions take from the package's other files."""
    tree = ast.parse(source)
    foreign = {
        alias.asname or alias.name
        for node in tree.body
        if isinstance(node, ast.ImportFrom) and str(node.module).startswith("spde2")
        for alias in node.names
    }

    def names(nodes):
        return {n.id for node in nodes for n in ast.walk(node) if isinstance(n, ast.Name)}

    found = set()
    for node in tree.body:
        if isinstance(node, ast.Assign) and names([node.value]) & foreign:
            foreign |= names(node.targets)
        if isinstance(node, ast.FunctionDef) and names(node.decorator_list) & {"kernel", "helper"}:
            found |= names(node.body) & foreign
    return found


def test_no_kernel_compiles_in_a_constant_or_a_helper_of_another_file():
    assert borrowed("from spde2.a import B\nC = 2 * B\n@kernel\ndef f(x): return C * x") == {"C"}
    files = Path(spde2.__file__).parent.rglob("*.py")
    assert not {file.name: found for file in files if (found := borrowed(file.read_bytes()))}
