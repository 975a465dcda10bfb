"""What both models do with note vectors: make them in batches, store them, and draw a match."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from wavefolk_torch.errors import TooLongError
from wavefolk_torch.matching.alignment.backtrace import match_scores, trace_pairs
from wavefolk_torch.matching.alignment.chains import NoteVectors
from wavefolk_torch.matching.features import melody_batches, note_correspondence, note_features
from wavefolk_torch.melody import Melody
from wavefolk_torch.model import Correspondence
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import Ragged

_MAX_TRACED_CELLS = 1 << 25


def feature_rows(notes: Notes, names: Sequence[str], device: torch.device) -> Ragged:
    """Give the named features as ``[notes, names]`` in float32, one row for each melody."""
    features = note_features(notes)
    columns = torch.stack([features[name] for name in names], dim=1)
    return Ragged(columns, notes.counts).to(device, torch.float32)


def feature_batches(
    melodies: Sequence[Melody], names: Sequence[str], device: torch.device
) -> Iterator[Ragged]:
    """Give the ``feature_rows`` of a few melodies at a time, so that memory stays small."""
    for some in melody_batches(melodies, device):
        yield feature_rows(Notes.pack(some, device), names, device)


def join_vectors(parts: Sequence[NoteVectors]) -> NoteVectors:
    if len(parts) == 1:
        return parts[0]
    values = torch.cat([part.vectors.values for part in parts])
    lengths = torch.cat([part.vectors.lengths for part in parts])
    return NoteVectors(Ragged(values, lengths), torch.cat([part.weight for part in parts]))


def vectors_to_index(notes: NoteVectors) -> dict[str, Tensor]:
    vectors = notes.vectors.to(CPU)
    return {"vectors": vectors.values, "lengths": vectors.lengths, "weight": notes.weight.cpu()}


def vectors_from_index(index: dict[str, Tensor], device: torch.device) -> NoteVectors:
    return NoteVectors(
        Ragged(index["vectors"], index["lengths"]).to(device), index["weight"].to(device)
    )


def matched_notes(
    query: Melody, reference: Melody, both: NoteVectors, gap: float
) -> Correspondence:
    """Find the best alignment of two melodies, whose vectors are the two rows of ``both``."""
    cells = len(query) * len(reference)
    if cells > _MAX_TRACED_CELLS:
        raise TooLongError(
            f"{query.id} and {reference.id} are too long to draw note against note: "
            f"the product of their lengths may be {_MAX_TRACED_CELLS:,} at most"
        )
    first = both.vectors.lengths.new_zeros(1)
    matches = trace_pairs(both, first, first + 1, gap, cells)
    note, other = matches.query_note, matches.reference_note  # both count through ``both``
    strength = match_scores(both, matches) / (both.weight[note] * both.weight[other])
    in_order = (backwards.cpu().flip(0) for backwards in (note, other - len(query), strength))
    return note_correspondence(query, reference, *in_order)
