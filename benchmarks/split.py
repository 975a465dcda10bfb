"""Split MTC-FS-INST by family into the train, dev and unlabelled files that the benchmarks read.

Families related to MTC-ANN are left out. The figures in the docs are from another draw.
"""

import argparse
import gzip
import zlib
from collections import defaultdict

from benchmarks.common import split_paths
from wavefolk_torch import load_meertens
from wavefolk_torch.io.files import write_atomically
from wavefolk_torch.io.formats.mtcfeatures import parse_record


def part_of(line: bytes) -> str | None:
    melody, is_related_to_ann = parse_record(line.decode())
    if not melody.family:
        return "unlabelled"
    if is_related_to_ann:
        return None
    return "dev" if zlib.crc32(melody.family.encode()) % 5 == 0 else "train"


def main() -> None:
    if present := [path for path in split_paths("train", "dev", "unlabelled") if path.exists()]:
        raise SystemExit(f"{present[0]} exists already")
    lines = defaultdict(list)
    with gzip.open(load_meertens("mtc_fs_inst")[0].source) as source:
        for line in filter(bytes.strip, source):
            if part := part_of(line):
                lines[part].append(line.strip())
    for (part, content), path in zip(lines.items(), split_paths(*lines), strict=True):
        with write_atomically(path) as file:
            file.write(gzip.compress(b"\n".join(content)))
        print(f"{part}: {len(content):,} melodies in {path}")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
