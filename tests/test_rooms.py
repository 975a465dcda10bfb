"""The layout that docs/contributing.md describes."""

import ast

from tests.helpers import ROOT

PACKAGE = ROOT / "wavefolk_torch"
ROOMS = [
    *("errors", "melody", "model", "io", "datasets", "ops", "paper", "matching", "audio"),
    *("evaluation", "training", "variation", "report", "archive", "families", "catalogue"),
    *("web", "cli"),
]
STRANGERS = {
    "io": {"model", "torch"},
    "datasets": {"model", "torch"},
    "ops": {"model", "io", "datasets"},
    "paper": {"io", "datasets"},
    "matching": {"io", "datasets", "paper"},
    "audio": {"datasets", "paper"},
    "evaluation": {"paper", "matching", "audio"},
    "variation": {"sqlite3", "flask"},
    "report": {"ops", "paper", "matching", "audio", "training", "evaluation"},
    "families": {"sqlite3"},
    "web": {"torch", "sqlite3", "ops", "paper", "matching"},
}
EXCEPTIONS = {
    ("evaluation/grid.py", "paper"),
    # Late imports, by which a notebook's objects convert and draw themselves.
    *(("melody.py", room) for room in ("io", "variation", "report")),
    ("variation/alignment.py", "report"),
    ("variation/tree.py", "report"),
}


def imported_by(source):
    """Rooms and outside packages, wherever in the file they are imported."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would slip past this test"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for name in names:
            package, _, rest = name.partition(".")
            if package == "wavefolk_torch":
                room = rest.split(".")[0]
                assert room in [*ROOMS, "__version__"], name
                yield room
            elif package not in ROOMS:  # the standard library has an io too
                yield package


def forbidden(room):
    below = set(ROOMS[ROOMS.index(room) + 1 :])
    return below | STRANGERS.get(room, set()) | (set() if room == "cli" else {"hydra", "omegaconf"})


def test_imports_point_only_up():
    files = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py")]
    inside = [path for path in files if not path.parts[0].startswith("_")]
    assert len(inside) > 50
    faults = {
        (path.as_posix(), name)
        for path in inside
        for name in imported_by((PACKAGE / path).read_text(encoding="utf-8"))
        if name in forbidden(path.parts[0].removesuffix(".py"))
    }
    assert faults == EXCEPTIONS
