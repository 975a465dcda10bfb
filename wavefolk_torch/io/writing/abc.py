"""Melodies as an ABC book, with the music that their staves show and with their records."""

import re
from collections.abc import Iterator, Sequence

from wavefolk_torch.io.directions import TO_CODA
from wavefolk_torch.io.formats.abc.fields import FIELDS, OUR_MARK, named_note
from wavefolk_torch.io.text import visible
from wavefolk_torch.io.writing.files import record_lines
from wavefolk_torch.io.writing.layout import Group, Layout, Measure, Symbol
from wavefolk_torch.io.writing.repeats import order_of
from wavefolk_torch.io.writing.spelling import Key
from wavefolk_torch.melody import Melody

_ACCIDENTALS = {-2: "__", -1: "_", 0: "=", 1: "^", 2: "^^"}
_BAR_LINES = {"unseen": "", "single": "|", "double": "||", "repeat": ":|", "final": "|]"}
_LETTERS = {name: letter for letter, name in FIELDS.items() if letter not in "AG"}
_BARS_IN_A_LINE = 4
_USUAL_TEMPO = 120  # quarter notes a minute


def to_abc(melodies: Sequence[Melody]) -> str:
    """The text of an ABC book with these melodies, numbered from 1."""
    tunes = ("\n".join(_tune_lines(number, melody)) for number, melody in enumerate(melodies, 1))
    return "%abc-2.1\n\n" + "\n\n".join(tunes) + "\n"


def _tune_lines(number: int, melody: Melody) -> Iterator[str]:
    layout = Layout(melody)
    first = layout.bars[0]
    yield f"X:{number}"
    is_hornpipe = "hornpipe" in melody.record.get("rhythm", "").lower()
    for letter, text in _text_fields(melody):
        # abc2midi calls R:hornpipe an error in any other metre, and dots its eighths in these.
        if letter == "R" and is_hornpipe and first.metre.name not in ("2/4", "4/4"):
            letter, text = "N", f"rhythm: {text}"
        yield f"{letter}:{_escaped(text)}"
    yield OUR_MARK
    yield f"M:{first.metre.name or 'none'}"
    yield "L:1/8"
    if layout.times.timing == "free":  # so that it lasts as long as it was played
        yield f"Q:1/4={min(max(round(_USUAL_TEMPO * layout.times.stretch), 10), 999)}"
    if order := order_of(melody):
        yield f"P:{order}"
    yield f"K:{_key_text(first.key)}"
    if is_hornpipe:
        yield "%%MIDI ratio 1 1"
    yield from _music_lines(layout)


def _text_fields(melody: Melody) -> Iterator[tuple[str, str]]:
    """The letter and text of each field of text. The id is the first N:, the family is G:."""
    lines = list(record_lines(melody.record))
    yield "T", melody.title.strip() or melody.id
    yield from (("T", value) for name, value in lines if name == "other_titles")
    yield "N", melody.id
    if melody.family:
        yield "G", melody.family
    for name, value in lines:
        if name not in _LETTERS or (name == "notes" and named_note(value)):
            yield "N", f"{name}: {value}"
        elif name != "other_titles":
            yield _LETTERS[name], value


def _escaped(text: str) -> str:
    """A field's text on one line, with nothing that would be read as a comment or a code."""
    text = visible(" ".join(text.split())).replace("\\", "\\\\").replace("%", "\\%")
    text = re.sub(r"&(?=#?\w+;)|=(?=[0-9A-F]{2}|$)", lambda c: f"\\u{ord(c[0]):04x}", text)
    return f" {text}" if text.startswith(("|", ":")) else text  # or it would be a bar line


def _key_text(key: Key) -> str:
    return key.tonic + {"major": "", "minor": "m"}.get(key.mode, f" {key.mode[:3]}")


def _music_lines(layout: Layout) -> Iterator[str]:
    """The lines of music. Each part of the tune starts one, and an upbeat counts as no bar."""
    words: list[str] = []
    count = 0
    followers = [*layout.bars[1:], None]
    for measure, following in zip(layout.measures(), followers, strict=True):
        bar = measure.bar
        if bar.section:
            yield f"P:{bar.section}"
        if bar is not layout.bars[0]:
            words += _opening_signs(measure)
        elif bar.starts_repeat:  # the first key and metre are in the header
            words.append("|:")
        words += map(_decoration, bar.entries)
        words += [_group_text(group, layout) for group in measure.groups]
        words += map(_decoration, bar.exits)
        is_upbeat = bar.line != "unseen" and bar.events[0].time != 0 and bool(bar.metre.name)
        count += 0 if is_upbeat else 1
        opens_part = following is not None and following.starts_repeat
        opens_section = following is not None and bool(following.section)
        is_replaced = opens_part and bar.line == "single" and not opens_section  # by the |:
        if bar.line != "unseen" and not is_replaced:
            words.append(_BAR_LINES[bar.line])
        is_full = count >= _BARS_IN_A_LINE or bar.line in ("double", "repeat")
        if following is None or opens_part or opens_section or (is_full and not following.ending):
            yield " ".join(words)
            words, count = [], 0


def _opening_signs(measure: Measure) -> list[str]:
    bar = measure.bar
    signs = {
        "|:": bar.starts_repeat,
        f"[{bar.ending}": bar.ending,
        f"[K:{_key_text(bar.key)}]": measure.shows_key,
        f"[M:{bar.metre.name}]": measure.shows_metre,
    }
    return [sign for sign, is_shown in signs.items() if is_shown]


def _decoration(direction: str) -> str:
    """A direction as ABC writes it, such as ``!segno!`` or ``!D.C.alfine!``."""
    start, _, end = direction.partition(" al ")
    name = "dacoda" if direction == TO_CODA else start + (f"al{end.lower()}" if end else "")
    return f"!{name}!"


def _group_text(group: Group, layout: Layout) -> str:
    """A beat or a tuplet, written without spaces, which in ABC means a beam."""
    notes = "".join(_symbol_text(symbol, layout) for symbol in group.symbols)
    if not group.ratio:
        return notes
    shape = (*group.ratio, len(group.symbols))
    return ("(3" if shape == (3, 2, 3) else "({}:{}:{}".format(*shape)) + notes


def _symbol_text(symbol: Symbol, layout: Layout) -> str:
    """A note or a rest, such as ``^f3/2-``, with its length in eighths."""
    eighths = 2 * symbol.value
    length = str(eighths).removeprefix("1") if eighths.numerator == 1 else str(eighths)
    if not (head := layout.head(symbol)):
        return f"z{length}"
    (letter, alteration, octave), has_accidental = head
    accidental = _ACCIDENTALS[alteration] if has_accidental else ""
    pitch = letter + "," * (4 - octave) if octave < 5 else letter.lower() + "'" * (octave - 5)
    tie = "-" if symbol.goes_on else ""
    return accidental + pitch + length + tie
