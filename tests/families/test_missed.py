"""Work that a review must not miss."""

import pytest

from wavefolk_torch import Catalogue, audit, discover, read_corpus, read_melodies
from wavefolk_torch.io.writing.midi import to_midi


def test_a_tune_that_is_rejected_for_one_family_is_offered_to_the_next(demo, tmp_path):
    families = dict(zip((m.id for m in demo), [None, *"AAAABBB"], strict=False))
    melodies = [m.replace(family=families.get(m.id, m.family)) for m in demo[:32]]
    catalogue, offered = Catalogue(melodies, tmp_path / "c"), []
    while cards := [one for one in catalogue.suggestions() if one.kind == "addition"]:
        offered.append(cards[0].family)
        catalogue.reject(cards[0])
    assert sorted(offered) == ["A", "B"]


@pytest.mark.parametrize(
    ("name", "is_slip"),
    [("Duck snog 1", True), ("duck-song 1", True), ("Duck son 1", True), ("Duck song 2", False)],
)
def test_a_misspelt_label_is_doubted_however_weak_the_tie(demo, name, is_slip):
    varied = demo[0].replace(pitch=demo[0].pitch + 3 * (demo[0].onset % 3 == 1), family=name)
    melodies = [varied, *(m.replace(family="Duck song 1") for m in demo[1:8]), *demo[8:32]]
    doubts = [(one.id, one.better_family) for one in audit(melodies).doubts]
    assert doubts == [(varied.id, "Duck song 1")] * is_slip


def test_so_is_one_that_the_person_typed(demo, tmp_path):
    catalogue = Catalogue([demo[0].replace(family=None), *demo[1:32]], tmp_path / "c")
    catalogue.assign(demo[0].id, demo[0].family + "s")
    assert [one.better_family for one in catalogue.audit().doubts] == [demo[0].family]


def test_a_score_and_its_played_out_midi_are_duplicates(demo, tmp_path):
    (tmp_path / "score.abc").write_text("X:1\nM:6/8\nK:D\n|:dAF dAF|gfe fdB|1AFA d3:|2ABc d3|]\n")
    (score,) = read_melodies(tmp_path / "score.abc")
    (tmp_path / "played.mid").write_bytes(to_midi(score))
    (tmp_path / "once.mid").write_bytes(to_midi(score.replace(signs=())))
    found = discover([*read_corpus(tmp_path), *demo[::8]])
    copies = {one.id: one.duplicate_of for one in found if one.duplicate_of}
    assert copies == {"played": "once", score.id: "once"}
