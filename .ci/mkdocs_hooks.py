"""Lays the site out like the repository, and lists the public names on the reference page."""

import ast
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", "CHANGELOG.md", "benchmarks/README.md", "docs/*.md", "docs/*.png"]
SECTIONS = {  # a heading of the reference, and the rooms whose names stand under it
    "Melodies and files": ["melody", "io", "audio", "datasets"],
    "Archives": ["archive"],
    "Families and the catalogue": ["families", "catalogue"],
    "Variation": ["variation", "report"],
    "Models": ["model", "paper", "matching", "ops"],
    "Training and evaluation": ["training", "evaluation"],
    "Errors": ["errors"],
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Keep each page's path from the root, so that one link works in both site and repository."""
    theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = [path.relative_to(ROOT) for pattern in PAGES for path in sorted(ROOT.glob(pattern))]
    pages = [
        File(path.as_posix(), str(ROOT), config.site_dir, config.use_directory_urls)
        for path in paths
    ]
    return Files([*theme, *pages])


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Ask mkdocstrings for every name that ``__init__.pyi`` lists."""
    if page.file.src_uri != "docs/reference.md":
        return markdown
    heading_of = {room: heading for heading, rooms in SECTIONS.items() for room in rooms}
    entries: dict[str, list[str]] = {heading: [] for heading in SECTIONS}
    stub = (ROOT / "wavefolk_torch" / "__init__.pyi").read_text(encoding="utf-8")
    for node in ast.parse(stub).body:
        if isinstance(node, ast.ImportFrom) and node.module:
            heading = heading_of[node.module.partition(".")[0]]
            entries[heading] += [f"::: wavefolk_torch.{alias.name}" for alias in node.names]
    for heading, lines in entries.items():
        markdown += "\n\n".join(["", f"## {heading}", *sorted(lines, key=str.lower)])
    return markdown
