"""One line of notes from a part that may hold several voices, chords and played ornaments.

``line_of`` takes the leading voice of a staff. Where a file has no voices, as in MIDI, ``top_line``
guesses: it keeps the top of each chord and drops the accompaniment. ``without_ornaments`` turns
played trills and grace notes back into plain notes.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from operator import attrgetter
from statistics import median

from wavefolk_torch.io.score import HIDDEN_VOICE, SLACK, Note, Part, Rest

_TOGETHER = 1 / 24  # qn; overlapping notes that start closer than this are one chord
_ROLL_STEP, _ROLL_SPAN = 1 / 8, 3 / 8  # qn between the notes of a rolled chord, and over all
_FIFTH = 7  # semitones
_SOFTER = 10  # velocities this far apart tell the hands apart
_GRACE = 0.11  # qn; shorter than a thirty-second note
_TRILL = 0.13  # qn; the notes of a trill are no longer than this


def line_of(part: Part) -> list[Note]:
    """The part's tune, one note at a time. Where a score names its voices, nothing is guessed."""
    if not part.voices:
        return top_line(part.notes)
    voices = [voice for _, voice in sorted(part.voices.items()) if voice.notes]
    lead = voices[0]
    for voice in voices[1:]:
        if voice is not part.voices.get(HIDDEN_VOICE) and _is_above(voice, lead):
            lead = voice

    # Where the leading voice has nothing, not even a printed rest, the next voice sings.
    notes = list(lead.notes)
    taken: list[Note | Rest] = [*lead.notes, *lead.rests]
    for voice in voices:
        if voice is not lead:
            notes += _in_gaps(voice.notes, taken)
            taken += [*voice.notes, *voice.rests]
    return top_line(notes, may_be_accompanied=False)


def _in_gaps(notes: list[Note], taken: Sequence[Note | Rest]) -> Iterator[Note]:
    """The notes that start where nothing of ``taken`` lasts, each cut at the end of its gap."""
    spans = sorted((event.onset, event.onset + event.duration) for event in taken)
    starts = [*(start for start, _ in spans), math.inf]
    taken_until = [0.0, *accumulate((end for _, end in spans), max)]
    for note in notes:
        following = bisect_right(starts, note.onset + SLACK)
        if taken_until[following] < note.onset + SLACK:
            room = starts[following] - note.onset
            yield note if note.duration < room + SLACK else note._replace(duration=room)


def _is_above(voice: Part, other: Part) -> bool:
    """Whether a voice has the tune rather than another. Some writers put the lower one first."""
    ours, theirs = _highest_by_onset(voice), _highest_by_onset(other)
    above = sum(pitch > theirs.get(onset, 127) for onset, pitch in ours.items())
    below = sum(pitch < theirs.get(onset, 0) for onset, pitch in ours.items())
    has_the_words = len(voice.syllables) >= len(other.syllables)
    return has_the_words and above > 3 * below and 3 * above > len(theirs)


def _highest_by_onset(voice: Part) -> dict[float, int]:
    return {note.onset: note.pitch for note in sorted(voice.notes, key=attrgetter("pitch"))}


def top_line(notes: Sequence[Note], may_be_accompanied: bool = True) -> list[Note]:
    """The highest note of each chord, without an accompaniment under it or in its rests."""
    if _is_one_at_a_time(notes):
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


def _is_one_at_a_time(notes: Sequence[Note]) -> bool:
    start = end = -math.inf  # of the note before
    for note in notes:
        if (onset := note.onset) <= start or onset <= end:
            return False
        start, end = onset, onset + note.duration - 1e-9
    return True


def _chord_tops(notes: Sequence[Note]) -> list[Note]:
    """The highest note of each chord, struck or rolled, from the start of that chord."""
    tops: list[Note] = []
    latest_onset = -1.0
    for note in sorted(notes):
        if tops and note.onset - tops[-1].onset <= _ROLL_SPAN:
            last, step = tops[-1], note.onset - latest_onset
            overlap = last.onset + last.duration - note.onset
            is_rolled = step <= _ROLL_STEP and min(overlap, note.duration) > 3 * step
            if step < 1e-9 or (step < _TOGETHER < overlap) or is_rolled:
                top = note if note.pitch >= last.pitch else last
                tops[-1] = top._replace(
                    onset=last.onset,
                    duration=top.duration + (top.onset - last.onset),
                    ends_phrase=last.ends_phrase or note.ends_phrase,
                )
                latest_onset = note.onset
                continue
        tops.append(note)
        latest_onset = note.onset
    return tops


def _without_accompaniment(line: list[Note], under: list[Note]) -> list[Note]:
    """The line without the accompaniment that is on top wherever the tune rests.

    Those notes are known by their register and touch, which are like those of the notes ``under``
    the line.
    """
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
    """The line with each trill as one note, and without the grace notes that lead to a note."""
    lengths = [b.onset - a.onset for a, b in pairwise(line)] + [line[-1].duration]
    if min(lengths) > _TRILL:
        return line
    plain: list[Note] = []
    start = 0
    while start < len(line):
        stop = start
        while stop < len(line) - 1 and lengths[stop] <= _TRILL:
            stop += 1
        quick, main = line[start:stop], line[stop]  # a run of quick notes, and the note after it
        pitches = [note.pitch for note in quick]
        if _is_trill(pitches):
            plain += _trill_as_one_note(quick, main)
        elif (
            0 < len(quick) <= 3
            and max(lengths[start:stop]) <= min(_GRACE, lengths[stop] / 2)
            and max(abs(pitch - main.pitch) for pitch in pitches) <= _FIFTH
        ):
            # Graces that are played on the beat give their time back.
            is_on_the_beat = _metric_weight(quick[0]) > _metric_weight(main)
            onset = quick[0].onset if is_on_the_beat else main.onset
            plain.append(main._replace(onset=onset, duration=main.duration + main.onset - onset))
        else:
            plain += [*quick, main]
        start = stop + 1
    return plain


def _trill_as_one_note(trill: list[Note], after: Note) -> list[Note]:
    """The trill's lower note, and the note after it unless that only ends the trill."""
    first, pitch = trill[0], min(note.pitch for note in trill)
    if after.pitch == pitch and _metric_weight(after) < _metric_weight(first):
        return [first._replace(duration=after.onset + after.duration - first.onset, pitch=pitch)]
    return [first._replace(duration=after.onset - first.onset, pitch=pitch), after]


def _is_trill(pitches: list[int]) -> bool:
    is_alternating = all(a == b for a, b in zip(pitches, pitches[2:], strict=False))
    return len(pitches) >= 5 and is_alternating and 1 <= abs(pitches[0] - pitches[1]) <= 2


def _metric_weight(note: Note) -> int:
    """On how many of the grids of 1, 2, 3 and 4 parts to a quarter note the note starts."""
    return sum(abs(note.onset * n - round(note.onset * n)) < 0.01 * n for n in (1, 2, 3, 4))
