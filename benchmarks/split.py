"""Split MTC-FS-INST by family into the train, dev and unlabelled files that the benchmarks read.

Melodies related to MTC-ANN are left out. The published figures come from another draw of families.
"""

import argparse
import gzip
import json
import zlib
from collections import defaultdict

from benchmarks.common import split_paths
from wavefolk_torch import Melody, load_meertens
from wavefolk_torch.io.files import write_atomically


def part_of(melody: Melody) -> str:
    if not melody.family:
        return "unlabelled"
    return "dev" if zlib.crc32(melody.family.encode()) % 5 == 0 else "train"


def main() -> None:
    if present := [path for path in split_paths("train", "dev", "unlabelled") if path.exists()]:
        raise SystemExit(f"{present[0]} exists already")
    corpus = load_meertens("mtc_fs_inst")
    parts, lines = {melody.id: part_of(melody) for melody in corpus}, defaultdict(list)
    with gzip.open(corpus[0].source) as source:
        for line in filter(bytes.strip, source):
            if part := parts.get(json.loads(line)["id"]):
                lines[part].append(line.strip())
    for (part, content), path in zip(lines.items(), split_paths(*lines), strict=True):
        with write_atomically(path) as file:
            file.write(gzip.compress(b"\n".join(content)))
        print(f"{part}: {len(content):,} melodies in {path}")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
