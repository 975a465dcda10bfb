"""Finding the melody among the parts of a score."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.errors import DataError, check_integer
from wavefolk_torch.io.score import MAX_PARTS, Note, Part, Score, note_name, too_many_parts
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
_FEWEST_SYLLABLES = 4
_CLOSE = 2.0  # in merit
_WITH_SYLLABLE = 0.13  # qn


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
        if part.is_drums:  # only if asked for by the number that sets them apart
            return self.track in (None, part.track) and (
                self.channel == part.channel if part.channel else self.track is not None
            )
        in_channel = self.channel is None or part.channel in (None, self.channel)
        return in_channel and self.track in (None, part.track)


def melody_of(id: str, score: Score, choice: Choice) -> Melody:
    """Pick the melody's part and take its top line. The melody's remark says what was left out.

    A part that is named as the melody comes first, then those that are sung, then their merit.
    """
    parts = _allowed([part for part in score.parts if part.size], score, choice)
    lines, said = list(map(line_of, parts)), list(score.remarks)
    best, rival = _choose(parts, lines, score.syllables) if len(parts) > 1 else (0, None)
    part, line, left_out = parts[best], lines[best], []
    if len(parts) > 1:
        doubt = "" if rival is None else f", though {parts[rival]} may be it"
        said.append(f"took {part} as the melody, out of {len(parts)} parts{doubt}")
        left_out.append(_counted(len(parts) - 1, "other part"))
    if lower := part.size - len(line):
        said.append(f"kept the top line and left out {lower} lower notes")
        left_out.append(_counted(lower, "lower note") + " of chords or other voices")
    if score.is_played and (ornaments := len(line) - len(line := without_ornaments(line))):
        said.append(f"left out {ornaments} notes of played ornaments")
        left_out.append(_counted(ornaments, "note") + " of played ornaments")
    onset, duration, pitch, ends, _, letters = zip(*line, strict=True)
    last_sound = onset[-1] + duration[-1]
    end = last_sound if score.is_played else _written_end(part, last_sound)
    return Melody(
        id,
        onset,
        duration,
        pitch,
        score.family,
        phrase_end=ends if any(ends) else None,
        title=score.title,
        remark="; ".join(said),
        key=part.key,
        record=score.record,
        signs=_without_idle_double_bars(_changes(part, score.metre), end),
        spelling=_spelling(letters, pitch),
        final_rest=end - last_sound,
        left_out=[*left_out, *sorted(score.left_out)],
        **_bars(score.metre, part.bar_lines, onset[0], end),
    )


def _allowed(parts: list[Part], score: Score, choice: Choice) -> list[Part]:
    if not parts:
        raise DataError(": ".join(["it has no notes", *score.remarks[:1]]))
    if not (allowed := [part for part in parts if choice.allows(part)]):
        listed = "; ".join(map(str, parts[:16]))
        if all(part.is_drums for part in parts):
            raise DataError(f"it has no notes but drums ({listed})")
        raise DataError(f"the chosen track or channel has no notes. These have: {listed}")
    if len(allowed) > MAX_PARTS:
        raise too_many_parts()
    return allowed


def _choose(
    parts: Sequence[Part], lines: Sequence[list[Note]], syllables: list[float]
) -> tuple[int, int | None]:
    """The melody's part, and another that comes close to it."""
    named = [
        bool(_MELODY_NAME.search(p.name)) and not _NOT_MELODY_NAME.search(p.name) for p in parts
    ]
    ranks = list(zip(named, _are_sung(parts, lines, syllables), merits(parts, lines), strict=True))
    best, second = sorted(range(len(parts)), key=ranks.__getitem__, reverse=True)[:2]
    is_close = ranks[best][:2] == ranks[second][:2] and ranks[best][2] - ranks[second][2] < _CLOSE
    return best, second if is_close else None


def _are_sung(parts: Sequence[Part], lines: Sequence[list[Note]], loose: list[float]) -> list[bool]:
    words = [
        {*p.syllables, *(t for voice in p.voices.values() for t in voice.syllables)} for p in parts
    ]
    syllables = np.unique([*loose, *(time for own in words for time in own)])
    if len(syllables) < _FEWEST_SYLLABLES:
        return [False] * len(parts)
    fit = np.array([_fit_to_lyrics(np.array([n.onset for n in line]), syllables) for line in lines])
    fits = (fit >= max(0.8 * fit.max(), 0.5)).tolist()
    if (most := max(map(len, words))) < _FEWEST_SYLLABLES:
        return fits
    has_words = [3 * len(own) > most for own in words]
    # A hymnal prints the words once for all its singers, and not always under the top staff.
    first = has_words.index(True)
    return [
        has_words[i]
        or (
            i < first
            and fits[i]
            and (part.name == parts[first].name or bool(_SINGER.search(part.name)))
        )
        for i, part in enumerate(parts)
    ]


def _fit_to_lyrics(onsets: NDArray[np.float64], syllables: NDArray[np.float64]) -> float:
    """The F1 of the notes against the syllables."""
    first = np.searchsorted(onsets, syllables - _WITH_SYLLABLE)
    hits = np.unique(first[first < np.searchsorted(onsets, syllables + _WITH_SYLLABLE)])
    return 2 * len(hits) / (len(onsets) + len(syllables))


def merits(parts: Sequence[Part], lines: Sequence[list[Note]]) -> list[float]:
    return (log_shares(parts, lines) @ list(POWERS.values())).tolist()


def log_shares(parts: Sequence[Part], lines: Sequence[list[Note]]) -> _Floats:
    """``[parts, POWERS]``. ``lines`` are the parts' top lines."""
    tables = [np.array([note[:5] for note in line], float) for line in lines]
    onsets = np.unique(np.concatenate([table[:, 0] for table in tables]))
    highest = np.zeros(len(onsets))
    for table in tables:
        np.maximum(highest, _pitch_at(table, onsets), out=highest)
    longest, loudest = max(map(len, tables)), max(table[:, 4].mean() for table in tables)
    rows = []
    for part, table in zip(parts, tables, strict=True):
        onset, duration, pitch, _, velocity = table.T
        moves, sounding = np.abs(np.diff(pitch)), _pitch_at(table, onsets)
        shares = {
            "on top": np.mean(pitch >= highest[np.searchsorted(onsets, onset)]),
            "small moves": np.sum((moves > 0) & (moves <= 4)) / (np.sum(moves > 0) + 1),
            "singable": np.mean(np.abs(pitch - np.median(pitch)) <= 7),
            "alone": len(table) / part.size,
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
    """A note holds for its length or, if the next one follows within a beat, until that."""
    onset, duration, pitch = line.T[:3]
    latest = np.searchsorted(onset, times + 0.05, "right") - 1
    is_held = (latest >= 0) & (times < onset[latest] + np.maximum(duration[latest], 1))
    return pitch[latest] * is_held


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def _written_end(part: Part, last_sound: float) -> float:
    end = max([part.end, *part.bar_lines])
    return end if last_sound + 1e-6 < end <= MAX_QUARTER_NOTES else last_sound


def _spelling(letters: Sequence[str], pitches: Sequence[int]) -> str:
    if not any(letters):
        return ""
    return " ".join(map(note_name, letters, [pitch % 12 for pitch in pitches]))


def _without_idle_double_bars(signs: list[Sign], end: float) -> list[Sign]:
    """A repeat sign is a double bar already, and so is the end of every tune."""
    repeats = {sign.time for sign in signs if sign.kind == "repeat"}
    return [
        sign
        for sign in signs
        if sign.kind != "bar" or (0 < sign.time < end - 1e-6 and sign.time not in repeats)
    ]


def _changes(part: Part, metre: str | None) -> list[Sign]:
    """Without the signs that repeat what already holds."""
    holds, signs = {"metre": metre, "key": part.key}, []
    for sign in sorted(dict.fromkeys(part.signs), key=lambda sign: sign.time):
        if sign.kind not in holds or holds[sign.kind] != sign.value:
            signs.append(sign)
            holds |= {sign.kind: sign.value} if sign.kind in holds else {}
    return signs


def _bars(metre: str | None, bar_lines: list[float], start: float, end: float) -> dict[str, Any]:
    inside = sorted({time for time in bar_lines if 0 < time <= end + 1e-6})
    upbeat, length = None, bar_length(metre)
    if length and (first := next((time for time in inside if time > start + 1e-6), None)):
        upbeat = first - start if first - start < length - 1e-6 else 0.0
    return {"metre": metre, "upbeat": upbeat, "bar_lines": inside or None}
