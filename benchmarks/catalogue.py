"""The catalogue on the tenth day: more tunes in a large archive, and a long history.

The archive is MTC-FS-INST without its labels. Twenty of its melodies come as MIDI files while the
server runs.
"""

import os
import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.common import in_new_process, print_table, split
from wavefolk_torch import Catalogue, Follower, Melody
from wavefolk_torch.io.writing.midi import to_midi
from wavefolk_torch.web.state import ServerState

NEW = 20


def unlabelled() -> list[Melody]:
    return [melody.replace(family=None) for melody in split("train", "dev", "unlabelled")]


def write(folder: Path, melodies: list[Melody]) -> None:
    folder.mkdir(exist_ok=True)
    for melody in melodies:
        (folder / f"{melody.id}.mid").write_bytes(to_midi(melody))


def partners(state: ServerState, ids: set[str]) -> dict[str, set[str]]:
    """For each of these melodies, the members of the card that it is on."""
    cards = [set(card.members) for card, _ in state.review.rows()]
    return {id: next((card for card in cards if id in card), set()) for id in ids}


def wait_until_exact(state: ServerState) -> None:
    state.review.rows()
    while not (state.review.is_current or state.review.failure):
        time.sleep(0.1)


def more_tunes(home: Path) -> dict[str, object]:
    """From the files' arrival to their suggestions. A server's wait of up to 1 s comes on top."""
    os.environ["WAVEFOLK_HOME"] = str(home)
    melodies = unlabelled()
    new = melodies[:: len(melodies) // NEW][:NEW]
    write(folder := home / "tunes", [melody for melody in melodies if melody not in new])
    follower = Follower(folder)
    state = ServerState(Catalogue.of(folder, follower.snapshot), follower)
    start = time.perf_counter()
    wait_until_exact(state)
    from_scratch = time.perf_counter() - start

    write(folder, new)
    start, ids = time.perf_counter(), {melody.id for melody in new}
    state.look_at_the_files()
    provisional, first = partners(state, ids), time.perf_counter() - start
    wait_until_exact(state)
    exact, last = partners(state, ids), time.perf_counter() - start
    state.close()
    return {
        "from scratch (s)": f"{from_scratch:.1f}",
        f"{NEW} more, provisional (s)": f"{first:.1f}",
        "exact (s)": f"{last:.1f}",
        "on the same card in both": f"{sum(provisional[id] == exact[id] for id in ids)} of {NEW}",
    }


def long_history(home: Path) -> dict[str, object]:
    """Every third decision starts a family. The two catalogues take turns, so noise hits both."""
    melodies = unlabelled()[:6000]
    times: dict[int, list[float]] = {500: [], 5000: []}
    catalogues = {count: Catalogue(melodies, home / f"{count}.sqlite") for count in times}

    def decide(catalogue: Catalogue, n: int) -> float:
        start = time.perf_counter()
        catalogue.assign(melodies[n].id, f"family {n // 3}")
        return time.perf_counter() - start

    for count, catalogue in catalogues.items():
        for n in range(count):
            decide(catalogue, n)
    for n in range(200):
        for count, catalogue in catalogues.items():
            times[count].append(decide(catalogue, count + n))
    early, late = (statistics.fmean(taken) for taken in times.values())
    return {
        "a decision after 500 (ms)": f"{1000 * early:.1f}",
        "after 5,000 (ms)": f"{1000 * late:.1f}",
        "ratio": f"{late / early:.2f}",
    }


if __name__ == "__main__":
    for measure in (more_tunes, long_history):
        with tempfile.TemporaryDirectory() as home:
            print_table([in_new_process(measure, Path(home))])
