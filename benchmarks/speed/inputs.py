"""The benchmark's inputs: files of the data folder, and larger ones that are made from them."""

import gzip
import json
import random
import re
import shutil
import zipfile
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from itertools import islice
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

from benchmarks.speed.kern import Song, as_kern
from wavefolk_torch.datasets.meertens import data_dir

_MTC = ("mtc-fs-inst/train", "mtc-fs-inst/dev", "mtc-fs-inst/unlabelled")
_OTHERS = ("traditions/chant-dev", "traditions/dances-dev", "performances/solo/collection/tunes")
_MOST_NOTES = 20_000  # that a melody may have


class Input(NamedTuple):
    text: str  # for the tables
    name: str  # its path in the data folder or, if it has a recipe, in the work folder
    recipe: Callable[[Path], object] | None = None

    def path(self, work: Path) -> Path:
        """Where it is. A recipe is followed once, and its file appears whole or not at all.

        The file is known only by its name. So give an input a new one when you change its recipe.
        """
        if not self.recipe:
            return data_dir().resolve() / self.name
        path = work / "inputs" / self.name
        if not path.exists():
            draft = work / "inputs" / "unfinished" / self.name
            shutil.rmtree(draft.parent, ignore_errors=True)
            draft.parent.mkdir(parents=True)
            # In another process, since a command's peak memory starts at that of its parent.
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                pool.submit(self.recipe, draft).result()
            draft.rename(path)
        return path


def songs_in(path: Path) -> list[Song]:
    with gzip.open(path, "rt", encoding="utf-8") as lines:
        return list(map(json.loads, lines))


def _songs(*names: str) -> list[Song]:
    """The songs of some files of the data folder, each id once."""
    found = (song for name in names for song in songs_in(data_dir() / f"{name}.jsonl.gz"))
    return list({song["id"]: song for song in found}.values())


def _by_family() -> list[Song]:
    """The train split with each family in one piece, and the families in a fixed random order."""
    train = _songs(_MTC[0])
    families = sorted({song["tunefamily"] for song in train})
    random.Random(0).shuffle(families)
    place = {family: n for n, family in enumerate(families)}
    return sorted(train, key=lambda song: place[song["tunefamily"]])


def _varied(song: Song, seed: int) -> Song:
    """A tenth of the notes are moved by a tone."""
    draw, features = random.Random(seed), song["features"]
    pitches = [p + draw.choice((-2, 2)) * (draw.random() < 0.1) for p in features["midipitch"]]
    return song | {"id": f"{song['id']}-{seed}", "features": features | {"midipitch": pitches}}


def _medley() -> Song:
    """The pitches of dev end to end, in sixteenths, since a melody's time is limited too."""
    pitches = [pitch for song in _songs(_MTC[1]) for pitch in song["features"]["midipitch"]]
    lengths = ["1/4"] * _MOST_NOTES
    features = {"midipitch": pitches[:_MOST_NOTES], "duration_frac": lengths, "IOI_frac": lengths}
    return {"id": "medley", "type": "instrumental", "features": features}


def _write_lines(path: Path, songs: Iterable[Song]) -> None:
    with gzip.open(path, "wt", encoding="utf-8", compresslevel=3) as file:
        file.writelines(json.dumps(song) + "\n" for song in songs)


def write_kern(folder: Path, songs: Iterable[Song]) -> None:
    """A subfolder for each family. Songs without one lie beside those."""
    for song in songs:
        family, name = (re.sub(r"[^\w.-]", "_", song.get(k) or "") for k in ("tunefamily", "id"))
        (folder / family).mkdir(parents=True, exist_ok=True)
        (folder / family / f"{name}.krn").write_text(as_kern(song), encoding="utf-8")


# The recipes.


def _whole_families(count: int, path: Path) -> None:
    _write_lines(path, _by_family()[:count])


def _mixed_lines(count: int, path: Path) -> None:
    _write_lines(path, _songs(*_MTC, *_OTHERS)[:count])


def _mixed_kern(count: int, folder: Path) -> None:
    write_kern(folder, _songs(*_MTC, *_OTHERS)[:count])


def _queries(path: Path) -> None:
    """Variants of songs from all over the train split, so that none is in a collection as it is."""
    songs = [song for song in _songs(_MTC[0]) if len(song["features"]["midipitch"]) >= 20]
    _write_lines(path, (_varied(song, seed=0) | {"tunefamily": ""} for song in songs[::150]))


def _variants(count: int, folder: Path) -> None:
    """The largest family of train, which has 50 members, filled up with varied copies of them."""
    train = _songs(_MTC[0])
    labels = [song["tunefamily"] for song in train]
    largest = max(sorted(set(labels)), key=labels.count)
    family = [song | {"tunefamily": ""} for song in train if song["tunefamily"] == largest]
    copies = (_varied(family[n % len(family)], seed=n) for n in range(count))
    write_kern(folder, islice((*family, *copies), count))


def _long_query(path: Path) -> None:
    path.write_text(as_kern(_medley()), encoding="utf-8")


def _long_match(folder: Path) -> None:
    write_kern(folder, [_varied(_medley(), seed=0), *_by_family()[:359]])


def _unzipped(kind: str, count: int, folder: Path) -> None:
    """The files of ``scores/KIND.zip``, over again until there are enough."""
    with zipfile.ZipFile(data_dir() / "scores" / f"{kind}.zip") as packed:
        files = [packed.read(name) for name in packed.namelist() if name.endswith(kind)]
    folder.mkdir()
    for n in range(count):
        (folder / f"{n}.{kind}").write_bytes(files[n % len(files)])


def _copied(pattern: str, count: int, folder: Path, source: Path | None = None) -> None:
    """The first files of the data folder, or of another ``source``, that fit a pattern."""
    folder.mkdir()
    for file in sorted((source or data_dir()).glob(pattern))[:count]:
        shutil.copyfile(file, folder / file.name)


def _from_music21(pattern: str, count: int, folder: Path) -> None:
    installed = find_spec("music21")
    assert installed, "these files come with music21, which is not installed"
    _copied(pattern, count, folder, Path(str(installed.origin)).parent)


def _of_kind(text: str, recipe: Callable[..., None], what: str, *counts: int) -> list[Input]:
    """The same kind of folder in several sizes."""
    name = re.sub(r"\W+", "-", text).strip("-").lower()
    return [Input(f"{n:,} {text}", f"{name}-{n}", partial(recipe, what, n)) for n in counts]


NOTHING = Input("", "")
ANN = Input("MTC-ANN, 360 songs", "MTC-ANN-2.0.1")
DEV = Input("dev, 1,755 songs", "mtc-fs-inst/dev.jsonl.gz")
DANCES = Input("6,477 dances", "performances/solo/collection")
SONGS_100, SONGS_360, SONGS_1000, SONGS_2927 = (
    Input(f"{n:,} songs", f"songs-{n}.jsonl.gz", partial(_whole_families, n))
    for n in (100, 360, 1000, 2927)
)
SONGS_7000, SONGS_16000 = (
    Input(f"{n:,} tunes", f"songs-{n}.jsonl.gz", partial(_mixed_lines, n)) for n in (7000, 16_000)
)
KERN_360, KERN_2000, KERN_18000 = (
    Input(f"{n:,} **kern files", f"kern-{n}", partial(_mixed_kern, n)) for n in (360, 2000, 18_000)
)
VARIANTS_8, VARIANTS_30, VARIANTS_300 = (
    Input(f"{n} variants", f"variants-{n}", partial(_variants, n)) for n in (8, 30, 300)
)
QUERIES = Input("queries", "queries.jsonl.gz", _queries)
LONG_QUERY = Input("20,000 notes", "long-query.krn", _long_query)
LONG_MATCH = Input("360 tunes, one a variant of it", "long-match", _long_match)

HUMS = Input("hums of 8 s", "recordings/hums/audio")
SOLOS = Input("one instrument for 12 s", "performances/solo/audio")
BANDS = Input("a band for 12 s", "performances/bands/audio")
CLIP = Input("a clip of 12 s", "performances/solo/audio/solo00-009.opus")
MINUTE = Input("a minute of sound", "performances/box/bands04.opus")
TAPE = Input("a tape of 13 minutes", "performances/tapes/dances.opus")
BOXES = _of_kind("recordings", _copied, "performances/box/*.opus", 2, 6)

MIDI = _of_kind("MIDI files", _copied, "MTC-ANN-2.0.1/mid/*.mid", 20, 360)
ARRANGEMENTS = _of_kind("MIDI arrangements", _copied, "arrangements/*.mid", 2, 20)
MUSESCORE = _of_kind("MuseScore files", _copied, "scores/lieder/*.mscz", 2, 20)
ABC = _of_kind("ABC files", _from_music21, "corpus/ryansMammoth/*.abc", 20, 1000)
MUSICXML = _of_kind("MusicXML files", _from_music21, "musicxml/lilypondTestSuite/*.xml", 10, 140)
GABC = _of_kind("GABC files", _unzipped, "gabc", 20, 300)
MEI = _of_kind("MEI files", _unzipped, "mei", 4, 40)
VOLPIANO = Input("300 chants in Volpiano", "traditions/cantus-sample.csv")
