"""From a query to its answer.

A query is a melody, or a ``Recording`` that ``audio/recording.py`` has made of a sound file.
``answer_each`` tells the two apart, and from there each goes its own way:

1. The written melodies are ranked: for notes by the archive's model, and for a hum or any other
   sound by ``audio/search/clip.py``.
2. ``evidence.py`` reads from that ranking what chance gives, and which score is more than that.
3. The members that are recordings, a *box* as of tapes, are searched by ``audio/search/box.py``.
   Each is ranked among the melodies by its lead over chance.
4. ``answers.py`` says which passages match, and for a recording at which seconds.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from wavefolk_torch.archive.answers import (
    Match,
    SearchResult,
    match_of,
    recording_match,
    with_seconds,
)
from wavefolk_torch.archive.evidence import (
    BOX_LEVELS,
    Levels,
    levels_for_notes,
    levels_for_sound,
    ranked_scores,
)
from wavefolk_torch.archive.excerpts import within_excerpts
from wavefolk_torch.archive.where import Where
from wavefolk_torch.audio.recording import Query, Recording
from wavefolk_torch.audio.search.box import search_recordings
from wavefolk_torch.audio.search.clip import ClipSearch
from wavefolk_torch.errors import DataError, SettingError, TooLongError, check_integer
from wavefolk_torch.matching.passages.model import PassagesModel
from wavefolk_torch.melody import Melody
from wavefolk_torch.model import Correspondence, Retrieves, score_in_batches
from wavefolk_torch.training.registry import model_name

if TYPE_CHECKING:
    from wavefolk_torch.archive.archive import Archive

_FEWEST_NOTES = 5
# A reading of typed notes loses this much for each likelier one, since one may match by luck.
_HANDICAP = 0.005


class Ranking(NamedTuple):
    """The best melodies for a query, best first, and what each shares with it."""

    melodies: list[Melody]
    scores: Tensor  # descending, and more than the melodies: the rest show what chance gives
    trace: Callable[[], Sequence[Correspondence | None]]  # slow, and so called only when needed

    def matches(self, query: Melody) -> list[Match]:
        rows = zip(self.melodies, self.scores.tolist(), self.trace(), strict=False)
        return [match_of(query, melody, score, shared) for melody, score, shared in rows]

    def without(self, id: str | None, top: int) -> "Ranking":
        """The ``top`` that are left when the melody with this id is taken out."""
        taken_out = {place for place, melody in enumerate(self.melodies) if melody.id == id}
        if not taken_out:
            return self._replace(melodies=self.melodies[:top])
        places = [place for place in range(len(self.scores)) if place not in taken_out]
        best, shared = places[:top], self.trace()
        melodies = [self.melodies[place] for place in best]
        return Ranking(melodies, self.scores[places], lambda: [shared[place] for place in best])

    def untraced(self) -> "Ranking":
        """The same ranking, whose matches have no passages."""
        return self._replace(trace=lambda: [None] * len(self.melodies))


def answer(
    archive: "Archive",
    query: Query,
    top: int,
    from_start: bool = False,
    left_out_id: str | None = None,
) -> SearchResult:
    """The ``top`` matches among all members, but for the one whose id is ``left_out_id``."""
    return answer_each(archive, [query], top, from_start, left_out_id)[0]


def answer_each(
    archive: "Archive",
    queries: Sequence[Query],
    top: int,
    from_start: bool = False,
    left_out_id: str | None = None,
) -> list[SearchResult]:
    """The ``answer`` to each query. Those of notes are ranked together, which is faster."""
    of_notes = [query for query in queries if not isinstance(query, Recording)]
    rankings = _rank_written(archive, of_notes, top + (left_out_id is not None), from_start)
    return [
        _answer_to_sound(archive, query, top, from_start, left_out_id)
        if isinstance(query, Recording)
        else _answer_to_notes(archive, query, next(rankings), top, left_out_id)
        for query in queries
    ]


def _rank_written(
    archive: "Archive", queries: Sequence[Melody], top: int, from_start: bool
) -> Iterator[Ranking | None]:
    """Rank the members that are no recordings for each query, if there are any."""
    if written := archive.written:
        yield from rank_by_notes(written, queries, top, from_start)
    else:
        yield from [None] * len(queries)


def _answer_to_notes(
    archive: "Archive",
    query: Melody,
    ranking: Ranking | None,
    top: int,
    left_out_id: str | None = None,
) -> SearchResult:
    matches, levels = [], BOX_LEVELS
    if ranking and (written := archive.written):  # whose model has ranked, and so is fitted
        ranking = ranking.without(left_out_id, top)
        if matches := ranking.matches(query):
            scores = ranked_scores(ranking.scores)
            levels = levels_for_notes(scores, query, ranking.melodies[0], written.model)
    return _with_recordings(archive, query, matches, levels, top, left_out_id)


def _answer_to_sound(
    archive: "Archive", recording: Recording, top: int, from_start: bool, left_out_id: str | None
) -> SearchResult:
    matches, levels = [], BOX_LEVELS
    if written := archive.written:
        wanted = top + (left_out_id is not None)
        ranking = rank_by_sound(written, recording, wanted, from_start).without(left_out_id, top)
        if matches := ranking.matches(recording.transcription):
            levels = levels_for_sound(ranked_scores(ranking.scores), recording)
    result = _with_recordings(archive, recording.transcription, matches, levels, top, left_out_id)
    return replace(result, matches=[with_seconds(match, recording) for match in result.matches])


def _with_recordings(
    archive: "Archive",
    query: Melody,
    matches: list[Match],
    levels: Levels,
    top: int,
    left_out_id: str | None,
) -> SearchResult:
    """The answer, once the members that are recordings have been ranked among the ``matches``."""
    if ids := [id for id in archive.recordings if id != left_out_id]:
        box = [archive.recordings[id] for id in ids]
        in_box = []
        for hit in search_recordings(query, box, top, archive.device):
            member, frames = archive.melody(ids[hit.recording]), box[hit.recording]
            match = recording_match(query, member, frames, within_excerpts(hit, member))
            in_box.append(replace(match, score=levels.score_of(match.score)))
        matches = sorted([*matches, *in_box], key=lambda match: -match.score)[:top]
    weak = not matches or matches[0].score < levels.telling
    return SearchResult(query.id, query.title, query.source, weak, matches)


def rank(archive: "Archive", query: Query, top: int) -> Ranking:
    """Rank the melodies. Here a member that is a recording counts only by its transcription."""
    if isinstance(query, Recording):
        return rank_by_sound(archive, query, top)
    return next(rank_by_notes(archive, [query], top))


def rank_by_notes(
    archive: "Archive", queries: Sequence[Melody], top: int, from_start: bool = False
) -> Iterator[Ranking]:
    """Rank the melodies for each query, by the archive's model."""
    corpus, model = archive.collection, archive.fit()

    def best(places: Tensor) -> list[Melody]:
        return [corpus[place] for place in places[:top].tolist()]

    if type(model) is PassagesModel:
        for places, scores, trace in model.quick().find_each(queries, top, from_start):
            yield Ranking(best(places), scores, trace)
    elif isinstance(model, Retrieves):
        for query in queries:
            places, scores, shared = model.quick().find(query, top, from_start)
            yield Ranking(best(places), scores, partial(list, shared))
    elif from_start:
        raise SettingError(
            f"only model=passages can search openings, not model={model_name(model)}"
        )
    else:
        batches = score_in_batches(model, queries, corpus)
        rows = (row for batch in batches for row in batch.similarity)
        for query, row in zip(queries, rows, strict=True):
            scores, places = row.sort(descending=True, stable=True)
            melodies = best(places)
            yield Ranking(melodies, scores, partial(_correspondences, model, query, melodies))


def _correspondences(
    model: Any, query: Melody, melodies: list[Melody]
) -> list[Correspondence | None]:
    """What each melody shares with the query. A pair that is too long to trace is still a match."""
    found: list[Correspondence | None] = [None] * len(melodies)
    for place, melody in enumerate(melodies if hasattr(model, "correspond") else ()):
        with suppress(TooLongError):
            found[place] = model.correspond(query, melody)
    return found


def rank_by_sound(
    archive: "Archive", recording: Recording, top: int, from_start: bool = False
) -> Ranking:
    """Rank the melodies against a recording. The answer is the same with any model, or none."""
    model = archive.fit() if archive.is_fitted else None
    fitted = model if type(model) is PassagesModel else None
    places, scores, shared = archive.derived(clip_search).find(recording, top, from_start, fitted)
    melodies = [archive.collection[place] for place in places[:top].tolist()]
    return Ranking(melodies, scores, lambda: shared)


def clip_search(archive: "Archive") -> ClipSearch:
    """The melodies, laid out for queries of sound. ``Archive.derived`` keeps it."""
    return ClipSearch(archive.collection, archive.device)


def check_query(melody: Melody) -> None:
    if len(melody) < _FEWEST_NOTES:
        raise DataError(
            f"{melody.id}: {len(melody)} notes are too short a query to mean anything; "
            f"give at least {_FEWEST_NOTES}, and better 12 or more"
        )


def search_readings(
    archive: "Archive",
    readings: Sequence[Melody],
    *,
    top: int = 5,
    from_start: bool = False,
    where: Where | None = None,
    chosen: int | None = None,
) -> list[tuple[Melody, SearchResult]]:
    """Search with each way to read some typed notes, and put the one that matches best first.

    The ``readings`` come likeliest first, and the one at the place ``chosen`` wins in any case.
    Passages are traced for the winner alone. The other options are those of
    ``Archive.search``.
    """
    check_integer("top", top, 1, 10**9)
    check_query(readings[0])
    searched = archive.snapshot.narrowed(where)
    rankings = list(_rank_written(searched, readings, top, from_start))
    results = [
        _answer_to_notes(searched, reading, ranking and ranking.untraced(), top)
        for reading, ranking in zip(readings, rankings, strict=True)
    ]

    def merit(place: int) -> tuple[bool, float]:
        best = max((match.score for match in results[place].matches), default=0.0)
        return place == chosen, best - _HANDICAP * place

    order = sorted(range(len(results)), key=merit, reverse=True)
    winner = order[0]
    if ranking := rankings[winner]:
        traced = {match.id: match for match in ranking.matches(readings[winner])}
        matches = [traced.get(match.id, match) for match in results[winner].matches]
        results[winner] = replace(results[winner], matches=matches)
    return [(readings[place], results[place]) for place in order]
