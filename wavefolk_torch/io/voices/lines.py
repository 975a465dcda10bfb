"""One line of notes from a part that may hold chords, an accompaniment and played ornaments."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from statistics import median

from wavefolk_torch.io.score import Note, Part

_TOGETHER = 1 / 24  # qn; overlapping notes that start closer than this are one chord
_ROLL_STEP, _ROLL_SPAN = 1 / 8, 3 / 8  # qn between the notes of a rolled chord, and over all
_FIFTH = 7  # semitones
_SOFTER = 10  # velocities this far apart tell the hands apart
_GRACE = 0.11  # qn; shorter than a thirty-second note
_TRILL = 0.13


def line_of(part: Part) -> list[Note]:
    """One note at a time. Where a score says which voice a note is in, nothing is guessed."""
    if not part.voices:
        return top_line(part.notes)
    voices = [voice for _, voice in sorted(part.voices.items()) if voice.notes]
    lead = voices[0]
    for voice in voices[1:]:
        lead = voice if _is_above(voice, lead) else lead
    notes, taken, bar_lines = list[Note](), set[int](), sorted(part.bar_lines)
    # A bar that the leading voice has no part in, not even a rest, is sung by the next voice.
    for voice in [lead, *(voice for voice in voices if voice is not lead)]:
        bars = [bisect_right(bar_lines, note.onset + 1e-6) for note in voice.notes]
        notes += [note for note, bar in zip(voice.notes, bars, strict=True) if bar not in taken]
        for note, bar in zip(voice.notes, bars, strict=True):
            taken.update(range(bar, bisect_right(bar_lines, note.onset + note.duration - 1e-6) + 1))
        taken.update(bisect_right(bar_lines, time + 1e-6) for time in voice.rests)
    return top_line(notes, may_be_accompanied=False)


def _is_above(voice: Part, other: Part) -> bool:
    """Some writers put the lower voice first, throughout."""
    ours, theirs = (
        {note.onset: note.pitch for note in sorted(x.notes, key=_pitch)} for x in (voice, other)
    )
    above = sum(pitch > theirs.get(onset, 127) for onset, pitch in ours.items())
    below = sum(pitch < theirs.get(onset, 0) for onset, pitch in ours.items())
    has_the_words = len(voice.syllables) >= len(other.syllables)
    return has_the_words and above > 3 * below and 3 * above > len(theirs)


def _pitch(note: Note) -> int:
    return note.pitch


def top_line(notes: Sequence[Note], may_be_accompanied: bool = True) -> list[Note]:
    """The highest note of each chord, without an accompaniment under it or in its rests."""
    if all(a[0] < b[0] > a[0] + a[1] - 1e-9 for a, b in pairwise(notes)):  # no two notes overlap
        return list(notes)
    line: list[Note] = []
    under: list[Note] = []  # struck while a higher note is held
    for note in _chord_tops(notes):
        if line and (overlap := line[-1].onset + line[-1].duration - note.onset) > 1e-9:
            last, drop = line[-1], line[-1].pitch - note.pitch
            is_covered = overlap >= note.duration - 1e-9
            if drop > 0 and (is_covered or (drop > _FIFTH and 2 * overlap > note.duration)):
                under.append(note)
                continue
            line[-1] = last._replace(duration=note.onset - last.onset)
        line.append(note)
    is_accompanied = may_be_accompanied and len(under) > 3 + len(line) / 20
    return _without_accompaniment(line, under) if is_accompanied else line


def _chord_tops(notes: Sequence[Note]) -> list[Note]:
    tops: list[Note] = []
    latest = -1.0
    for note in sorted(notes):
        if tops and note.onset - tops[-1].onset <= _ROLL_SPAN:
            last, step = tops[-1], note.onset - latest
            overlap = last.onset + last.duration - note.onset
            is_rolled = step <= _ROLL_STEP and min(overlap, note.duration) > 3 * step
            if step < 1e-9 or (step < _TOGETHER < overlap) or is_rolled:
                top = note if note.pitch >= last.pitch else last
                tops[-1] = top._replace(
                    onset=last.onset,
                    duration=top.duration + (top.onset - last.onset),
                    ends_phrase=last.ends_phrase or note.ends_phrase,
                )
                latest = note.onset
                continue
        tops.append(note)
        latest = note.onset
    return tops


def _without_accompaniment(line: list[Note], under: list[Note]) -> list[Note]:
    """Where the tune rests, the accompaniment is on top. It is known by its register and touch."""
    ceiling = sorted(note.pitch for note in under)[len(under) * 9 // 10] + 2
    above = [note for note in line if note.pitch > ceiling]
    if 3 * len(above) < len(line):  # the two share one register
        return line
    floor = median(note.pitch for note in above) - _FIFTH
    loud, soft = (median(note.velocity for note in notes) for notes in (above, under))
    if loud - soft >= _SOFTER:
        return [note for note in line if note.pitch > ceiling or 2 * note.velocity > loud + soft]
    return [note for note in line if note.pitch > ceiling or note.pitch >= floor]


def without_ornaments(line: list[Note]) -> list[Note]:
    """A trill becomes one note, and up to three grace notes go into the note that they lead to."""
    lengths = [b.onset - a.onset for a, b in pairwise(line)] + [line[-1].duration]
    if min(lengths) > _TRILL:
        return line
    plain: list[Note] = []
    start = 0
    while start < len(line):
        stop = start
        while stop < len(line) - 1 and lengths[stop] <= _TRILL:
            stop += 1
        quick, main = line[start:stop], line[stop]
        pitches = [note.pitch for note in quick]
        if _is_trill(pitches):
            is_resolved = main.pitch == min(pitches) and _weight(main) < _weight(quick[0])
            end = main.onset + (main.duration if is_resolved else 0)
            plain.append(quick[0]._replace(duration=end - quick[0].onset, pitch=min(pitches)))
            plain += [] if is_resolved else [main]
        elif (
            0 < len(quick) <= 3
            and max(lengths[start:stop]) <= min(_GRACE, lengths[stop] / 2)
            and max(abs(pitch - main.pitch) for pitch in pitches) <= _FIFTH
        ):
            # Graces that are played on the beat give their time back.
            onset = quick[0].onset if _weight(quick[0]) > _weight(main) else main.onset
            plain.append(main._replace(onset=onset, duration=main.duration + main.onset - onset))
        else:
            plain += [*quick, main]
        start = stop + 1
    return plain


def _is_trill(pitches: list[int]) -> bool:
    is_alternating = all(a == b for a, b in zip(pitches, pitches[2:], strict=False))
    return len(pitches) >= 5 and is_alternating and 1 <= abs(pitches[0] - pitches[1]) <= 2


def _weight(note: Note) -> int:
    """On how many of the coarse grids of time a note starts."""
    return sum(abs(note.onset * n - round(note.onset * n)) < 0.01 * n for n in (1, 2, 3, 4))
