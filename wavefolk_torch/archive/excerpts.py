"""A recording of which only some stretches are searched, as when narrowing to their family."""

from collections.abc import Iterable, Sequence

from wavefolk_torch.audio.recording import RecordedMelody
from wavefolk_torch.audio.search.box import Hit, Spot
from wavefolk_torch.melody import Melody


class Excerpts(RecordedMelody):
    """A recording that is silent outside its ``spans``, which are starts and ends in seconds."""

    spans: Sequence[tuple[float, float]]


def excerpts_of(recording: RecordedMelody, spans: Iterable[tuple[float, float]]) -> RecordedMelody:
    """Silence a recording outside these spans. Those that touch or overlap become one."""
    joined: list[tuple[float, float]] = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1]:
            earlier_start, earlier_end = joined.pop()
            joined.append((earlier_start, max(end, earlier_end)))
        else:
            joined.append((start, end))
    excerpts = Excerpts.of(recording, recording.only_during(joined).frames)
    vars(excerpts).update(spans=joined)
    return excerpts


def within_excerpts(hit: Hit, member: Melody) -> Hit:
    """Cut a hit's times to what was searched, since a query may be warped on into the silence."""
    if not isinstance(member, Excerpts):
        return hit
    return hit._replace(spots=[_within(spot, member.spans) for spot in hit.spots])


def _within(spot: Spot, spans: Sequence[tuple[float, float]]) -> Spot:
    """Cut a spot to the span that it overlaps most. One that is all silence gets the nearest."""
    first, last = max(spans, key=lambda span: min(span[1], spot.end) - max(span[0], spot.start))
    start, end = max(first, spot.start), min(last, spot.end)
    return (
        spot._replace(start=start, end=end) if start < end else spot._replace(start=first, end=last)
    )
