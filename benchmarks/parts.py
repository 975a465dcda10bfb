"""The powers by which the melody is picked among unnamed parts, and how often they are right.

They are fitted on pop arrangements, Bach's chorales and songs with piano together, so that what
suits one kind of music does not spoil another. Each figure is by ten-fold cross-validation.
"""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from music21 import corpus
from scipy.optimize import minimize
from scipy.special import logsumexp

from benchmarks.common import print_table
from wavefolk_torch.datasets.meertens import data_dir
from wavefolk_torch.io.formats import HEAD_BYTES, format_of
from wavefolk_torch.io.score import Note
from wavefolk_torch.io.voices.lines import line_of
from wavefolk_torch.io.voices.parts import POWERS, Choice, log_shares

Piece = tuple[np.ndarray, np.ndarray]  # the parts' log shares, and whether each is the melody


def note_f1(line: list[Note], expected: list[list[float]]) -> float:
    found, (onset, pitch) = np.array(line, float), np.array(expected).T
    same = (abs(found[:, :1] - onset) < 0.01) & (found[:, 2:3] == pitch)
    return 2 * same.any(1).sum() / (len(found) + len(onset))


def piece(path: Path, expected: list[list[float]] | None = None) -> Piece:
    """Without expected notes, the melody is the first part."""
    data = path.read_bytes()
    tunebook = format_of(path.name, data[:HEAD_BYTES]).read(data, path.stem, Choice())
    score = tunebook.entries[0].read()
    parts = [part for part in score.parts if part.note_count and not part.is_drums]
    lines = list(map(line_of, parts))
    right = [note_f1(x, expected) >= 0.9 if expected else i == 0 for i, x in enumerate(lines)]
    return log_shares(parts, lines), np.array(right)


def answered(folder: Path) -> Iterator[Piece]:
    for name, expected in json.loads((folder / "expected.json").read_bytes()).items():
        yield piece(folder / name, expected)


def divided(chorale: Piece) -> Piece:
    """As if the sopranos sang in two parts throughout."""
    shares = chorale[0].copy()
    shares[0, list(POWERS).index("alone")] = np.log(0.55)
    return shares, chorale[1]


def fit(pieces: list[Piece]) -> np.ndarray:
    known = [(shares, right) for shares, right in pieces if right.any()]
    shares = np.zeros((len(known), max(len(right) for _, right in known), len(POWERS)))
    is_part, is_melody = np.zeros((2, *shares.shape[:2]))
    for i, (own, right) in enumerate(known):
        shares[i, : len(own)], is_part[i, : len(own)], is_melody[i, : len(own)] = own, 1, right

    def loss(powers: np.ndarray) -> float:
        merits = shares @ powers
        surprise = logsumexp(merits, 1, is_part) - logsumexp(merits, 1, is_melody)
        return surprise.sum() + powers @ powers / 20

    return minimize(loss, np.zeros(len(POWERS)), method="L-BFGS-B").x


if __name__ == "__main__":
    bach = map(piece, corpus.getComposer("bach", fileExtensions=("mxl",))[::2])
    chorales = [(shares, right) for shares, right in bach if len(right) == 4]
    kinds = {
        "arrangements": list(answered(data_dir() / "arrangements")),
        "chorales": chorales[::2],
        "chorales with divided sopranos": list(map(divided, chorales[1::2])),
        "lieder": list(answered(data_dir() / "scores" / "lieder")),
    }
    pieces = [one for kind in kinds.values() for one in kind]
    folds = [fit([p for i, p in enumerate(pieces) if i % 10 != fold]) for fold in range(10)]
    merits = [shares @ folds[i % 10] for i, (shares, _) in enumerate(pieces)]
    is_right = np.array([right[m.argmax()] for m, (_, right) in zip(merits, pieces, strict=True)])
    lead = np.array([np.diff(np.sort(m))[-1] for m in merits])
    kind_of_piece = np.repeat(list(kinds), [len(kind) for kind in kinds.values()])
    print_table(
        [
            {
                "music": kind,
                "files": int((own := kind_of_piece == kind).sum()),
                "right": f"{is_right[own].mean():.1%}",
                "right, with a rival": int((own & is_right & (lead < 2)).sum()),
                "wrong, with a rival": int((own & ~is_right & (lead < 2)).sum()),
                "wrong, without": int((own & ~is_right & (lead >= 2)).sum()),
            }
            for kind in kinds
        ]
    )
    print(dict(zip(POWERS, fit(pieces).round(1).tolist(), strict=True)))
