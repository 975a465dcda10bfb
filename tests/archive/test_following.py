import os
import shutil
import zipfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.helpers import FIXTURES, write_midi
from wavefolk_torch import Archive, DataError, SettingError, read_corpus
from wavefolk_torch.archive.following import Follower, is_same
from wavefolk_torch.io import cache, sources, watching
from wavefolk_torch.io.saving import cache_folder
from wavefolk_torch.ops.notes import Notes


def abc(notes, number=1):
    return f"X:{number}\nK:C\n{notes}|\n\n"


UP, DOWN, LEAPS = "CDEF GABc", "cBAG FEDC", "CEGc GECE"


@pytest.fixture
def folder(tmp_path):
    for name, notes in {"A/up": UP, "A/down": DOWN, "B/leaps": LEAPS}.items():
        file = tmp_path / "tunes" / f"{name}.abc"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(abc(notes))
    return tmp_path / "tunes"


@pytest.fixture
def work(monkeypatch):
    """The files that are read and the melodies that are indexed, since the last call."""
    read, indexed, read_source, pack = [], [], watching.read_source, Notes.pack

    def reading(source, choice):
        read.append(Path(source.path).name)
        return read_source(source, choice)

    def done():
        found = sorted(read), sorted(indexed)
        read.clear(), indexed.clear()
        return found

    monkeypatch.setattr(watching, "read_source", reading)
    monkeypatch.setattr(
        Notes, "pack", lambda some, device: indexed.extend(m.id for m in some) or pack(some, device)
    )
    return done


@pytest.fixture
def settled(monkeypatch):
    """Files count as old at once, so that their status alone is trusted."""
    monkeypatch.setattr(watching, "TICK", -(10**12))


def labels(follower):
    return {melody.id: melody.family for melody in follower.snapshot.collection}


def assert_as_read_afresh(follower, *arguments, **options):
    ours, fresh = follower.snapshot.collection, read_corpus(*arguments, **options)
    assert len(ours) == len(fresh) > 0
    assert all(map(is_same, ours, fresh))
    assert ours.label_origins == fresh.label_origins


def cache_files():
    return sorted(cache_folder().rglob("*.zip"))


def test_all_kinds_of_files_come_back_from_the_cache_as_they_were_read(work, monkeypatch):
    cases = FIXTURES / "cases"
    Follower(cases, skip_unreadable=True)
    assert len(work()[0]) > 80
    for start, path in ((cases, cases), (cases.parent, "cases"), (cases, ".")):
        monkeypatch.chdir(start)
        again = Follower(path, skip_unreadable=True)
        assert work() == ([], [])
        fresh = read_corpus(path, skip_unreadable=True)
        cached = again.snapshot.collection
        assert (cached.notices, cached.skipped) == (fresh.notices, fresh.skipped)
        assert len(cached) == len(fresh)
        assert all(map(is_same, cached, fresh))


def test_only_what_changed_is_read_and_indexed_again(folder, work):
    Follower(folder), work()
    (folder / "A/new.abc").write_text(abc("GGGA BAGD"))
    (folder / "A/up.abc").rename(folder / "B/up.abc")
    os.utime(folder / "A/down.abc", (1, 1))
    assert_as_read_afresh(Follower(folder), folder)
    assert work() == (["new.abc", "up.abc"], ["new"])
    Follower(folder)
    assert work() == ([], [])


def test_other_options_and_other_code_read_again(folder, work, monkeypatch):
    Follower(folder), work()
    Follower(folder, track=1)
    assert len(work()[0]) == 3
    monkeypatch.setattr(watching, "code_version", lambda *_: "the next release")
    Follower(folder)
    assert len(work()[0]) == 3


def test_the_version_follows_the_code_and_the_libraries_that_it_wants(tmp_path, monkeypatch):
    (tmp_path / "package/io").mkdir(parents=True)
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / "package")
    versions = []
    for code in ("def read():\n    import an_extra\n", "def read(x):\n    import an_extra\n"):
        (tmp_path / "package/io/reader.py").write_text(code)
        versions.append(cache.code_version.__wrapped__("io"))
    (tmp_path / "an_extra.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    versions += [cache.code_version.__wrapped__("io") for _ in range(2)]
    assert len(set(versions)) == 3


def test_an_edit_within_one_tick_of_the_clock_is_seen(folder, monkeypatch):
    real = sources._source
    coarse = {"time": 4 * 10**18, "status_time": 0}
    monkeypatch.setattr(sources, "_source", lambda *a, **k: real(*a, **k)._replace(**coarse))
    follower = Follower(folder)
    (folder / "A/up.abc").write_text(abc("CDEF GABB"))
    assert_as_read_afresh(Follower(folder), folder)
    assert follower.refresh().changed == ("up",)


@pytest.mark.usefixtures("settled")
def test_swapped_files_and_copies_with_old_times_are_seen(folder):
    up, down = folder / "A/up.abc", folder / "A/down.abc"
    for file in folder.rglob("*.abc"):
        os.utime(file, (1, 1))
    follower = Follower(folder)
    up.rename(folder / "aside"), down.rename(up), (folder / "aside").rename(down)
    assert_as_read_afresh(Follower(folder), folder)
    assert follower.refresh().moved == {"up": "down", "down": "up"}
    shutil.copy2(folder / "B/leaps.abc", up)
    assert_as_read_afresh(Follower(folder), folder)


@pytest.mark.usefixtures("settled")
def test_a_refresh_opens_no_file_if_nothing_changed(folder, monkeypatch):
    follower = Follower(folder)
    monkeypatch.setattr(sources, "open_file", None)
    monkeypatch.setattr(watching, "read_source", None)
    assert follower.refresh() is None


def test_a_damaged_cache_costs_only_time(folder, demo):
    expected = Follower(folder).snapshot.search(demo[0])
    whole = {file: file.read_bytes() for file in cache_files()}
    assert len(whole) == 2
    for share in (0, 0.02, 0.2, 0.4, 0.6, 0.8, 0.9, 0.99):
        for file, data in whole.items():
            place = int(share * len(data))
            flipped = data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :]
            file.write_bytes(data[:place] if share in (0, 0.6) else flipped)
        assert Follower(folder).snapshot.search(demo[0]) == expected


@pytest.mark.parametrize("fault", ["no folder", "full"])
def test_a_cache_that_cannot_be_written_costs_only_time(folder, monkeypatch, fault):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    if fault == "full":
        monkeypatch.setattr(zipfile._ZipWriteFile, "write", full)
    else:
        cache_folder().touch()
    assert_as_read_afresh(Follower(folder), folder)
    assert not cache_files()


def test_the_cache_drops_what_was_used_longest_ago(monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 35_000)
    for age, name in enumerate("abc"):
        cache.save_arrays(name, "1", {"text": "x" * 10_000})
        os.utime(file := cache._file_of(name), (0, file.stat().st_mtime - 100 + age))
    cache.load_arrays("a", "1")
    cache.save_arrays("d", "1", {"text": "x" * 10_000})
    assert [name for name in "abcd" if cache.load_arrays(name, "1")] == ["a", "c", "d"]
    os.utime(cache._file_of("c"), (1, 1))
    cache.save_arrays("e", "1", {"text": ""})
    assert [name for name in "acde" if cache.load_arrays(name, "1")] == ["a", "d", "e"]


def test_a_refresh_says_what_changed(folder, work):
    follower = Follower(folder)
    first = follower.snapshot
    (folder / "notes.txt").write_text("to do")
    assert follower.refresh() is None
    (folder / "A/up.abc").rename(folder / "B/up.abc")
    (folder / "A/down.abc").write_text(abc("cBAG FEDD"))
    (folder / "B/book.abc").write_text(abc("GGGA BAGD") + abc("DDDE FEDA", 2))
    work()
    change = follower.refresh()
    assert work()[1] == ["book#1", "book#2", "down"]
    assert change.summary == "2 tunes added, 1 changed, 1 moved, 1 relabelled"
    assert (change.added, change.changed) == (("book#1", "book#2"), ("down",))
    assert (change.moved, change.relabelled) == ({"up": "up"}, ("up",))
    assert change.snapshot is follower.snapshot
    assert change.snapshot.melody("leaps") is first.melody("leaps")
    assert_as_read_afresh(follower, folder)
    assert follower.refresh() is None
    Follower(folder)
    assert work() == ([], []), "a quiet moment saves the cache"
    (folder / "B/book.abc").unlink()
    shutil.copy(folder / "A/down.abc", folder / "B/down.abc")
    change = follower.refresh()
    assert (change.removed, change.added) == (("book#1", "book#2"), ("B/down",))
    assert change.moved == {"down": "A/down"}
    assert len(first.collection) == 3


def test_a_half_copied_file_gives_a_notice_and_keeps_its_tunes(folder, demo):
    write_midi(file := folder / "B/song.mid", demo[0])
    whole, follower = file.read_bytes(), Follower(folder)
    file.write_bytes(whole[:10])
    (folder / "B/next.mid").touch()
    (folder / "A/new.abc").write_text(abc("GGGA BAGD"))
    change = follower.refresh()
    assert change.summary == "1 tune added"
    assert ["next.mid" in change.notices[0], "song.mid" in change.notices[1]] == [True, True]
    assert follower.refresh() is None
    file.write_bytes(whole), (folder / "B/next.mid").write_bytes(whole)
    assert follower.refresh().summary == "1 tune added"
    assert follower.notices == ()


def test_a_failure_of_the_disk_is_not_remembered(folder, monkeypatch):
    from wavefolk_torch.io import files, sources

    def failing(path):
        with files.open_file(path):
            raise OSError(5, "Input/output error")

    with monkeypatch.context() as patch:
        real = sources.read_head
        patch.setattr(
            sources, "read_head", lambda p, n: failing(p) if p.stem == "up" else real(p, n)
        )
        follower = Follower(folder, skip_unreadable=True)
    assert "Input/output" in follower.notices[0]
    assert follower.refresh().added == ("up",)


def test_a_folder_that_cannot_be_listed_keeps_its_tunes(folder, monkeypatch):
    follower, real = Follower(folder), os.scandir

    def scandir(path):
        if os.path.basename(path) == "A":
            raise PermissionError(13, "Permission denied")
        return real(path)

    monkeypatch.setattr(os, "scandir", scandir)
    change = follower.refresh()
    assert (change.summary, "cannot be listed" in change.notices[0]) == ("", True)


@contextmanager
def unplugged(folder, leaves_empty_folder):
    folder.rename(aside := folder.with_name("aside"))
    if leaves_empty_folder:
        folder.mkdir()
    yield
    if leaves_empty_folder:
        folder.rmdir()
    aside.rename(folder)


@pytest.mark.parametrize("leaves_empty_folder", [False, True])
def test_a_folder_that_vanishes_erases_nothing(folder, work, leaves_empty_folder):
    follower = Follower(folder)
    first, _ = follower.snapshot, work()
    with unplugged(folder, leaves_empty_folder):
        change = follower.refresh()
        assert (change.snapshot, follower.is_away, len(change.notices)) == (first, True, 1)
        assert follower.refresh() is None
        with pytest.raises(DataError):
            Follower(folder)
    assert follower.refresh().snapshot is first
    assert (follower.is_away, follower.notices) == (False, ())
    Follower(folder)
    assert work() == ([], [])


def test_a_network_folder_that_fails_counts_as_away(folder, monkeypatch):
    def stale(_):
        raise OSError(116, "Stale file handle")

    follower = Follower(folder)
    with monkeypatch.context() as patch:
        patch.setattr("wavefolk_torch.io.corpus.release_table", stale)
        assert "Stale file handle" in follower.refresh().notices[0]
    assert (follower.refresh().summary, follower.is_away) == ("", False)


def test_a_label_table_is_followed_and_outlasts_damage(folder, tmp_path):
    (table := tmp_path / "labels.csv").write_text("id,family,place\nup,x,Clare\ndown,y,\n")
    follower = Follower(folder, table)
    table.write_text("id,family,place\nup,x,Clare\ndown,z,\nnew,z,\n")
    assert follower.refresh().relabelled == ("down",)
    table.write_text("")
    (folder / "new.abc").write_text(abc("GGGA BAGD"))
    change = follower.refresh()
    assert (change.summary, "labels.csv" in change.notices[0]) == ("1 tune added", True)
    assert labels(follower) == {"up": "x", "down": "z", "leaps": None, "new": None}
    assert follower.snapshot.collection.label_origins == {"up": "table", "down": "table"}
    table.write_text("id,family,place\nup,x,Clare\ndown,z,\nnew,z,\n")
    assert follower.refresh().summary == "1 tune relabelled"
    assert_as_read_afresh(follower, folder, table)


def test_a_checkpoint_is_followed(demo, tmp_path):
    Archive(demo[:4]).save(file := tmp_path / "archive.pt")
    follower = Follower(file)
    assert follower.refresh() is None
    with Archive.updating(file) as archive:
        archive.add(demo[4:6])
    assert follower.refresh().summary == "2 tunes added"
    file.write_bytes(file.read_bytes()[:500])
    assert "damaged" in follower.refresh().notices[0]
    assert follower.snapshot.search(demo[5])[0].matches[0].id == demo[5].id


def test_labels_say_where_they_came_from_and_folders_can_be_ignored(folder, wavefolk):
    (folder / "B/table.csv").write_text("id,family,abc\nrow,Own,GABc dedB|\n")
    origins = read_corpus(folder).label_origins
    assert origins == {"up": "folder", "down": "folder", "leaps": "folder", "row": "file"}
    assert read_corpus(folder, ignore_folders=True).families == ("Own",)
    answer = wavefolk("search", folder, "--notes", UP, "--ignore-folders", "--top", 1, "--json")
    assert '"family": null' in answer.out


def test_other_options_for_the_labels_hold_for_later_files(tunes, demo, tmp_path):
    follower, table = Follower(tunes), tmp_path / "labels.csv"
    follower.label_by(ignore_folders=True)
    write_midi(tunes / "new" / "new.mid", demo[100])
    assert follower.refresh().added == ("new",)
    assert not follower.snapshot.collection.families
    assert follower.snapshot.melody("new").record["folder"] == "new"

    table.write_text(f"id,family\nnew,A\n{demo[0].id},A\n")
    follower.label_by(labels=table)
    assert follower.snapshot.melody("new").family == "A"
    table.write_text(f"id,family\nnew,Another\n{demo[0].id},A\n")
    assert follower.refresh().relabelled == ("new",)


def test_snapshots_come_fitted_after_other_options_for_the_labels(folder):
    follower = Follower(folder)
    follower.label_by(ignore_folders=True)
    assert follower.snapshot.is_fitted
    (folder / "new.abc").write_text(abc("GABc dedB"))
    assert follower.refresh().snapshot.is_fitted


@pytest.mark.parametrize("kind", ["files", "corpus", "checkpoint"])
def test_any_collection_takes_other_labels_and_no_other_options(folder, tmp_path, kind):
    Archive.open(folder).save(tmp_path / "tunes.pt")
    sources = {"files": folder, "corpus": read_corpus(folder), "checkpoint": tmp_path / "tunes.pt"}
    follower, table = Follower(sources[kind]), tmp_path / "labels.csv"
    with pytest.raises(SettingError, match="track"):
        follower.label_by(track=2)
    with pytest.raises(SettingError, match="label table"):
        follower.label_by(family="type")
    with pytest.raises(DataError, match="labels"):
        follower.label_by(labels=table)
    follower.label_by(ignore_folders=True)  # the missing table is forgotten
    assert follower.snapshot.collection.families == (("A", "B") if kind == "checkpoint" else ())
    table.write_text("id,family\nup,Scales\ndown,Scales\n")
    follower.label_by(labels=table)
    assert follower.snapshot.collection.families == ("Scales",)
