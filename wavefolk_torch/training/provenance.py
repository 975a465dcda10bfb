"""Which code made a result: a hash of the user's own source, and git's commits.

A class is hashed with all of the user's code that it names, such as its base classes, helpers and
constants. Comments, layout and the other classes of its file do not count. A file is read once for
each import, so a hash stays that of the code that runs, whatever is edited meanwhile.
"""

import ast
import hashlib
import inspect
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name as absolute_name
from pathlib import Path
from pkgutil import resolve_name
from types import ModuleType
from typing import Any, NamedTuple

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
        source = _source_of(module)
        new = set(_imported_as(module, source, name))
        for statement in source.definitions.get(name, []):
            texts.add(ast.unparse(statement))
            new.update(_names_used(module, statement))
        waiting += new - seen
        seen |= new
    return hashlib.sha256("\n".join(sorted(texts)).encode()).hexdigest()[:16]


class _Source(NamedTuple):
    """What a module's file said when it was first hashed."""

    spec: object  # the module's ``__spec__``, which a reload replaces
    definitions: dict[str, list[ast.stmt]]  # by name, the top statements that give it its value
    imports: dict[str, tuple[str, str]]  # by name, the module that it is from and its name there


_sources: dict[ModuleType, _Source] = {}


def _source_of(module: ModuleType) -> _Source:
    """Parse a module's file, once for each time that the module is loaded."""
    if module in _sources and _sources[module].spec is module.__spec__:
        return _sources[module]
    source = _sources[module] = _Source(module.__spec__, {}, {})
    with suppress(OSError, SyntaxError):  # the file has been edited since it was imported
        tree = ast.parse(Path(str(module.__file__)).read_bytes())
        for statement in tree.body:
            for name in _names_defined(statement):
                source.definitions.setdefault(name, []).append(statement)
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                home = "." * node.level + (node.module or "")
                for alias in node.names:
                    source.imports[alias.asname or alias.name] = home, alias.name
    return source


def _names_defined(node: ast.AST) -> Iterator[str]:
    """Yield the names that a statement gives a value, or changes as in ``SIZES["hidden"] = 8``."""
    if isinstance(node, ast.ClassDef | ast.FunctionDef):
        yield node.name
    elif isinstance(getattr(node, "ctx", None), ast.Store):
        yield from (part.id for part in ast.walk(node) if isinstance(part, ast.Name))
    else:
        for child in ast.iter_child_nodes(node):
            yield from _names_defined(child)


def _names_used(module: ModuleType, statement: ast.stmt) -> Iterator[tuple[ModuleType, str]]:
    """Yield the names that a statement reads, each with a module that may define it."""
    for node in ast.walk(statement):
        if isinstance(node, ast.Name):
            yield module, node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            other = vars(module).get(node.value.id)
            if isinstance(other, ModuleType) and _is_editable(other):
                yield other, node.attr


def _imported_as(
    module: ModuleType, source: _Source, name: str
) -> Iterator[tuple[ModuleType, str]]:
    """Yield the module and the name there, if ``name`` came from another file of the user's."""
    value = vars(module).get(name)
    if name in source.imports:
        home_name, name = source.imports[name]
        with suppress(ImportError):  # a relative import that has never run
            home_name = absolute_name(home_name, module.__package__)
    elif isinstance(value, type) or inspect.isfunction(value):  # it may have come with a *
        home_name, name = value.__module__, value.__name__
    else:
        return
    if (home := sys.modules.get(home_name)) and _is_editable(home):
        yield home, name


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
