"""A synthetic corpus that needs no download: seeded variants of traditional tunes."""

import re
import unicodedata
from itertools import accumulate
from random import Random

from wavefolk_torch.errors import check_integer
from wavefolk_torch.io.formats.kern import read_kern
from wavefolk_torch.io.voices.lines import line_of
from wavefolk_torch.melody import Corpus, Melody

DEMO_NAME = "demo (synthetic; use data=mtc_ann for real songs)"

_CHANGE_RATE = 0.16  # the chance that a note is changed, once for a pair and once for a variant

# Traditional tunes, as phrases of **kern notes: ``4c`` is a quarter note on middle C.
_TUNES = {
    "Alle meine Entchen": "8c 8d 8e 8f 4g 4g | 8a 8a 8a 8a 2g | 8a 8a 8a 8a 2g"
    " | 8f 8f 8f 8f 4e 4e | 8g 8g 8g 8g 2c",
    "Amazing Grace": "4d 2g 8b 8g 2b 4a 2g 4e 2d | 4d 2g 8b 8g 2b 4a 2.dd"
    " | 4b 4.dd 8b 8dd 8b 2g 4d 4.e 8g 8g 8e 2d | 4d 2g 8b 8g 2b 4a 2.g",
    "Au clair de la lune": "8g 8g 8g 8a 4b 4a 8g 8b 8a 8a 2g | 8g 8g 8g 8a 4b 4a 8g 8b 8a 8a 2g"
    " | 8a 8a 8a 8a 4e 4e 8a 8g 8f# 8e 2d | 8g 8g 8g 8a 4b 4a 8g 8b 8a 8a 2g",
    "Auld Lang Syne": "4d 4.g 8g 4g 4b 4.a 8g 4a | 4b 4.g 8g 4b 4dd 2.ee"
    " | 4ee 4.dd 8b 4b 4g 4.a 8g 4a | 4b 4.g 8e 4e 4d 2.g",
    "Drunken Sailor": "4a 8a 8a 4a 8a 8a 4a 4d 4f 4a | 4g 8g 8g 4g 8g 8g 4g 4c 4e 4g"
    " | 4a 8a 8a 4a 8a 8a 4a 4b 4cc 4dd | 4cc 4a 4g 4e 2d 2d",
    "Frère Jacques": "4c 4d 4e 4c 4c 4d 4e 4c | 4e 4f 2g 4e 4f 2g"
    " | 8g 8a 8g 8f 4e 4c 8g 8a 8g 8f 4e 4c | 4c 4G 2c 4c 4G 2c",
    "Greensleeves": "8a 4cc 8dd 8.ee 16ff 8ee 4dd 8b 8.g 16a | 8b 4cc 8a 8.a 16g# 8a 4b 8g# 4e"
    " | 8a 4cc 8dd 8.ee 16ff 8ee 4dd 8b 8.g 16a | 8b 8.cc 16b 8a 8.g# 16f# 8g# 4.a 4a",
    "Hänschen klein": "8g 8e 4e 8f 8d 4d 8c 8d 8e 8f 8g 8g 4g | 8g 8e 4e 8f 8d 4d 8c 8e 8g 8g 2c"
    " | 8d 8d 8d 8d 8d 8e 4f 8e 8e 8e 8e 8e 8f 4g | 8g 8e 4e 8f 8d 4d 8c 8e 8g 8g 2c",
    "London Bridge": "4.g 8a 4g 4f 4e 4f 2g | 4d 4e 2f 4e 4f 2g | 4.g 8a 4g 4f 4e 4f 2g"
    " | 2d 2g 4e 2.c",
    "Old MacDonald": "4g 4g 4g 4d 4e 4e 2d | 4b 4b 4a 4a 2.g | 4d 4g 4g 4g 4d 4e 4e 2d"
    " | 4b 4b 4a 4a 1g",
    "Pop Goes the Weasel": "4c 8c 4d 8d 8e 8g 8e 4c | 8G 4c 8c 4d 8d 4.e 4c"
    " | 8G 4c 8c 4d 8d 8e 8g 8e 4.c | 4.a 4d 8f 4.e 4.c",
    "Scarborough Fair": "2d 4d 2a 4a 4.e 8f 4e 2.d | 4a 4cc 2dd 4cc 4a 4b 4g 2.a"
    " | 4dd 2dd 4dd 2cc 4a 4a 4g 4f 4e 2c | 2d 4a 2g 4f 4e 4d 4c 2.d",
    "Sur le pont d'Avignon": "8g 8g 4g 8a 8a 4a | 8b 8cc 8dd 8g 8f# 8g 8a 8d"
    " | 8g 8g 4g 8a 8a 4a | 8b 8cc 8dd 8g 8a 8f# 4g",
    "Twinkle, Twinkle": "4c 4c 4g 4g 4a 4a 2g | 4f 4f 4e 4e 4d 4d 2c | 4g 4g 4f 4f 4e 4e 2d"
    " | 4g 4g 4f 4f 4e 4e 2d | 4c 4c 4g 4g 4a 4a 2g | 4f 4f 4e 4e 4d 4d 2c",
    "Yankee Doodle": "8g 8g 8a 8b 8g 8b 8a 8d | 8g 8g 8a 8b 4g 4f# | 8g 8g 8a 8b 8cc 8b 8a 8g"
    " | 8f# 8d 8e 8f# 4g 4g",
}

_Phrase = list[tuple[int, float]]  # pitch, and duration in qn


def demo_corpus(variants: int = 8, seed: int = 0) -> Corpus:
    """Make ``variants`` of each of 15 tunes, with ornaments and changed notes, key and rhythm.

    Variants come in pairs that share most of their changes, like strophes of one recording, and
    each pair is a group. The corpus shows how the tools work. Its accuracies mean nothing for real
    songs.
    """
    check_integer("variants", variants, 1, 1000)
    check_integer("seed", seed, 0, 2**32 - 1)
    melodies = []
    for family, notation in _TUNES.items():
        random, tune = Random(f"{seed} {family}"), _read(notation)
        slug = re.sub("[^a-z]+", "-", _to_ascii(family).lower())
        scale = sorted({pitch % 12 for phrase in tune for pitch, _ in phrase})
        for number in range(variants):
            if number % 2 == 0:
                version = [_vary(phrase, scale, random) for phrase in _reshape(tune, random)]
            strophe = [_vary(phrase, scale, random) for phrase in version]
            melody = _perform(f"{slug}-{number + 1}", strophe, random)
            melodies.append(melody.replace(family=family, group=f"{slug}/{number // 2 + 1}"))
    return Corpus(melodies, DEMO_NAME)


def _to_ascii(text: str) -> str:
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()


def _read(notation: str) -> list[_Phrase]:
    phrases = []
    for text in notation.split("|"):
        (part,) = read_kern("\n".join(["**kern", *text.split()]).encode()).parts
        phrases.append([(note.pitch, note.duration) for note in line_of(part)])
    return phrases


def _reshape(tune: list[_Phrase], random: Random) -> list[_Phrase]:
    """Now and then forget a phrase or repeat the last, as a singer does."""
    chance, forgotten = random.random(), int(random.random() * len(tune))
    if chance < 0.2:
        return tune[:forgotten] + tune[forgotten + 1 :]
    return [*tune, tune[-1]] if chance < 0.4 else tune


def _vary(phrase: _Phrase, scale: list[int], random: Random) -> _Phrase:
    varied: _Phrase = []
    for pitch, duration in phrase:
        change = int(4 * random.random()) if random.random() < _CHANGE_RATE else None
        neighbour = _step(pitch, scale, 1 if random.random() < 0.5 else -1)
        if change == 0:  # another pitch
            varied.append((neighbour, duration))
        elif change == 1 and duration >= 0.5:  # an ornament
            varied += [(pitch, duration / 2), (neighbour, duration / 2)]
        elif change == 2 and varied:  # the note before holds on instead
            varied[-1] = (varied[-1][0], varied[-1][1] + duration)
        elif change == 3 and varied and duration >= 0.5:  # a dotted rhythm
            varied[-1] = (varied[-1][0], varied[-1][1] + duration / 2)
            varied.append((pitch, duration / 2))
        else:
            varied.append((pitch, duration))
    return varied


def _step(pitch: int, scale: list[int], direction: int) -> int:
    """Find the next pitch of the scale, upwards for ``direction`` 1 and downwards for -1."""
    pitch += direction
    while pitch % 12 not in scale:
        pitch += direction
    return pitch


def _perform(id: str, phrases: list[_Phrase], random: Random) -> Melody:
    """Join the phrases into a melody in a random key."""
    shift = int(12 * random.random()) - 5
    stretch = 2 if random.random() < 0.1 else 1  # written in doubled note values
    durations = [stretch * duration for phrase in phrases for _, duration in phrase]
    return Melody(
        id,
        onset=[0, *accumulate(durations[:-1])],
        duration=durations,
        pitch=[pitch + shift for phrase in phrases for pitch, _ in phrase],
        phrase_end=[i == len(phrase) - 1 for phrase in phrases for i in range(len(phrase))],
    )
