"""The title and the record, from ``meiHead``. Paths differ among the versions of MEI."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

from wavefolk_torch.io.records import record_of

# People are named by an element, <composer>, or by a role, <persName role="composer">.
_ROLES = {
    **{role: role for role in ("composer", "author", "arranger", "editor", "collector", "singer")},
    **dict.fromkeys(("lyricist", "librettist", "poet"), "author"),
    **dict.fromkeys(("encoder", "transcriber"), "transcriber"),
    **dict.fromkeys(("performer", "informant", "vocalist"), "singer"),
    "creator": "composer",
}
_IN_WORK = {
    "other_titles": ("title", "titleStmt/title"),
    "date": (".//creation//date",),
    "place": (".//creation//geogName", ".//creation//settlement"),
    "genre": ("classification//term",),
    "language": ("langUsage/language",),
    "identifier": ("identifier",),
    "notes": ("notesStmt/annot",),
}
_SOURCE_TITLES = (
    "fileDesc/sourceDesc/source/bibl/title",
    "fileDesc/sourceDesc/source/titleStmt/title",
    "manifestationList/manifestation/titleStmt/title",
)


def title_in(root: Element) -> str:
    titles = [*root.iterfind("meiHead//titleStmt/title"), *root.iterfind("meiHead//work/title")]
    return next(filter(None, map(_main_text, titles)), "")


def record_in(root: Element) -> dict[str, str]:
    head, title = root.find("meiHead"), title_in(root)
    fields = [] if head is None else _fields_in(head)
    return record_of(field for field in fields if field != ("other_titles", title))


def _fields_in(head: Element) -> Iterator[tuple[str, str]]:
    works = [*head.iterfind("workList/work"), *head.iterfind("workDesc/work")][:1]
    for statement in [*head.iterfind("fileDesc/titleStmt"), *works]:
        yield from _people_in(statement)
    for title in head.iterfind("fileDesc/titleStmt/title"):
        yield "other_titles", _main_text(title)
    for name, paths in _IN_WORK.items():
        for element in (found for work in works for p in paths for found in work.iterfind(p)):
            text = _main_text(element) if name == "other_titles" else _text(element)
            yield name, text or element.get("isodate", "")
    for path in _SOURCE_TITLES:
        for title in head.iterfind(path):
            yield "source", _main_text(title)


def _people_in(statement: Element) -> Iterator[tuple[str, str]]:
    for element in statement.iter():
        if element.tag in _ROLES:
            for name in element.findall("persName") or [element]:
                yield _ROLES[element.tag], _text(name)
        elif element.tag in ("persName", "name") and (role := element.get("role", "")) in _ROLES:
            yield _ROLES[role], _text(element)


def _text(element: Element) -> str:
    return " ".join("".join(element.itertext()).split())


def _main_text(title: Element) -> str:
    """Without the parts after it, such as ``<titlePart>an electronic transcription``."""
    return " ".join((title.text or "").split()) or _text(title)
