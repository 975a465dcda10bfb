"""Random variants of melodies, of the kinds that oral transmission makes.

``vary`` changes single notes, and is the default augmentation of every training. ``make_variants``
also changes whole passages and the rhythm, for a training in which variants stand in for relatives.
"""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from wavefolk_torch.errors import check_number
from wavefolk_torch.matching.embedding.batch import MelodyBatch, batch_of, notes_of
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import Ragged, count_up, sum_by, take, where

_STRENGTH = 0.04  # the chance of each kind of change to a note, at most
_LONER_STRENGTH = 0.15  # for a melody that stands in for its own relative
_STRETCHES = (1 / 2, 2 / 3, 3 / 2, 2)  # the factors by which a note's length may change
_LONGEST_PASSAGE = 0.4  # the share of a melody's notes that one change may take


@dataclass
class Variation:
    """The default augmentation of ``model=embedding``: notes are dropped, split and moved.

    It does not transpose or change the note values, since the note features ignore both.

    Args:
        strength: The chance of each kind of change to a note, at most. A melody that is paired
            with a copy of itself, for want of a relative, gets 0.15. With 0, nothing is varied.
    """

    strength: float = _STRENGTH

    def __post_init__(self) -> None:
        check_number("strength", self.strength, 0, 0.5)

    def __call__(self, batch: MelodyBatch) -> MelodyBatch:
        if not self.strength:
            return batch
        partner = (count_up(batch.mask) ^ 1).clamp(max=len(batch) - 1)  # 2i and 2i + 1 are a pair
        is_loner = (batch.pitch == batch.pitch[partner]) & (batch.onset == batch.onset[partner])
        notes = vary_pairs(notes_of(batch), is_loner.all(1), torch.default_generator, self.strength)
        return batch_of(notes, batch.mask.device)


def vary_pairs(
    notes: Notes, is_loner: Tensor, generator: Generator, strength: float = _STRENGTH
) -> Notes:
    """Vary each melody a little, and those more that ``is_loner`` says are paired with a copy."""
    drawn = strength * torch.rand(len(is_loner), generator=generator, device="cpu")
    return vary(notes, drawn.to(is_loner.device).masked_fill(is_loner, _LONER_STRENGTH), generator)


def vary(notes: Notes, strength: Tensor, generator: Generator) -> Notes:
    """Drop, split and move notes, each with probability ``strength`` ``[melodies]``, and crop."""

    def chance(like: Tensor) -> Tensor:
        return _uniform(like, generator)

    rate, place = notes.per_note(strength), notes.rows.position / notes.per_note(notes.counts)
    # Some melodies lose a share of their notes, mostly at the end and sometimes at the head.
    cropped = (chance(strength) < 2 * strength) * 0.4 * chance(strength)
    head = cropped * (chance(strength) < 0.3)
    kept = (place >= notes.per_note(head)) & (place < notes.per_note(1 - cropped + head))
    # Singers drop passing notes and upbeats, not long notes. A first note has none before it.
    is_short = notes.ioi <= torch.where(notes.is_first, notes.ioi.roll(-1), notes.ioi.roll(1))
    kept &= ~(is_short & (chance(rate) < 1.5 * rate))
    kept |= notes.is_first & notes.per_note(notes.rows.sum(kept.long()) == 0)

    # A kept note stays whole or is split in halves. ``source`` is each new note's old one.
    copies = kept * (1 + (chance(rate) < rate))
    source = torch.repeat_interleave(copies)
    second = Ragged(source, copies).position
    sounding = notes.duration.minimum(notes.ioi)
    duration = take(sounding, source) / take(copies, source)
    onset = take(notes.onset, source) + second * duration
    counts = sum_by(notes.rows.row, copies, len(strength))

    # Some notes move a step, and the second half of a split note does so more often.
    pitch = take(notes.pitch, source)
    moved = where(chance(source) < take(rate, source) + 0.5 * second)
    pitch[moved] = _step_in_scale(notes, source[moved], upwards=chance(moved) < 0.5)
    varied = Notes(onset, duration, pitch, counts)
    # A note that lost its successor holds on, so that no rest appears.
    held = take(~kept.roll(-1), source) & ~varied.is_last
    return Notes(onset, torch.where(held, varied.ioi, duration), pitch, counts)


def _step_in_scale(notes: Notes, chosen: Tensor, upwards: Tensor) -> Tensor:
    """Move the chosen notes by a semitone if the melody uses that pitch, and else by a tone."""
    key = notes.rows.row * 12 + notes.pitch.long() % 12
    used = torch.bincount(key, minlength=12 * len(notes.counts)) > 0
    direction = 2 * upwards.long() - 1
    semitone = notes.rows.row[chosen] * 12 + (notes.pitch[chosen].long() + direction) % 12
    return notes.pitch[chosen] + direction * (2 - used[semitone].long())


# Variants that stand in for relatives. These are made on the CPU.


def make_variants(notes: Notes, strength: Tensor, generator: Generator) -> Notes:
    """Make a variant of each melody, which strays further the higher ``strength`` ``[melodies]``.

    A melody of strength 0 keeps its notes. The factors below were chosen on the dev split.
    """

    def happens(chance: Tensor) -> Tensor:
        return _uniform(chance, generator) < chance

    notes = _repeat_or_skip_passage(notes, happens(2 * strength), generator)
    notes = _replace_passage(notes, happens(5 * strength), generator)
    notes = _stretch_notes(notes, happens(notes.per_note(strength / 2)), generator)
    is_legato = notes.per_note(happens(3 * strength))
    notes = replace(notes, duration=torch.where(is_legato, notes.ioi, notes.duration))
    return vary(notes, strength, generator)


def _repeat_or_skip_passage(notes: Notes, chosen: Tensor, generator: Generator) -> Notes:
    """Play a passage twice, or leave it out, in each melody that ``chosen`` marks."""
    length = _passage_length(notes, chosen, generator, shortest=0.1)
    # The draw overshoots on both sides, so that many passages open or close their melody.
    place = (2.5 * _uniform(length, generator) - 0.75).clamp(0, 1)
    start = (place * (notes.counts - length)).long()
    is_repeated = _uniform(length, generator) < 0.5
    added = torch.where(is_repeated, length, -length)

    # From the seam on, the new melody reads the old one ``added`` notes earlier.
    seam, counts = start + length * is_repeated, notes.counts + added
    melody = torch.repeat_interleave(counts)
    position = Ragged(melody, counts).position
    old_position = position - take(added, melody) * (position >= take(seam, melody))
    source = take(notes.rows.starts, melody) + old_position
    return _end_to_end(notes.ioi[source], notes.duration[source], notes.pitch[source], counts)


def _replace_passage(notes: Notes, chosen: Tensor, generator: Generator) -> Notes:
    """Give a passage the pitches of another place in its melody, which keeps it in the key."""
    length = _passage_length(notes, chosen, generator, shortest=0)
    start = (_uniform(length, generator) * (notes.counts - length + 1)).long()
    shift = (_uniform(length, generator) * notes.counts).long()
    position = notes.rows.position
    is_inside = (position >= notes.per_note(start)) & (position < notes.per_note(start + length))
    elsewhere = (position + notes.per_note(shift)) % notes.per_note(notes.counts)
    borrowed = take(notes.pitch, notes.per_note(notes.rows.starts) + elsewhere)
    return replace(notes, pitch=torch.where(is_inside, borrowed, notes.pitch))


def _stretch_notes(notes: Notes, chosen: Tensor, generator: Generator) -> Notes:
    """Lengthen or shorten the notes that ``chosen`` marks, which moves all that follows them."""
    drawn = torch.randint(len(_STRETCHES), chosen.shape, generator=generator, device="cpu")
    factor = torch.where(chosen, notes.onset.new_tensor(_STRETCHES)[drawn], 1)
    return _end_to_end(factor * notes.ioi, factor * notes.duration, notes.pitch, notes.counts)


def _passage_length(notes: Notes, chosen: Tensor, generator: Generator, shortest: float) -> Tensor:
    """Draw a number of notes ``[melodies]``, from a share of ``shortest`` up. It is 0 unchosen."""
    share = shortest + (_LONGEST_PASSAGE - shortest) * _uniform(chosen, generator)
    return (share * notes.counts).long() * chosen


def _end_to_end(ioi: Tensor, duration: Tensor, pitch: Tensor, counts: Tensor) -> Notes:
    """Make melodies that start at 0, from each note's inter-onset interval."""
    onset = (Ragged(ioi, counts).cumsum() - ioi).clamp(min=0)  # the sum may round to just below 0
    return Notes(onset, duration, pitch, counts)


def _uniform(like: Tensor, generator: Generator) -> Tensor:
    """Draw a number from 0 to 1 for each row of ``like``, the same on every device."""
    return torch.rand(len(like), generator=generator, device="cpu").to(like.device)
