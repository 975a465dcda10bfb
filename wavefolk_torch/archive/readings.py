"""Searching with typed notes that can be read in several ways."""

from collections.abc import Sequence
from typing import Any

from wavefolk_torch.archive.answers import SearchResult
from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.melody import Melody

# Of many readings one may match by luck, so each must beat the likelier ones by this much a place.
_HANDICAP = 0.005


def search_readings(
    archive: Archive, readings: Sequence[Melody], **options: Any
) -> list[tuple[Melody, SearchResult]]:
    """Each reading with its answer, the best match first. ``options`` are ``Archive.search``'s."""
    results = [archive.search(reading, **options)[0] for reading in readings]

    def merit(place: int) -> float:
        best = max((match.score for match in results[place].matches), default=0.0)
        return best - _HANDICAP * place

    order = sorted(range(len(results)), key=merit, reverse=True)
    return [(readings[place], results[place]) for place in order]
