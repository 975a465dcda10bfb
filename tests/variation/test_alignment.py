import dataclasses

import numpy as np
import pytest
import torch

from benchmarks.correspondences import ALIGNERS, mean_score, words_families
from wavefolk_torch import Melody, read_melodies
from wavefolk_torch.errors import DataError
from wavefolk_torch.io.writing.abc import to_abc
from wavefolk_torch.io.writing.rounding import written_times
from wavefolk_torch.variation import pairs, scoring
from wavefolk_torch.variation.alignment import align

# Notes are (pitch, length). Each half is four bars of 4/4.
FIRST = [(67, 1), (69, 1), (71, 1.5), (72, 0.5), (74, 2), (71, 1), (67, 1), (76, 1.5), (74, 0.5)]
FIRST += [(72, 1), (71, 1), (69, 4)]
SECOND = [(62, 1), (66, 0.5), (67, 0.5), (69, 1), (72, 1), (71, 1.5), (69, 0.5), (79, 2), (78, 1)]
SECOND += [(74, 1), (64, 1), (66, 1), (67, 4)]
TUNE = FIRST + SECOND
ALL = list(range(len(TUNE)))


def melody(id, notes=TUNE, *, shift=0, stretch=1, **fields):
    pitch, length = np.array(notes).T
    length = length * stretch
    return Melody(id, length.cumsum() - length, length, pitch + shift, **fields)


def changed(place, *notes):
    return [*TUNE[:place], *notes, *TUNE[place + 1 :]]


def random_notes(seed, count):
    random = np.random.default_rng(seed)
    pitch = random.choice([55, 57, 59, 60, 62, 64, 65, 67, 69, 71, 72], count)
    return list(zip(pitch, random.choice([0.5, 0.5, 1, 1.5], count), strict=True))


def consensus_beside(typical, notes, **fields):
    """The consensus of a typical variant and four others, each with two faults of its own."""
    others = []
    for place in (1, 3, 5, 7):
        faulty = [
            (pitch + 2 * (n in (place, place + 14)), length)
            for n, (pitch, length) in enumerate(notes)
        ]
        others.append(melody(f"v{place}", faulty, **fields))
    result = align([typical, *others])
    assert result.typical == typical.id
    return result.consensus


def partners(first, second, *others):
    """For each note of the second melody, the note of the first in its column, or -1."""
    result = align([first, second, *others])
    assert not result.misfits
    return result.note_grid()[0, result.columns[1]].tolist()


def varied_family():
    return [
        melody("plain"),
        melody("higher", changed(3, (74, 0.5)), shift=5),
        melody("slower", changed(4, (74, 1.5), (72, 0.5)), stretch=2),
        melody("upbeat", [(62, 1), *TUNE], shift=-14),
        melody("half", FIRST),
        melody("stranger", random_notes(0, 30)),
    ]


class TestColumns:
    def test_other_keys_and_note_values(self):
        other = melody("b", shift=-17, stretch=0.5)
        assert partners(melody("a"), other) == ALL

    def test_another_metre(self):
        lilting = [(pitch, {0.5: 0.5, 1: 1.5, 1.5: 2.5, 2: 3, 4: 6}[n]) for pitch, n in TUNE]
        assert partners(melody("a"), melody("b", lilting)) == ALL

    def test_an_upbeat(self):
        assert partners(melody("a"), melody("b", [(62, 0.5), (64, 0.5), *TUNE])) == [-1, -1, *ALL]

    def test_a_passing_note(self):
        ornate = melody("b", changed(4, (74, 1.5), (72, 0.5)))
        assert partners(melody("a"), ornate) == [*ALL[:5], -1, *ALL[5:]]

    def test_a_replaced_note_keeps_its_column(self):
        assert partners(melody("a"), melody("b", changed(5, (74, 1)))) == ALL

    def test_a_repeated_half_is_met_whole_and_the_first_time(self):
        half = len(FIRST)
        twice = melody("b", FIRST + TUNE)
        assert partners(melody("a"), twice) == [*ALL[:half], *[-1] * half, *ALL[half:]]
        assert partners(melody("a"), melody("b", TUNE + SECOND)) == ALL + [-1] * len(SECOND)

    @pytest.mark.parametrize("part", [slice(12), slice(7, 20), slice(12, None)])
    def test_a_fragment(self, part):
        assert partners(melody("a"), melody("b", TUNE[part], shift=3)) == ALL[part]

    @pytest.mark.parametrize(("start", "stop"), [(0.15, 0.55), (0.3, 0.6), (0.5, 0.8)])
    def test_a_fragment_from_the_middle_lies_under_its_own_notes(self, demo, start, stop):
        for tune in demo[:8]:
            cut = slice(int(start * len(tune)), int(stop * len(tune)))
            onset = tune.onset[cut] - tune.onset[cut][0]
            result = align([tune, Melody("cut", onset, tune.duration[cut], tune.pitch[cut] + 2)])
            met = result.note_grid()[0, result.columns[1]]
            assert met.tolist() == [*range(met[0], met[0] + len(onset))]
            assert tune.pitch[met].tolist() == tune.pitch[cut].tolist()

    def test_a_refrain_does_not_lie_under_a_verse_that_is_much_like_it(self, tmp_path):
        verse, refrain = "A|c2d e>fe|", "g3 g>fe|"
        half, full = "d2B G>AB|c2A A>^GA|B2^G ", "d2B G>AB|c>BA ^G>F^G|A3 A3|"
        whole = f"{verse}{half}E2{verse}{full}{refrain}{half}E3|{refrain}{full}"
        book = [f"X:{x}\nM:6/8\nL:1/8\nK:Ador\n" for x in (1, 2)]
        (tmp_path / "a.abc").write_text(f"{book[0]}{whole}\n\n{book[1]}{refrain}{half}E3|\n")
        assert partners(*read_melodies(tmp_path / "a.abc")) == [*range(38, 55)]

    def test_very_unequal_lengths(self):
        long = melody("a", [*random_notes(1, 300), *TUNE, *random_notes(2, 300)])
        result = align([long, melody("b", shift=2)])
        assert result.note_grid()[0, result.columns[1]].tolist() == [300 + note for note in ALL]

    def test_chant_without_rhythm(self):
        notes = [(pitch, 1) for pitch, _ in TUNE]
        other = melody("b", [*notes[:8], (77, 1), *notes[8:20], *notes[21:]], shift=7)
        assert partners(melody("a", notes), other) == [*ALL[:8], -1, *ALL[8:20], *ALL[21:]]

    def test_one_without_rhythm_among_others(self):
        flat = scoring.without_rhythm(melody("b", shift=1))
        assert partners(melody("a"), flat, melody("c")) == ALL

    def test_they_rise_and_none_is_empty(self):
        result = align(varied_family())
        assert [len(own) for own in result.columns] == [len(m) for m in result.melodies]
        assert all((np.diff(own) > 0).all() for own in (*result.columns, result.consensus_columns))
        assert (result.note_grid() >= 0).any(0).all()

    def test_the_order_does_not_matter(self):
        family = [*varied_family(), melody("twin")]
        forward, backward = align(family), align(family[::-1])
        assert backward.melodies == tuple(family[::-1])
        assert (forward.note_grid() == backward.note_grid()[::-1]).all()
        assert (forward.transpositions == backward.transpositions[::-1]).all()
        assert (forward.typical, forward.misfits) == (backward.typical, backward.misfits)
        assert forward.consensus.digest == backward.consensus.digest

    def test_a_family_larger_than_its_delegates(self):
        family = [melody(f"v{n}", changed(n % 25, (60 + n, TUNE[n % 25][1]))) for n in range(24)]
        assert all(own.tolist() == ALL for own in align(family).columns)

    def test_most_notes_with_one_syllable_share_a_column(self, data):
        data("correspondences")
        families = [family for family in words_families("dev") if len(family.melodies) <= 4]
        assert len(families) > 10
        assert mean_score(ALIGNERS["align"], families) > 0.85


class TestSummary:
    def test_one_melody(self):
        result = align([melody("a")])
        assert (result.typical, result.misfits, result.columns[0].tolist()) == ("a", (), ALL)
        assert result.consensus.digest == result.melodies[0].digest
        assert (result.stability == 1).all()

    @pytest.mark.parametrize("count", [1, 2, 3])
    def test_a_melody_of_hardly_any_notes(self, count):
        assert align([melody("a", TUNE[:count]), melody("b", TUNE[:count])]).width == count
        assert len(align([melody("a", TUNE[:count]), melody("b")]).columns[0]) == count

    def test_the_typical_variant_sets_the_key(self):
        result = align(varied_family())
        assert (result.typical, result.misfits) == ("plain", ("stranger",))
        assert result.transpositions[:5].tolist() == [0, -5, 0, 14, 0]
        assert result.consensus.pitch.tolist() == [pitch for pitch, _ in TUNE]

    def test_stability_leaves_out_misfits(self):
        result = align(varied_family())
        stability = result.stability[result.columns[0]]
        assert stability.tolist() == [1, 1, 1, 0.8, *[1] * 8, *[0.8] * 13]

    def test_strophes_count_once(self):
        odd = changed(5, (74, 1))
        family = [melody(f"NLB072587_0{n}", odd) for n in (1, 2, 3, 4)]
        family += [melody("a", group="tape"), melody("b", group="tape"), melody("c")]
        result = align(family)
        assert result.weights.tolist() == [0.25] * 4 + [0.5, 0.5, 1]
        assert (result.consensus.pitch[5], result.stability[5]) == (71, pytest.approx(2 / 3))

    def test_the_consensus_is_what_most_have_in_the_bars_of_the_typical_variant(self):
        notation = {"metre": "4/4", "key": "G major", "upbeat": 0, "bar_lines": range(4, 32, 4)}
        others = [changed(n, (TUNE[n][0] + 2, TUNE[n][1])) for n in (1, 9, 15, 21)]
        for notes, more in zip(others, (2, 10, 16, 22), strict=True):
            notes[more] = (notes[more][0] - 2, notes[more][1])
            notes[more + 1] = (notes[more + 1][0] + 1, notes[more + 1][1])
        family = [melody(f"v{n}", [(62, 1), *notes]) for n, notes in enumerate(others)]
        family.append(melody("typical", changed(4, (74, 1.5), (72, 0.5)), **notation))
        result = align(family)
        consensus = result.consensus
        assert (result.typical, consensus.metre, consensus.key) == ("typical", "4/4", "G major")
        assert list(zip(consensus.pitch, consensus.duration, strict=True)) == [(62, 1), *TUNE]
        assert (consensus.upbeat, consensus.bar_lines.tolist()) == (1, [*range(1, 33, 4)])
        assert result.consensus_columns.tolist() == result.columns[0].tolist()
        assert "K:G" in to_abc([consensus])

    @pytest.mark.parametrize("upbeat", [[(62, 1)], [(62, 0.5), (64, 0.5)]])
    def test_a_consensus_that_drops_the_upbeat_starts_with_its_first_bar(self, upbeat):
        notation = {"metre": "4/4", "upbeat": 1, "bar_lines": range(1, 33, 4)}
        consensus = consensus_beside(melody("typical", [*upbeat, *TUNE], **notation), TUNE)
        assert consensus.onset.tolist() == melody("plain").onset.tolist()
        assert (consensus.upbeat, consensus.bar_lines.tolist()) == (0, [*range(4, 32, 4)])

    def test_a_hymn_in_equal_notes_keeps_its_bars(self):
        hymn = melody("hymn", [(pitch, 1) for pitch, _ in TUNE], metre="3/4", upbeat=1)
        consensus = align([hymn.replace(bar_lines=range(1, 24, 3))]).consensus
        assert (consensus.upbeat, consensus.bar_lines.tolist()) == (1, [*range(1, 24, 3)])

    def test_the_consensus_of_a_score_is_not_written_as_if_it_were_midi(self):
        detached = melody("a", [(pitch, 1) for pitch, _ in TUNE], metre="4/4")
        detached = detached.replace(duration=[0.75] * len(TUNE), spelling="? " * len(TUNE))
        assert written_times(align([detached]).consensus) == written_times(detached)

    def test_the_consensus_is_spelt_as_the_typical_variant(self):
        typical = melody("a", [(62, 1), (63, 2), (62, 1)], key="G major", spelling="D Eb D")
        assert align([typical]).consensus.spelling == "D Eb D"

    def test_a_phrase_ends_before_an_upbeat_that_is_dropped_or_added(self):
        with_upbeat = [*FIRST[:-1], (69, 3), (57, 1), *SECOND]
        ends = {"phrase_end": np.arange(len(TUNE)) == len(FIRST) - 1}
        more_ends = {"phrase_end": np.append(ends["phrase_end"], False)}
        dropped = consensus_beside(melody("typical", with_upbeat, **more_ends), TUNE, **ends)
        added = consensus_beside(melody("typical", **ends), with_upbeat, **more_ends)
        assert (len(dropped), len(added)) == (len(TUNE), len(with_upbeat))
        for consensus in dropped, added:
            assert np.flatnonzero(consensus.phrase_end).tolist() == [len(FIRST) - 1]

    def test_the_result_is_frozen(self):
        with pytest.raises(dataclasses.FrozenInstanceError):
            align([melody("a")]).typical = "b"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: [], "no melodies"),
        (lambda: melody("a"), "a list of melodies, not one Melody"),
        (lambda: "tunes/", "a list of melodies, not one str"),
        (lambda: ["a.mid"], "not a str; read_corpus"),
        (lambda: [melody("a"), melody("a")], "two melodies have the id a"),
        (lambda: [melody("a", random_notes(0, 2001))], "melody a is too long.*2,001 notes"),
        (lambda: [melody("a")] * 1001, "1,001 melodies.*too many"),
        (lambda: [melody("a", TUNE * 41)] * 100, "102,500 notes are too many"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(DataError, match=message):
        align(given())


class TestProbabilities:
    @staticmethod
    def scores(melodies, first, second, with_rhythm=True):
        table, constants = scoring.note_table(melodies), scoring.fitted_constants(with_rhythm)
        places = scoring.weighed(table.places, constants)
        sides = (table.batch_of(places, side) for side in (first, second))
        return scoring.score_pairs(*sides, constants, in_one_key=True)

    @pytest.mark.parametrize("with_rhythm", [True, False])
    def test_the_loop_equals_the_tensor_code(self, with_rhythm):
        family = [*varied_family(), melody("one", TUNE[:1])]
        scores = self.scores(family, [0, 2, 4, 5, 6, 1], [3, 4, 1, 0, 2, 6], with_rhythm)
        plain, fast = pairs.posteriors(scores), pairs.posteriors_overwriting(scores)
        torch.testing.assert_close(fast[:, 1:], plain[:, 1:], atol=1e-4, rtol=0)
        assert fast.sum(1).max() < 1.001 > fast.sum(2).max()

    def test_long_melodies_do_not_overflow(self):
        one, two = random_notes(0, 500), random_notes(1, 450)
        family = [melody("a", one + two), melody("b", two + one)]
        shares = pairs.posteriors_overwriting(self.scores(family, [0, 0], [0, 1]))
        assert shares[0].diagonal()[1:].min() > 0.5
        assert 400 < shares[1].sum() < 951

    def test_without_numba(self, monkeypatch):
        monkeypatch.setattr(pairs, "loops_for", lambda *_: None)
        assert partners(melody("a"), melody("b", [(62, 1), *TUNE])) == [-1, *ALL]
