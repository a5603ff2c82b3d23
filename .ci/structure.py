"""Check what the layer contract cannot: circles among files, and underscores across packages."""

import ast
import sys
from collections import defaultdict
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

# The standard library's named tuples document these.
_NAMED_TUPLE = {"_asdict", "_fields", "_make", "_replace"}

Modules = dict[str, ast.Module]


def read_modules(root: Path) -> Modules:
    modules = {}
    for path in sorted(root.rglob("*.py")):
        parts = path.relative_to(root.parent).with_suffix("").parts
        modules[".".join(parts).removesuffix(".__init__")] = ast.parse(path.read_bytes())
    return modules


def package_of(module: str) -> str:
    """A folder directly below the root, or a file there, which counts as a package of its own."""
    return ".".join(module.split(".")[:2])


def is_private(name: str) -> bool:
    return name.startswith("_") and not name.endswith("__")


def imports(tree: ast.Module, modules: Modules) -> Iterator[tuple[str, str]]:
    """Yield each module and the name taken from it, even inside a function or for types only."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names if alias.name in modules)
        elif isinstance(node, ast.ImportFrom) and node.module in modules:
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield (submodule, "") if submodule in modules else (node.module, alias.name)


def circles(modules: Modules) -> Iterator[str]:
    graph = {name: {used for used, _ in imports(tree, modules)} for name, tree in modules.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        yield f"import circle: {' -> '.join(reversed(error.args[1]))}"


def names_defined(tree: ast.Module) -> Iterator[str]:
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name) | ast.AsyncFunctionDef(name) | ast.ClassDef(name):
                yield name
            case ast.Name(name, ast.Store()):
                yield name
            case ast.Attribute(ast.Name("self" | "cls"), name, ast.Store()):
                yield name


def trespasses(modules: Modules) -> Iterator[str]:
    """Types are unknown here, so an attribute counts as its package's own if that defines one."""
    owners = defaultdict(set)
    for module, tree in modules.items():
        for name in names_defined(tree):
            owners[name].add(package_of(module))
    for module, tree in modules.items():
        package = package_of(module)
        if any(map(is_private, module.split("."))):
            yield f"{module}: a module's name has no underscore in front"
        imported = set(imports(tree, modules))
        for used, name in sorted(imported):
            if is_private(name) and package_of(used) != package:
                yield f"{module}: imports {name} from {used}"
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                yield f"{module}, line {node.lineno}: a relative import"
            if isinstance(node, ast.Attribute) and is_private(node.attr):
                theirs = owners[node.attr] if node.attr not in _NAMED_TUPLE else set()
                if ast.unparse(node.value) == "self":
                    # It can only have been inherited from something that this file imports.
                    theirs = theirs & {package_of(used) for used, _ in imported}
                if theirs and package not in owners[node.attr]:
                    yield f"{module}, line {node.lineno}: touches {node.attr} of {min(theirs)}"


def main(root: str) -> int:
    modules = read_modules(Path(root))
    faults = [*circles(modules), *trespasses(modules)]
    print("\n".join(faults) or f"{len(modules)} files: no circle, and no private name crosses")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
