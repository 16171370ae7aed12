"""The package's rooms: who may import whom, and what stays private to a room."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = "tumatch_jax"
FACE = {"__init__", "__main__", "large", "logit", "plots"}
# From the top. A room may import from its own floor and from those below.
FLOORS = [
    "face cli",
    "sweeps storage",
    "analysis continuous",
    "reports",
    "estimation",
    "reading finite limit",
    "demand",
    "results",
    "model",
    "support",
]
DEPTH = {room: depth for depth, floor in enumerate(FLOORS) for room in floor.split()}
# Public in Python, despite the underscore.
NOT_PRIVATE = {"_asdict", "_field_defaults", "_fields", "_make", "_replace", "_exit"}


def is_private(name):
    return name.startswith("_") and not name.endswith("_") and name not in NOT_PRIVATE


class Sources:
    """Parsed files by their path in the package, such as ("model", "shocks", "__init__")."""

    def __init__(self, texts):
        self.trees = {tuple(path.split("/")): ast.parse(text) for path, text in texts.items()}

    def room(self, file):
        return file[0] if len(file) > 1 else "face"

    def file_of(self, module):
        return next((f for f in (module, (*module, "__init__")) if f in self.trees), None)

    def imports(self, file):
        """(file, name taken from it or None) for every import of ours, in functions too."""
        for node in ast.walk(self.trees[file]):
            if isinstance(node, ast.Import):
                for top, *module in (alias.name.split(".") for alias in node.names):
                    if top == PACKAGE:
                        yield self.file_of(tuple(module)), None
            elif isinstance(node, ast.ImportFrom):
                parts = tuple(node.module.split(".")) if node.module else ()
                if not node.level and parts[0] != PACKAGE:
                    continue
                module = file[: -node.level] + parts if node.level else parts[1:]
                for alias in node.names:
                    # The root's __init__ holds the version and imports nothing.
                    if (*module, alias.name) != ("__version__",):
                        inner = self.file_of((*module, alias.name))
                        yield inner or self.file_of(module), alias.name

    def upward_imports(self):
        return sorted(
            {
                f"{'/'.join(file)} imports {'/'.join(target)}"
                for file in self.trees
                for target, _ in self.imports(file)
                if DEPTH[self.room(target)] < DEPTH[self.room(file)]
            }
        )

    def circles(self):
        graph = {file: {target for target, _ in self.imports(file)} for file in self.trees}
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            return error.args[1]
        return []

    def private_definitions(self):
        """The rooms that define each private name."""
        owners = {}
        for file, tree in self.trees.items():
            for node in ast.walk(tree):
                match node:
                    case (
                        ast.FunctionDef(name)
                        | ast.ClassDef(name)
                        | ast.Name(name, ast.Store())
                        | ast.Attribute(ast.Name("self" | "cls"), name, ast.Store())
                    ) if is_private(name):
                        owners.setdefault(name, set()).add(self.room(file))
        return owners

    def private_uses(self):
        owners, found = self.private_definitions(), set()
        for file, tree in self.trees.items():
            room = self.room(file)
            names = {n for target, n in self.imports(file) if n and self.room(target) != room}
            for node in ast.walk(tree):
                match node:
                    case ast.Attribute(attr=name) | ast.Call(
                        ast.Name("getattr" | "hasattr"), [_, ast.Constant(name), *_]
                    ) if room not in owners.get(name, {room}):
                        names.add(name)
            found |= {f"{'/'.join(file)} uses {name}" for name in names if is_private(name)}
        return sorted(found)


@pytest.fixture(scope="module")
def texts():
    root = Path(__file__).parents[1] / PACKAGE
    files = root.rglob("*.py")
    return {f.relative_to(root).with_suffix("").as_posix(): f.read_text("utf-8") for f in files}


@pytest.fixture(scope="module")
def sources(texts):
    return Sources(texts)


def test_the_root_holds_only_the_face_and_every_room_has_a_floor(sources):
    assert {file[0] for file in sources.trees if len(file) == 1} <= FACE
    assert {sources.room(file) for file in sources.trees} <= DEPTH.keys()


def test_imports_run_downwards(sources):
    assert sources.upward_imports() == []


def test_no_files_import_each_other_in_a_circle(sources):
    assert sources.circles() == []


def test_no_room_uses_anothers_private_names(sources):
    assert sources.private_uses() == []


def test_only_the_master_problem_knows_the_lp_solver(texts):
    users = [
        path for path, text in texts.items() if "import highspy" in text or "from highspy" in text
    ]
    assert users == ["finite/engine/master"]


def test_the_checks_notice_each_kind_of_offence():
    offenders = Sources(
        {
            "logit": "",
            "model/a": "from .b import f\ndef late():\n    from .. import logit",
            "model/b": "import tumatch_jax.model.a\nclass C:\n    def f(self): self._kept = 1",
            "finite/c": "from ..model.b import _hidden\nx._kept, x._replace, x.__class__",
            "finite/d": "from .c import _shared\ngetattr(x, '_kept')",
        }
    )
    assert offenders.upward_imports() == ["model/a imports logit"]
    assert set(offenders.circles()) == {("model", "a"), ("model", "b")}
    assert offenders.private_uses() == [
        "finite/c uses _hidden",
        "finite/c uses _kept",
        "finite/d uses _kept",
    ]
