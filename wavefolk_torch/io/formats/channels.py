"""What a MIDI file's channels are: which play drums, and which together play one line."""

from dataclasses import dataclass, field
from itertools import groupby

from wavefolk_torch.io.score import Part

DRUM_CHANNEL = 10
_GM2_DRUMS, _GM2_MELODIC, _XG_DRUMS = 120, 121, (126, 127)  # banks
_GUITARS = range(24, 32)  # programs


@dataclass
class Setup:
    """What the controllers and system messages of a file say. Channels count from 1."""

    banks: dict[int, int] = field(default_factory=dict)
    programs: dict[int, int] = field(default_factory=dict)
    drum_parts: dict[int, bool] = field(default_factory=dict)  # set outright, by GS or XG
    zone: set[int] = field(default_factory=set)  # the channels of MPE
    parameters: dict[tuple[int, int], int] = field(default_factory=dict)
    is_gs: bool = False
    is_xg: bool = False

    def read(self, status: int, data: bytes) -> None:
        kind, channel = status & 0xF0, (status & 0x0F) + 1
        if kind == 0xF0:
            self._read_system(data)
        elif kind == 0xC0:
            self.programs.setdefault(channel, data[0])
        elif kind == 0xB0 and data[0] == 0:
            self.banks[channel] = data[1]
        elif kind == 0xB0 and data[0] in (100, 101):
            self.parameters[channel, data[0]] = data[1]
        elif kind == 0xB0 and data[0] == 6 and channel in (1, 16):
            chosen = self.parameters.get((channel, 101)), self.parameters.get((channel, 100))
            if chosen == (0, 6) and data[1]:
                self.zone.update(range(1, data[1] + 2) if channel == 1 else range(16 - data[1], 17))

    def _read_system(self, data: bytes) -> None:
        if data[:1] == b"\x41" and data[2:5] == b"\x42\x12\x40" and len(data) > 7:
            self.is_gs = True
            if data[5] >> 4 == 1 and data[6] == 0x15:  # GS counts its parts 10, 1 to 9, 11 to 16
                part = data[5] & 0x0F
                self.drum_parts[part + (part > 9) or DRUM_CHANNEL] = data[7] > 0
        elif data[:1] == b"\x43" and data[2:3] == b"\x4c" and len(data) > 6:
            self.is_xg = True
            if data[3] == 8 and data[5] == 7:
                self.drum_parts[data[4] + 1] = data[6] > 0

    def is_drums(self, channel: int) -> bool:
        if channel in self.drum_parts:
            return self.drum_parts[channel]
        bank = self.banks.get(channel)
        # Under GS, the highest banks hold the MT-32's pitched sounds.
        if bank == _GM2_DRUMS or (bank in _XG_DRUMS and (self.is_xg or not self.is_gs)):
            return True
        return channel == DRUM_CHANNEL and bank != _GM2_MELODIC and channel not in self.zone


def join_spread_lines(parts: list[Part], setup: Setup) -> list[Part]:
    """Join a track's channels that only take turns, as those of MPE or a guitar's strings do."""
    joined = []
    is_split = len({part.track for part in parts}) == len(parts)  # a track for each channel
    for _, group in groupby(parts, lambda part: 0 if is_split and setup.zone else part.track):
        voices: dict[object, list[Part]] = {}
        own = list(group)
        is_passed = {9, 11} <= {part.channel for part in own} and _overlap(own) < 1.5
        for part in own:
            channel = part.channel or 0
            if part.is_drums and not (is_passed and channel == DRUM_CHANNEL):
                joined.append(part)
            else:
                voices.setdefault(
                    "zone" if channel in setup.zone else setup.programs.get(channel), []
                ).append(part)
        for program, alike in voices.items():
            is_guitar = (
                program in _GUITARS and len(alike) > 2 and max(_overlap([p]) for p in alike) < 1.1
            )
            takes_turns = _overlap(alike) < (1.5 if len(alike) > 2 else 1.1)
            if len(alike) > 1 and (program == "zone" or is_guitar or takes_turns):
                notes = [note for part in alike for note in part.notes]
                alike = [Part(alike[0].track, None, alike[0].name, notes)]
            joined += alike
    return sorted(joined, key=lambda part: (part.track, part.channel or 0))


def _overlap(parts: list[Part]) -> float:
    """How many notes sound at once, on average, when any does."""
    total = sounding = end = 0.0
    for note in sorted(note for part in parts for note in part.notes):
        total += note.duration
        sounding += max(note.onset + note.duration - max(note.onset, end), 0)
        end = max(end, note.onset + note.duration)
    return total / sounding if sounding > 0 else 1
