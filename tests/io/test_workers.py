"""Work that is shared with other processes gives what one process would."""

import multiprocessing
import os
import subprocess
import sys

import pytest

from tests.helpers import FIXTURES
from wavefolk_torch.io import workers
from wavefolk_torch.io.packing import pack
from wavefolk_torch.io.reading import read_paths
from wavefolk_torch.io.sources import scan
from wavefolk_torch.io.voices.parts import Choice
from wavefolk_torch.io.watching import CachedReader
from wavefolk_torch.io.workers import map_on_all_cores

EAGER = {"_BATCH_SECONDS": 1e-9, "_SECONDS_PER_PROCESS": 1e-12}


@pytest.fixture
def hurry(monkeypatch):
    """A function after which any work is worth a worker. It lists the batches that are offered."""

    def begin():
        offered, share = [], workers._map_with_workers

        def watched(function, batches, count):
            for results in share(function, batches, count):
                offered.append(results)
                yield results

        for name, value in (EAGER | {"_cores": lambda: 2, "_map_with_workers": watched}).items():
            monkeypatch.setattr(workers, name, value)
        return offered

    return begin


def told(holder):
    packed = pack(holder.melodies) if holder.melodies else {}
    values = [one if isinstance(one, str) else one.tobytes() for one in packed.values()]
    return values, holder.problems, holder.ignored


def test_a_folder_reads_the_same(hurry):
    (listing,) = scan([FIXTURES / "cases" / "published"])
    alone = CachedReader("a", Choice()).read(listing.sources, int)
    batches, counts = hurry(), []
    shared = CachedReader("a", Choice()).read(listing.sources, counts.append)
    assert len(batches) == len(alone) - 2
    assert sum(counts) == len(alone)
    assert list(shared) == list(alone)
    assert list(map(told, shared.values())) == list(map(told, alone.values()))


def test_a_book_reads_the_same(hurry, tmp_path):
    tunes = [f"X:{n}\nK:C\n{'z' if n % 3 == 0 else 'C?D'}{n}|\n\n" for n in range(1, 13)]
    (tmp_path / "a.abc").write_text("".join(tunes))
    alone = read_paths([tmp_path], Choice())
    batches = hurry()
    assert told(read_paths([tmp_path], Choice())) == told(alone)
    assert (len(alone.melodies), len(alone.problems), len(batches)) == (8, 4, 10)


def test_little_work_starts_no_process(monkeypatch):
    monkeypatch.setattr(workers, "_cores", None)
    assert list(map_on_all_cores(abs, range(-50, 0))) == list(range(50, 0, -1))


def test_the_work_of_a_killed_worker_is_done_here(hurry):
    hurry()
    ours = os.getpid()
    doubled = map_on_all_cores(lambda n: 2 * n if os.getpid() == ours else os._exit(1), range(9))
    assert list(doubled) == list(range(0, 18, 2))


def test_workers_end_when_the_caller_stops(hurry):
    hurry()
    before = set(multiprocessing.active_children())
    places = map_on_all_cores(lambda _: os.getpid(), range(50))
    assert len({next(places) for _ in range(3)}) == 2
    places.close()
    assert set(multiprocessing.active_children()) <= before
    assert not workers._cores_taken.locked()


def test_a_script_needs_no_guard_and_its_workers_no_torch(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, sys\n"
        "from wavefolk_torch.io import watching, workers\n"
        f"vars(workers).update({EAGER}, _cores=lambda: 2)\n"
        "print('begun')\n"
        "def look(_):\n"
        "    return watching.TICK and os.getpid(), 'torch' in sys.modules\n"
        "print([has_torch for _, has_torch in set(workers.map_on_all_cores(look, range(9)))])\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("begun\n[False, False]\n", "")
