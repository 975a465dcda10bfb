"""The words and symbols that direct the order of play: da capo, dal segno, fine, coda and sections.

Every format has them as text. Here they become signs, which ``writing.repeats`` follows.
"""

import re
from bisect import bisect_left
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache

from wavefolk_torch.melody import Sign

SEGNO, CODA, TO_CODA, FINE = "segno", "coda", "to coda", "fine"  # the values of a mark
JUMPS = tuple(start + end for start in ("D.C.", "D.S.") for end in ("", " al Fine", " al Coda"))
MAX_PLAYED_SECTIONS = 64

# The symbols as characters: those of Unicode, and those of SMuFL's fonts.
_SYMBOLS = str.maketrans(
    {
        **dict.fromkeys("\U0001d10b\ue047", " segno "),
        **dict.fromkeys("\U0001d10c\ue048", " coda "),
        **dict.fromkeys("\U0001d109\ue045", " D.S. "),
        **dict.fromkeys("\U0001d10a\ue046", " D.C. "),
    }
)
_DA_CAPO = re.compile(r"(?i:\bd\. ?c\b|\bda ?capo)|^DC\b")
_DAL_SEGNO = re.compile(r"(?i:\bd\. ?s\b|\bdal ?segno|^al segno)|^DS\b")
_MARKS = {
    SEGNO: re.compile(r"segno(?: segno)?|sign"),
    CODA: re.compile(r"coda(?: coda)?"),
    TO_CODA: re.compile(r"(?:to|al|da) ?coda(?: coda)?"),
    FINE: re.compile(r"(?:il )?fine|fin"),
}


def sign_of(words: str, time: float, bar_end: float) -> Sign | None:
    """The sign for some words that stand at a time in qn, if they direct the order of play.

    A player enters at the very place of a sign, but leaves only at the end of its bar.
    """
    meaning = meaning_of(words[:80])
    if meaning is None:
        return None
    place = time if meaning in (SEGNO, CODA) else bar_end
    return Sign(place, "jump" if meaning in JUMPS else "mark", meaning)


@lru_cache(maxsize=1024)  # most words are the same few chord symbols
def meaning_of(words: str) -> str | None:
    """One of the marks or ``JUMPS``, or ``None`` for any other words."""
    text = " ".join(words.translate(_SYMBOLS).split()).strip(" .,:!()[]<>")
    lowered = text.lower()
    start = "D.S." if _DAL_SEGNO.search(text) else "D.C." if _DA_CAPO.search(text) else None
    if start:
        return start + (" al Coda" if "coda" in lowered else " al Fine" * ("fine" in lowered))
    return next((mark for mark, pattern in _MARKS.items() if pattern.fullmatch(lowered)), None)


def each_once(signs: Iterable[Sign]) -> list[Sign]:
    """The signs without repetitions. Every staff may have one, both in words and as a symbol."""
    # Of the jumps at one place, the one that says most comes last, and stays.
    ordered = sorted(signs, key=lambda sign: len(sign.value))
    return sorted({sign[:2] if sign.kind == "jump" else sign: sign for sign in ordered}.values())


def section_signs(
    labels: Sequence[tuple[float, str]], order: Sequence[str], remarks: list[str]
) -> list[Sign]:
    """The signs for sections, which start at times in qn, and for the order of their labels.

    A section's sign is one capital letter, which is all that ABC can write.
    """
    starts: dict[str, float] = {}
    for time, label in labels:
        starts.setdefault(label, time)
    if starts and order and order[0] not in starts and min(starts.values()) > 0:
        starts = {order[0]: 0.0} | starts  # the first label goes without saying
    if all(re.fullmatch("[A-Z]", label) for label in starts):
        letters = {label: label for label in starts}
    else:
        letters = dict(zip(starts, "ABCDEFGHIJKLMNOPQRSTUVWXYZ", strict=False))
    signs = [Sign(starts[label], "section", letter) for label, letter in letters.items()]
    if not signs or len(order) < 2:  # a lone label in the header only names the first section
        return signs
    if len(order) > MAX_PLAYED_SECTIONS:
        fault = f"lists more than {MAX_PLAYED_SECTIONS} sections"
    elif missing := [label for label in order if label not in starts]:
        fault = f"names the missing section {missing[0][:20]!r}"
    elif not {*order} <= letters.keys():
        fault = f"needs more than {len(letters)} different sections"
    else:
        return [Sign(0.0, "order", "".join(letters[label] for label in order)), *signs]
    remarks.append(f"its order of play {fault}, and was ignored")
    return signs


def is_shown_by_repeats(
    order: Sequence[str],
    labels: Sequence[tuple[float, str]],
    endings: Collection[str],
    repeats: Collection[Sign],
) -> bool:
    """Whether an order only lists the sections as they are written, or as repeat signs play them.

    ``labels`` are those of the sections, after their starts in qn, and some are ``endings``.
    """
    times, written = [time for time, _ in labels], [label for _, label in labels]
    opening_times = {sign.time for sign in repeats if sign.value == "start"}
    closed = {bisect_left(times, sign.time) - 1 for sign in repeats if sign.value == "end"}
    played: list[str] = []
    repeated: list[str] = []  # the sections that a repeat sign would play again
    for place, (time, label) in enumerate(labels):
        played.append(label)
        if label not in endings:
            follows_repeat = place > 0 and (place - 1 in closed or written[place - 1] in endings)
            if follows_repeat or time in opening_times:
                repeated = []
            repeated.append(label)
        is_last_ending = label in endings and written[place - 1] in endings
        is_last_ending &= not any(after in endings for after in written[place + 1 : place + 2])
        if place in closed and not is_last_ending:
            played += repeated
        if len(played) > len(order):
            break
    return list(order) in (written, played)


def remarks_on_jumps(signs: Sequence[Sign], bar_lines: Sequence[float]) -> list[str]:
    """What has to be guessed to follow the jumps among some signs. ``bar_lines`` are in order."""
    jump = next((sign for sign in signs if sign.value.startswith("D.S.")), None)
    if jump is None or any(sign.kind == "order" for sign in signs):
        return []
    bars_before = bisect_left(bar_lines, jump.time)
    bar_start = bar_lines[bars_before - 1] if bars_before else 0.0
    if any(sign.value == SEGNO and sign.time <= bar_start for sign in signs):
        return []
    return [f"bar {bars_before + 1}: a D.S. has no segno before it, and goes back to the start"]
