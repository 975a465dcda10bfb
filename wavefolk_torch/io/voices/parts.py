"""From a score to its melody: which part carries the tune, and what the melody keeps of it.

A part that is named as the melody comes first, then one that is sung. Where neither names nor words
tell, the part with the highest *merit* is taken, which measures how much it is like a tune.
``lines`` then reduces the part to one note at a time.
"""

import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.errors import DataError, check_integer
from wavefolk_torch.io.directions import each_once, remarks_on_jumps
from wavefolk_torch.io.score import (
    MAX_PARTS,
    SLACK,
    Note,
    Part,
    Score,
    note_name,
    too_many_parts,
    with_ties_joined,
)
from wavefolk_torch.io.voices.lines import line_of, without_ornaments
from wavefolk_torch.melody import MAX_QUARTER_NOTES, Melody, Sign, bar_length

_Floats = NDArray[np.float64]

# From `python -m benchmarks.parts`. A part's merit is the logarithm of a product of its shares,
# each to this power, since a melody needs them all.
POWERS = {
    "on top": 2.0,
    "small moves": 0.8,
    "singable": 3.2,
    "alone": 5.0,
    "notes": 0.7,
    "repeated notes": 1.5,
    "in a voice's range": 3.2,
    "loud": 3.8,
    "above the others": 1.3,
    "short": 1.5,
    "pitches used": -7.1,
}

_MELODY_NAME = re.compile(r"\b(melod(y|ie|ia)|tune|vocals?|lead vocal)\b", re.IGNORECASE)
_NOT_MELODY_NAME = re.compile(r"\b(counter|backing|back|harmony)\b", re.IGNORECASE)
_SINGER = re.compile(r"\b(s|sopran\w*|treble|cantus|women|voice)\b", re.IGNORECASE)
_FEWEST_SYLLABLES = 4  # that count as words to sing
_CLOSE = 2.0  # a part whose merit is this near to the best is named as its rival
_WITH_SYLLABLE = 0.13  # qn; a note that starts this near to a syllable carries it


@dataclass(frozen=True)
class Choice:
    """What the user asked for. Without a track or a channel, ``melody_of`` picks the part."""

    track: int | None = None
    channel: int | None = None
    family: str | None = None  # the column of a table of tunes
    encoding: str | None = None  # of such a table

    def __post_init__(self) -> None:
        if self.track is not None:
            check_integer("track", self.track, 1, 65_535)
        if self.channel is not None:
            check_integer("channel", self.channel, 1, 16)

    def allows(self, part: Part) -> bool:
        """Whether the part may be the melody."""
        if self.track not in (None, part.track):
            return False
        if part.is_drums:  # only if asked for by the number that sets them apart
            return self.channel == part.channel if part.channel else self.track is not None
        return self.channel is None or part.channel in (None, self.channel)


def melody_of(id: str, score: Score, choice: Choice) -> Melody:
    """Pick the melody's part and take its top line. The melody's remark says what was left out."""
    score.join_ties()
    parts = _allowed_parts(score, choice)
    lines = [line_of(part) for part in parts]
    best, rival = _choose(parts, lines, score.syllables) if len(parts) > 1 else (0, None)
    part, line = parts[best], lines[best]

    remarks, left_out = list(score.remarks), []
    if len(parts) > 1:
        doubt = "" if rival is None else f", though {parts[rival]} may be it"
        remarks.append(f"took {part} as the melody, out of {len(parts)} parts{doubt}")
        left_out.append(_counted(len(parts) - 1, "other part"))
    lower, hidden = _lower_and_hidden_left_out(part, line)
    if hidden:
        left_out.append(_counted(hidden, "hidden note"))
    if lower:
        remarks.append(f"kept the top line and left out {lower} lower notes")
        left_out.append(_counted(lower, "lower note") + " of chords or other voices")
    remarks += _microtone_remarks(part)
    if len(part.voices) > 1:
        line = with_ties_joined(line)  # those that lead from one voice into another
    if score.is_played:
        played, line = line, without_ornaments(line)
        if ornaments := len(played) - len(line):
            remarks.append(f"left out {ornaments} notes of played ornaments")
            left_out.append(_counted(ornaments, "note") + " of played ornaments")

    onset, duration, pitch, ends_phrase, _, letters, _ = zip(*line, strict=True)
    last_note_end = onset[-1] + duration[-1]
    end = last_note_end if score.is_played else _written_end(part, last_note_end)
    bar_lines = sorted({time for time in part.bar_lines if 0 < time <= end + SLACK})
    signs = _without_needless_double_bars(_without_restatements(part, score.metre), end)
    directions = each_once(score.directions)
    remarks += remarks_on_jumps(directions, bar_lines)
    return Melody(
        id,
        onset,
        duration,
        pitch,
        score.family,
        phrase_end=ends_phrase if any(ends_phrase) else None,
        title=score.title,
        remark="; ".join(remarks),
        metre=score.metre,
        key=part.key,
        upbeat=_upbeat(score.metre, bar_lines, onset[0]),
        bar_lines=bar_lines or None,
        record=score.record,
        signs=sorted([*signs, *directions], key=lambda sign: sign.time),
        spelling=_spelling(letters, pitch),
        final_rest=end - last_note_end,
        left_out=[*left_out, *sorted(score.left_out)],
    )


def _allowed_parts(score: Score, choice: Choice) -> list[Part]:
    """The parts with notes that the user's choice leaves open. It is an error if none is left.

    A part of only hidden notes is there for playback, and counts only if no other is left.
    """
    parts = [part for part in score.parts if part.note_count]
    if not parts:
        raise DataError(": ".join(["it has no notes", *score.remarks[:1]]))
    if not (allowed := [part for part in parts if choice.allows(part)]):
        listed = "; ".join(map(str, parts[:16]))
        if all(part.is_drums for part in parts):
            raise DataError(f"it has no notes but drums ({listed})")
        raise DataError(f"the chosen track or channel has no notes. These have: {listed}")
    if len(allowed) > MAX_PARTS:
        raise too_many_parts()
    return [part for part in allowed if part.note_count > len(part.hidden_notes)] or allowed


def _lower_and_hidden_left_out(part: Part, line: list[Note]) -> tuple[int, int]:
    """How many printed notes of a part, and how many hidden ones, are not in its line."""
    if not (hidden := part.hidden_notes):
        return part.note_count - len(line), 0
    printed = [
        (note.onset, note.pitch)
        for voice in part.with_voices
        if voice.notes is not hidden
        for note in voice.notes
    ]
    printed_in_line = len({*printed} & {(note.onset, note.pitch) for note in line})
    return len(printed) - printed_in_line, len(hidden) - (len(line) - printed_in_line)


def _choose(
    parts: Sequence[Part], lines: Sequence[list[Note]], syllables: list[float]
) -> tuple[int, int | None]:
    """The index of the melody's part, and that of a rival if one comes close to it."""
    is_named = [_is_named_as_melody(part) for part in parts]
    is_sung = _are_sung(parts, lines, syllables)
    merit = (log_shares(parts, lines) @ list(POWERS.values())).tolist()
    ranking = sorted(
        range(len(parts)), key=lambda i: (is_named[i], is_sung[i], merit[i]), reverse=True
    )
    best, second = ranking[:2]
    only_merit_differs = is_named[best] == is_named[second] and is_sung[best] == is_sung[second]
    is_close = only_merit_differs and merit[best] - merit[second] < _CLOSE
    return best, second if is_close else None


def _is_named_as_melody(part: Part) -> bool:
    return bool(_MELODY_NAME.search(part.name)) and not _NOT_MELODY_NAME.search(part.name)


def _are_sung(
    parts: Sequence[Part], lines: Sequence[list[Note]], loose_syllables: list[float]
) -> list[bool]:
    """Whether each part has words, or else fits the syllables that belong to no part."""
    words = [_syllables_of(part) for part in parts]
    syllables = np.unique([*loose_syllables, *(time for own in words for time in own)])
    if len(syllables) < _FEWEST_SYLLABLES:
        return [False] * len(parts)
    fit = np.array([_fit_to_lyrics(line, syllables) for line in lines])
    fits_words = (fit >= max(0.8 * fit.max(), 0.5)).tolist()
    if (most := max(map(len, words))) < _FEWEST_SYLLABLES:
        return fits_words

    is_sung = [3 * len(own) > most for own in words]
    # A hymnal prints the words once for all its singers, and not always under the top staff.
    first_with_words = is_sung.index(True)
    for i, part in enumerate(parts[:first_with_words]):
        is_singer = part.name == parts[first_with_words].name or bool(_SINGER.search(part.name))
        is_sung[i] = fits_words[i] and is_singer
    return is_sung


def _syllables_of(part: Part) -> set[float]:
    return {time for owner in part.with_voices for time in owner.syllables}


def _fit_to_lyrics(line: list[Note], syllables: _Floats) -> float:
    """The F1 score of the notes' onsets against the times of the syllables."""
    onsets = np.array([note.onset for note in line])
    first_near = np.searchsorted(onsets, syllables - _WITH_SYLLABLE)
    first_beyond = np.searchsorted(onsets, syllables + _WITH_SYLLABLE)
    sung_notes = np.unique(first_near[first_near < first_beyond])
    return 2 * len(sung_notes) / (len(onsets) + len(syllables))


def log_shares(parts: Sequence[Part], lines: Sequence[list[Note]]) -> _Floats:
    """The logarithm of each part's shares, ``[parts, POWERS]``. ``lines`` are the top lines.

    A share says how far a part has one trait of a tune, such as the share of its notes that lie on
    top.
    """
    # Each table is [notes, 5], with the numeric fields of ``Note`` as its columns.
    tables = [np.array([note[:5] for note in line], float) for line in lines]
    onsets = np.unique(np.concatenate([table[:, 0] for table in tables]))
    highest = np.zeros(len(onsets))
    for table in tables:
        np.maximum(highest, _pitch_at(table, onsets), out=highest)
    longest = max(map(len, tables))
    loudest = max(table[:, 4].mean() for table in tables)  # by mean velocity
    rows = []
    for part, table in zip(parts, tables, strict=True):
        onset, duration, pitch, _, velocity = table.T
        moves, sounding = np.abs(np.diff(pitch)), _pitch_at(table, onsets)
        shares = {
            "on top": np.mean(pitch >= highest[np.searchsorted(onsets, onset)]),
            "small moves": np.sum((moves > 0) & (moves <= 4)) / (np.sum(moves > 0) + 1),
            "singable": np.mean(np.abs(pitch - np.median(pitch)) <= 7),
            "alone": len(table) / part.note_count,
            "notes": len(table) / longest,
            "repeated notes": np.sum(moves == 0) / len(table),
            "in a voice's range": np.mean((pitch >= 55) & (pitch <= 81)),
            "loud": (velocity.mean() + 1) / (loudest + 1),
            "above the others": np.mean(sounding >= highest),
            "pitches used": max(len(np.unique(pitch)), 10) / 24,  # a voice has few
            "short": np.mean(duration <= 1),
        }
        rows.append([shares[name] for name in POWERS])
    return np.log(np.array(rows) + 0.05)  # so that no share has a veto


def _pitch_at(line: _Floats, times: _Floats) -> _Floats:
    """The pitch that a line sounds at each time, or 0. A short note counts for a whole beat."""
    onset, duration, pitch = line.T[:3]
    latest = np.searchsorted(onset, times + 0.05, "right") - 1
    is_held = (latest >= 0) & (times < onset[latest] + np.maximum(duration[latest], 1))
    return pitch[latest] * is_held


def _microtone_remarks(part: Part) -> list[str]:
    onsets = [onset for voice in part.with_voices for onset in voice.microtones]
    if not onsets:
        return []
    bar = 1 + bisect_right(sorted({time for time in part.bar_lines if time}), min(onsets) + SLACK)
    return [f"rounded {_counted(len(onsets), 'microtone')} to the nearest semitone, from bar {bar}"]


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def _written_end(part: Part, last_note_end: float) -> float:
    """Where the part ends in qn, with the rests that are written after its last note."""
    end = max([part.end, *part.bar_lines])
    return end if last_note_end + SLACK < end <= MAX_QUARTER_NOTES else last_note_end


def _spelling(letters: Sequence[str], pitches: Sequence[int]) -> str:
    if not any(letters):
        return ""
    return " ".join(map(note_name, letters, pitches))


def _without_needless_double_bars(signs: list[Sign], end: float) -> list[Sign]:
    """The signs, without a double bar at a repeat sign or at either end, which have one anyway."""
    repeats = {sign.time for sign in signs if sign.kind == "repeat"}
    return [
        sign
        for sign in signs
        if sign.kind != "bar" or (0 < sign.time < end - SLACK and sign.time not in repeats)
    ]


def _without_restatements(part: Part, metre: str | None) -> list[Sign]:
    """The part's signs in order, without a metre or a key that already holds."""
    in_force = {"metre": metre, "key": part.key}
    signs = []
    for sign in sorted(dict.fromkeys(part.signs), key=lambda sign: sign.time):
        if sign.kind in in_force:
            if in_force[sign.kind] == sign.value:
                continue
            in_force[sign.kind] = sign.value
        signs.append(sign)
    return signs


def _upbeat(metre: str | None, bar_lines: list[float], first_onset: float) -> float | None:
    """From the first note to the next bar line in qn: 0 for a whole bar, ``None`` if unknown."""
    length = bar_length(metre)
    first_line = next((time for time in bar_lines if time > first_onset + SLACK), None)
    if not (length and first_line):
        return None
    upbeat = first_line - first_onset
    return upbeat if upbeat < length - SLACK else 0.0
