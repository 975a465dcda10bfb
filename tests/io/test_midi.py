from itertools import chain, combinations

import numpy as np
import pytest

from tests.helpers import (
    END_OF_TRACK,
    chunk,
    header,
    midi_bytes,
    note_events,
    notes_of,
    read_json,
    track_body,
    tune,
)
from wavefolk_torch import DataError, read_melodies
from wavefolk_torch.io.formats.midi import read_midi
from wavefolk_torch.io.reading import read_paths
from wavefolk_torch.io.voices.parts import Choice, melody_of

TUNE = tune([67, 69, 72, 72, 71, 67], [1, 0.5, 0.5, 1, 1, 2])
CHORDS = sorted(
    event for pitch in (76, 79, 83) for event in note_events(tune([pitch] * 3, 2), channel=1)
)
DAMAGE = [
    "bad metadata",
    "running status",
    "stray release",
    "late releases",
    "missing release",
    "no end of track",
    "long length",
    "short length",
    "low count",
    "unknown chunk",
    "wrapper",
    "trailing bytes",
    "drums",
    "chords",
]


def parse(data, **choice):
    return melody_of("tune", read_midi(data, "channel" not in choice), Choice(**choice))


def damaged(kinds):
    events = note_events(TUNE)
    if "missing release" in kinds:
        del events[5]  # of the first 72, which is struck again
    if "late releases" in kinds:
        events = sorted((tick + 30 * (message[0] == 0x80), message) for tick, message in events)
    if "stray release" in kinds:
        events.insert(0, (0, b"\x80\x00\x00"))
    if "running status" in kinds:
        events = [(t, bytes([0x90, m[1], m[2]])[i > 0 :]) for i, (t, m) in enumerate(events)]
    if "bad metadata" in kinds:
        junk = [
            b"\xff\x59\x02\x63\x07",
            b"\xff\x58\x01\x04",
            b"\xf0\x03\xff\x80\xf7",
            b"\xff\x03\x02\xe9\x81",
        ]
        events[2:2] = [(events[1][0], message) for message in junk]
        events.insert(0, (0, b"\xb0\x07\xff"))
    others = [CHORDS] * ("chords" in kinds) + [note_events(tune([81] * 12, 0.5), channel=9)] * (
        "drums" in kinds
    )
    data = header(1 if "low count" in kinds else 2 + len(others))
    for track in ([(0, b"\xff\x51\x03\x07\xa1\x20")], events, *others):
        body = track_body(track) + END_OF_TRACK * ("no end of track" not in kinds)
        data += chunk(b"XFIH", b"MTrk") * ("unknown chunk" in kinds)
        data += chunk(
            b"MTrk",
            body,
            len(body) + 700 * ("long length" in kinds) - 5 * ("short length" in kinds),
        )
    if "wrapper" in kinds:
        data = b"RIFF\x00\x00\x00\x00RMIDdata" + len(data).to_bytes(4, "little") + data
    return data + b"\x00\x1a\x00\x00\xff" * ("trailing bytes" in kinds)


@pytest.mark.parametrize("kind", DAMAGE)
def test_each_kind_of_damage_alone_and_with_any_two_others(kind):
    for others in combinations([None, None, *DAMAGE], 2):
        melody = parse(damaged({kind, *others}))
        found = melody.onset.tolist(), melody.pitch.tolist()
        assert found == (TUNE.onset.tolist(), TUNE.pitch.tolist()), others


@pytest.mark.parametrize("junk", [b"", b"\x1a" * 9, b"\0" * 9, b"\xff" * 9, b"by the choir"])
def test_without_an_end_marker_junk_is_no_music_and_music_is_no_junk(junk):
    body = track_body([(t, b"\x90" + m[1:]) for t, m in note_events(TUNE)])
    for length in [len(body)] if junk else range(len(body)):
        assert notes_of(parse(header() + chunk(b"MTrk", body, length) + junk)) == notes_of(TUNE)


def test_the_forms_that_real_writers_use(data):
    expected, melodies = (
        read_json(data("midi-forms/expected.json")),
        read_melodies(data("midi-forms")),
    )
    assert len(melodies) == 24
    for melody in melodies:
        assert melody.pitch.tolist() == expected["pitch"], melody.id
        np.testing.assert_allclose(
            melody.onset, expected["onset"], atol=1.01 / 480, err_msg=melody.id
        )


def test_the_standard_test_files_are_read_or_have_no_notes(data):
    reading = read_paths([data("smf-test")], Choice())
    assert (len(reading.melodies), len(reading.problems)) == (41, 13)
    assert all("it has no notes" in problem for problem in reading.problems)


def test_the_melody_is_the_highest_single_line_and_the_choice_is_said():
    bass, flourish = tune([40, 43, 40], 2), tune([96], 0.5)
    data = midi_bytes(
        CHORDS, note_events(bass, channel=2), note_events(TUNE), note_events(flourish)
    )
    assert notes_of(parse(data)) == notes_of(TUNE)
    assert parse(data).remark == "took track 3, channel 1 as the melody, out of 4 parts"
    assert notes_of(parse(data, track=2)) == notes_of(parse(data, channel=3)) == notes_of(bass)
    assert parse(data, track=1).pitch.tolist() == [83] * 3
    assert "left out 6 lower notes" in parse(data, track=1).remark
    with pytest.raises(DataError, match="These have: track 1, channel 2; track 2"):
        parse(data, track=9)


def test_a_track_named_melody_wins():
    low = [(0, b"\xff\x03\x06Melody"), *note_events(tune([50, 52], 3))]
    assert parse(midi_bytes(note_events(TUNE), low, kind=2)).pitch.tolist() == [50, 52]


def test_accompaniment_under_a_held_note_is_left_out():
    both = sorted(note_events(tune([72, 74], 2)) + note_events(tune([48, 52, 55, 52] * 2, 0.5)))
    assert notes_of(parse(midi_bytes(both))) == [(0, 2, 72), (2, 2, 74)]


def test_smpte_time_follows_the_tempo():
    frames_25_by_40 = (256 - 25) << 8 | 40  # 1,000 ticks a second
    events = [(0, b"\xff\x51\x03" + (250_000).to_bytes(3, "big")), *note_events(TUNE, ppq=250)]
    assert notes_of(parse(midi_bytes(events, ppq=frames_25_by_40))) == notes_of(TUNE)


def test_a_file_that_is_cut_short_says_so():
    melody = parse(midi_bytes(note_events(TUNE))[:-15])
    assert (len(melody), melody.remark) == (5, "track 1 is cut short")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"hello", "no MThd header"),
        (midi_bytes([]), "no notes"),
        (midi_bytes(note_events(TUNE, channel=9)), "but drums"),
        (midi_bytes(note_events(TUNE), ppq=0), "division of zero"),
        (midi_bytes([(0, b"\x90\xc8\x40")]), "pitch 200"),
        (midi_bytes([(0, b"\x90\x3c\x40"), (2**27, b"\x80\x3c\x00")]), "limit is 10,000"),
        (midi_bytes([(tick, b"\x90\x3c\x40") for tick in range(20_001)]), "limit is 20,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_their_cause(content, message):
    with pytest.raises(DataError, match=message):
        parse(content)


def test_the_melody_of_pop_arrangements(data):
    scores = []
    for name, notes in read_json(data("arrangements/expected.json")).items():
        (melody,), (onset, pitch) = read_melodies(data("arrangements") / name), np.array(notes).T
        same = (abs(melody.onset[:, None] - onset) < 0.01) & (melody.pitch[:, None] == pitch)
        scores.append(2 * same.any(1).sum() / (len(melody) + len(onset)))
    assert len(scores) == 187
    assert np.mean(np.array(scores) >= 0.9) >= 0.95


def test_gs_drums_off_channel_10_and_a_tune_on_it():
    gs = [
        (0, b"\xf0\x0a\x41\x10\x42\x12\x40" + part + b"\x00\xf7")
        for part in (b"\x11\x15\x02", b"\x10\x15\x00")
    ]
    drums = note_events(tune([80, 81] * 6, 0.5))
    assert notes_of(parse(midi_bytes(gs, drums, note_events(TUNE, channel=9)))) == notes_of(TUNE)


def test_lyrics_in_a_track_of_their_own():
    words = [(round(480 * onset), b"\xff\x01\x02la") for onset in TUNE.onset]
    descant = note_events(tune([84, 83, 81], 2), channel=1)
    assert notes_of(parse(midi_bytes(words, descant, note_events(TUNE)))) == notes_of(TUNE)


def test_a_channel_for_each_string_of_a_guitar():
    events = [(t, bytes([m[0] + m[1] % 3, *m[1:]])) for t, m in note_events(TUNE)]
    assert notes_of(parse(midi_bytes(events))) == notes_of(TUNE)


def test_played_ornaments_are_dropped_and_written_runs_kept():
    before, on_the_beat, trill = (
        ([67, 71, 69], [15 / 16, 1 / 16, 1]),
        ([74, 72], [1 / 16, 15 / 16]),
        ([71, 72] * 4, [1 / 8] * 8),
    )
    run = [55, 60, 62, 64, 65, 67], [1] + [1 / 16] * 4 + [3 / 4]
    pitches, lengths = (
        [*chain(*column)] for column in zip(before, on_the_beat, trill, run, strict=True)
    )
    melody = parse(midi_bytes(note_events(tune(pitches, lengths))))
    assert melody.pitch.tolist() == [67, 69, 72, 71, *run[0]]
    assert melody.onset.tolist()[:5] == [0, 1, 2, 3, 4]
    assert "played ornaments" in melody.remark


def test_a_midi_file_gives_its_metre_and_key():
    signs = [(0, b"\xff\x58\x04\x06\x03\x18\x08"), (0, b"\xff\x59\x02\xfe\x01")]
    melody = parse(midi_bytes(signs, note_events(TUNE)))
    assert (melody.metre, melody.key, melody.bar_lines.tolist()) == ("6/8", "G minor", [3, 6])
