"""Split MTC-FS-INST by family into the train, dev, test and unlabelled files.

Families related to MTC-ANN are left out. The figures in the docs are from just these files.
"""

import argparse
import gzip
import hashlib
from collections import defaultdict

from benchmarks.common import split_paths
from wavefolk_torch import Melody, load_meertens
from wavefolk_torch.io.formats.mtcfeatures import parse_record
from wavefolk_torch.io.saving import write_atomically


def split_of(melody: Melody, is_related_to_ann: bool) -> str | None:
    """``train``, ``dev``, ``test`` or ``unlabelled``, or ``None`` for a relative of MTC-ANN."""
    if not melody.family:
        return "unlabelled"
    if is_related_to_ann:
        return None
    stem = melody.family.partition("_")[0]  # the branches of a family stay together
    draw = int(hashlib.sha256(stem.encode()).hexdigest(), 16) % 100
    return "train" if draw < 60 else "dev" if draw < 75 else "test"


def main() -> None:
    if present := [path for path in split_paths("train", "dev", "unlabelled") if path.exists()]:
        raise SystemExit(f"{present[0]} exists already")
    lines = defaultdict(list)
    with gzip.open(load_meertens("mtc_fs_inst")[0].source) as source:
        for line in filter(bytes.strip, source):
            if part := split_of(*parse_record(line.decode())):
                lines[part].append(line.strip())
    for (part, content), path in zip(lines.items(), split_paths(*lines), strict=True):
        with write_atomically(path) as file:
            file.write(gzip.compress(b"\n".join(content)))
        print(f"{part}: {len(content):,} melodies in {path}")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
