"""Which code made a result: a hash of the user's own source, and git's commits.

A class is hashed with all of the user's code that it names, such as its base classes, helpers and
constants. Comments, layout and the other classes of its file do not count. Each answer is found
once in a process, so it stays that of the code that was imported, whatever is edited meanwhile.
"""

import ast
import hashlib
import inspect
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

_PACKAGE = Path(__file__).resolve().parents[1]
_NOT_THE_USERS = {"wavefolk_torch", "torch", "numpy", *sys.stdlib_module_names}
_INSTALLED = {"site-packages", "dist-packages"}


def source_hashes(targets: Iterable[str]) -> dict[str, str]:
    """Hash the source of each target that is the user's own. This imports the targets."""
    return {target: _hash_of(code) for target, code in _own_code(targets)}


def own_commit(targets: Iterable[str]) -> str | None:
    """Return the git commit of the user's own targets, if their files lie in a repository."""
    files = sorted({inspect.getfile(code) for _, code in _own_code(targets)})
    commits = filter(None, (_commit_of(Path(file).resolve()) for file in files))
    return max(commits, key=len, default=None)  # the longer one says that a file has changed


@cache
def our_commit() -> str | None:
    """Return wavefolk's git commit, if it runs from a clone."""
    return _commit_of(_PACKAGE) if (_PACKAGE.parent / ".git").exists() else None


# The user's source


def _own_code(targets: Iterable[str]) -> Iterator[tuple[str, Any]]:
    """Yield each target with its class or function, unless that is ours or has no source file."""
    for target in dict.fromkeys(targets):
        with suppress(ImportError, AttributeError, ValueError):  # whoever builds it reports that
            code = resolve_name(target)
            if hasattr(code, "__qualname__") and _file_of(inspect.getmodule(code)):
                yield target, code


def _file_of(module: ModuleType | None) -> Path | None:
    """Return the source file of a module that may be the user's."""
    if module is None or module.__name__.partition(".")[0] in _NOT_THE_USERS:
        return None
    file = Path(getattr(module, "__file__", None) or "")
    return file if file.suffix == ".py" and file.is_file() else None


@cache
def _hash_of(code: Any) -> str:
    """Hash the statements that define a class or a function, and those of the names in them."""
    start = sys.modules[code.__module__], code.__qualname__.partition(".")[0]
    waiting, seen, texts = [start], {start}, set()
    while waiting:
        module, name = waiting.pop()
        for statement in _definitions(module).get(name, []):
            texts.add(ast.unparse(statement))
            new = set(_names_used(module, statement)) - seen
            seen |= new
            waiting += new
    return hashlib.sha256("\n".join(sorted(texts)).encode()).hexdigest()[:16]


@cache
def _definitions(module: ModuleType) -> dict[str, list[ast.stmt]]:
    """List by name the statements at the top of a module that give it its value."""
    found: dict[str, list[ast.stmt]] = {}
    with suppress(OSError, SyntaxError):  # the file has been edited since it was imported
        for statement in ast.parse(Path(str(module.__file__)).read_bytes()).body:
            for name in _names_defined(statement):
                found.setdefault(name, []).append(statement)
    return found


def _names_defined(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.ClassDef | ast.FunctionDef):
        yield node.name
    elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        yield node.id
    else:
        for child in ast.iter_child_nodes(node):
            yield from _names_defined(child)


def _names_used(module: ModuleType, statement: ast.stmt) -> Iterator[tuple[ModuleType, str]]:
    """Yield the names that a statement reads, each with a module that may define it."""
    for node in ast.walk(statement):
        if isinstance(node, ast.Name):
            yield module, node.id
            yield from _imported_from(module, node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            other = vars(module).get(node.value.id)
            if isinstance(other, ModuleType) and _is_editable(other):
                yield other, node.attr


def _imported_from(module: ModuleType, name: str) -> Iterator[tuple[ModuleType, str]]:
    """Yield the home of a class or a function that came from another file of the user's."""
    value = vars(module).get(name)
    if isinstance(value, type) or inspect.isfunction(value):
        home = sys.modules.get(value.__module__)
        if home and _is_editable(home):
            yield home, value.__name__


def _is_editable(module: ModuleType) -> bool:
    """Tell a file of the user's from one of an installed library."""
    file = _file_of(module)
    return file is not None and not _INSTALLED & set(file.parts)


# Git


@cache
def _commit_of(path: Path) -> str | None:
    """Return the commit of the repository around a path, with ``-dirty`` if the path differs."""
    if not any((folder / ".git").exists() for folder in path.parents):
        return None  # and git is not started, which on a Mac would offer to install it
    words = ["git", "--no-optional-locks", "status", "--porcelain=v2", "--branch"]
    words += ["--ignored"] if path.is_file() else []
    try:
        done = subprocess.run(
            [*words, "--", path.name], cwd=path.parent, capture_output=True, timeout=20, check=True
        )
    except (OSError, subprocess.SubprocessError):
        return None
    lines = done.stdout.decode(errors="replace").splitlines()
    commit = next((line.split()[-1] for line in lines if line.startswith("# branch.oid")), None)
    if commit in (None, "(initial)"):
        return None
    return f"{commit}-dirty" if any(not line.startswith("#") for line in lines) else commit
