"""Full disks, damage, locks, sync tools and other users."""

import os
import shutil
import sqlite3
import stat
from contextlib import closing

import pytest

from tests.catalogue.helpers import decided, sort
from wavefolk_torch import Catalogue, CatalogueError, ConflictError, read_corpus
from wavefolk_torch.catalogue import copies, store
from wavefolk_torch.errors import WavefolkWarning

pytestmark = pytest.mark.filterwarnings("ignore::wavefolk_torch.errors.WavefolkWarning")


def garble(file, old, new):
    content = file.read_bytes()
    assert old in content
    file.write_bytes(content.replace(old, new))


def replace(file, by):
    """As a sync tool does."""
    os.replace(shutil.copy(by, file.with_name("incoming")), file)


def test_copies_that_fail_are_trouble_and_restore_says_what_it_brings(heap, wavefolk, monkeypatch):
    catalogue = sort(heap, a0="A", a1="A")
    with monkeypatch.context() as full:
        full.setattr(copies, "folder_of", lambda _: heap / "a0.mid" / "no room")
        with pytest.warns(WavefolkWarning, match="no copy"):
            catalogue.assign("b0", "B")
        assert "no copy" in catalogue.trouble[0]
    catalogue.file.write_bytes(b"")
    said = wavefolk("restore", catalogue.file).out
    assert "holds 2 decisions, the last from 20" in said
    assert "put a1 in A" in said
    assert "put back to a state without 1 decision" in catalogue.trouble[-1]
    with pytest.raises(ConflictError, match="restored or replaced"):
        catalogue.assign("c0", "C", revision=3)
    assert (catalogue.assign("c0", "C").number > 3, catalogue.trouble) == (True, [])


def test_each_decision_reaches_the_copy_without_copying_the_whole_file(heap, monkeypatch):
    catalogue, copied, copy = sort(heap, a0="A"), [], store.copy
    monkeypatch.setattr(store, "copy", lambda *paths: copied.append(copy(*paths)))
    for n in range(5):
        catalogue.undo(catalogue.assign("b0", f"B{n}").number)
    assert len(copied) <= 1  # the hour may have turned
    assert store.read(copies.hourly_copies(catalogue.file)[0]) == store.read(catalogue.file)


@pytest.mark.parametrize("damage", [b"Hornp\xff\xffe", b"Hornpape"])
def test_damaged_text_stops_decisions_and_is_restored(heap, damage):
    catalogue = sort(heap, a0="Hornpipe")
    garble(catalogue.file, b"Hornpipe", damage)
    with pytest.raises(CatalogueError, match="wavefolk restore"):
        catalogue.assign("b0", "B")
    assert (decided(catalogue), "damaged" in catalogue.trouble[0]) == ({"a0": "Hornpipe"}, True)
    Catalogue.restore(catalogue.file)
    catalogue.assign("b0", "B")
    assert (decided(catalogue), catalogue.trouble) == ({"a0": "Hornpipe", "b0": "B"}, [])


def test_finding_a_catalogue_reads_no_other_whole(heap, tmp_path_factory, monkeypatch):
    ours = sort(heap, a0="A").file
    other = sort(shutil.copytree(heap, tmp_path_factory.mktemp("other") / "tunes"), b0="B").file
    assert other != ours
    were_read, read = [], store.Transaction.read
    monkeypatch.setattr(store.Transaction, "read", lambda t: were_read.append(t._path) or read(t))
    assert decided(Catalogue.of(heap)) == {"a0": "A"}
    assert (were_read.count(ours), other in were_read) == (1, False)


def test_a_deleted_catalogue_is_not_quietly_started_anew(heap):
    (file := sort(heap, a0="A").file).unlink()
    with pytest.raises(CatalogueError, match="it is missing"):
        Catalogue.of(heap)
    Catalogue.restore(file)
    assert decided(Catalogue.of(heap)) == {"a0": "A"}


def test_a_lock_and_a_newer_format_are_no_damage(heap, monkeypatch):
    file = sort(heap, a0="A").file
    monkeypatch.setattr(store, "PATIENCE", 0.01)
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        database.execute("BEGIN EXCLUSIVE")
        with pytest.raises(CatalogueError, match="locked"):
            Catalogue.restore(file)
        database.execute("PRAGMA user_version = 99")
        database.execute("COMMIT")
    with pytest.raises(CatalogueError, match="newer"):
        Catalogue.restore(file)
    assert not list(file.parent.glob("*.damaged-*"))


@pytest.mark.parametrize("is_running", [True, False])
def test_a_file_that_a_sync_tool_puts_back_costs_no_decision(heap, wavefolk, is_running):
    catalogue = sort(heap, a0="A")
    older = shutil.copy(catalogue.file, heap.parent / "older")
    catalogue.assign("b0", "B")
    replace(catalogue.file, older)
    catalogue = catalogue if is_running else Catalogue.of(heap)
    catalogue.assign("c0", "C")
    assert "lacks 1 decision" in Catalogue.of(heap).trouble[0] == catalogue.trouble[0]
    assert "with 1 other decision, is kept" in wavefolk("restore", catalogue.file).err
    assert (decided(catalogue), Catalogue.of(heap).trouble) == ({"a0": "A", "b0": "B"}, [])


def test_another_catalogue_in_its_place_does_not_mix_up_the_melodies(heap):
    corpus = read_corpus(heap)
    ours, theirs = Catalogue(corpus, heap.parent / "1"), Catalogue(corpus[::-1], heap.parent / "2")
    theirs.assign("a0", "A")
    replace(ours.file, theirs.file)
    assert decided(ours) == {"a0": "A"}


def test_the_table_is_given_even_if_nothing_can_be_written(heap, monkeypatch):
    def write(*_):
        raise sqlite3.OperationalError("database or disk is full")

    sort(heap, a0="A")
    monkeypatch.setattr(store.Transaction, "write", write)
    catalogue = Catalogue.of(heap)
    assert "a0,A," in catalogue.table()
    assert "disk is full" in catalogue.trouble[0]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no umask")
def test_the_umask_decides_who_may_write(heap):
    earlier = os.umask(0o002)
    try:
        catalogue = Catalogue(read_corpus(heap), heap.parent / "ours" / "c.sqlite")
        catalogue.assign("a0", "A")
    finally:
        os.umask(earlier)
    made = list(catalogue.file.parent.rglob("*"))
    assert len(made) >= 3
    assert all(file.stat().st_mode & stat.S_IWGRP for file in made)


def test_what_a_killed_writer_left_is_cleared_away(heap):
    file = sort(heap, a0="A").file
    (left := copies.folder_of(file) / f".{'0' * 32}.partial").touch()
    Catalogue.of(heap)
    assert not left.exists()
