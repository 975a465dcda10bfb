"""The arrays that a job of ``wavefolk evaluate`` writes when it is asked to."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from wavefolk_torch.errors import SettingError
from wavefolk_torch.evaluation.protocols import as_query
from wavefolk_torch.evaluation.run import Evaluation
from wavefolk_torch.io.files import write_atomically
from wavefolk_torch.matching.trainable import TrainableModel
from wavefolk_torch.melody import Corpus
from wavefolk_torch.model import Model
from wavefolk_torch.training.registry import model_name


def export_similarity(folder: Path, result: Evaluation) -> None:
    _write(folder / "similarity.npz", similarity=result.similarity, ids=np.array(result.ids))


def has_embeddings(model: Model) -> bool:
    return callable(getattr(model, "embed", None))


def export_embeddings(folder: Path, model: Any, corpus: Corpus, device: torch.device) -> None:
    melodies = [as_query(melody) for melody in corpus]
    with torch.no_grad():
        if isinstance(model, TrainableModel):
            embeddings = model.embed(melodies, device)
        else:
            model.fit(corpus.labelled(), device)  # as it was for the evaluation
            embeddings = torch.as_tensor(model.embed(melodies), device="cpu")
    if embeddings.ndim != 2 or len(embeddings) != len(corpus):
        raise SettingError(
            f"model {model_name(model)}: embed must return [melodies, width], "
            f"and returned {list(embeddings.shape)}"
        )
    _write(
        folder / "embeddings.npz",
        embeddings=embeddings.detach().float().cpu().numpy(),
        ids=np.array([melody.id for melody in corpus]),
        families=np.array([melody.family or "" for melody in corpus]),
    )


def _write(path: Path, **arrays: Any) -> None:
    with write_atomically(path) as file:
        np.savez(file, **arrays)
