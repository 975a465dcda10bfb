"""What the scripts share: their options, their corpora and their tables."""

import argparse
import os
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from wavefolk_torch import (
    AlignmentModel,
    Classifier,
    Corpus,
    Model,
    MultiscaleModel,
    PaperModel,
    PassagesModel,
    load_meertens,
    read_corpus,
)
from wavefolk_torch.datasets.meertens import data_dir
from wavefolk_torch.io.text import cell_text, columns_of
from wavefolk_torch.ops.devices import resolve_device


def parser(description: str | None, with_checkpoint: bool = False) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--device", type=resolve_device, default="cpu", help="ours (cpu)")
    if with_checkpoint:
        options.add_argument("--checkpoint", type=Path, help="of a learned model, to include it")
    return options


def models(checkpoint: Path | None) -> dict[str, Model]:
    fixed: dict[str, Model] = {
        "paper": PaperModel(),
        "multiscale": MultiscaleModel(),
        "alignment": AlignmentModel(),
        "passages": PassagesModel(),
    }
    return fixed | ({"learned": Classifier.load(checkpoint).model} if checkpoint else {})


def split_paths(*names: str) -> list[Path]:
    return [data_dir() / "mtc-fs-inst" / f"{name}.jsonl.gz" for name in names]


def split(*names: str) -> Corpus:
    """Splits of MTC-FS-INST, which ``python -m benchmarks.split`` can make."""
    return read_corpus(split_paths(*names))


def labelled_corpora() -> dict[str, Corpus]:
    """MTC-ANN and dev, and the chants and dances if ``traditions/`` holds them."""
    others = {
        name: data_dir() / "traditions" / f"{name}-dev.jsonl.gz" for name in ("chant", "dances")
    }
    present = {name: read_corpus(path) for name, path in others.items() if path.exists()}
    return {"ANN": load_meertens("mtc_ann"), "dev": split("dev"), **present}


def describe_machine(device: torch.device) -> None:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    threads = torch.get_num_threads()
    print(f"{device} ({name}), {threads} threads of {os.cpu_count()}, torch {torch.__version__}\n")


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    """As Markdown, ready for the docs."""
    names = columns_of(rows)
    body = ([row.get(name) for name in names] for row in rows)
    lines: list[Sequence[object]] = [names, ["---"] * len(names), *body]
    for cells in lines:
        print("|", " | ".join(map(cell_text, cells)), "|")
    print(flush=True)
