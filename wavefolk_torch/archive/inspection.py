"""``inspect_melody``: run the front end and a model on one melody, and draw the outcome."""

import numpy as np
import torch
from matplotlib.figure import Figure

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.archive.search import rank_by_notes, rank_by_sound
from wavefolk_torch.audio.pitch import FRAME
from wavefolk_torch.audio.recording import QUARTER, Recording
from wavefolk_torch.errors import SettingError
from wavefolk_torch.matching.alignment.fixed import AlignmentModel
from wavefolk_torch.melody import Melody
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.haar import haar_support
from wavefolk_torch.ops.ragged import where
from wavefolk_torch.paper.models import PaperModel, SegmentModel
from wavefolk_torch.paper.segmenter import Cut, Sampling, Segmenter
from wavefolk_torch.report.inspection import MelodyView, TrackView, inspection_figure, track_figure


def inspect_melody(
    melody: Melody | Recording,
    classifier: Archive | None = None,
    *,
    against: Melody | None = None,
    scale: int | None = None,
    threshold: float | None = None,
    from_start: bool = False,
) -> Figure:
    """A figure of the pitch signal, the coefficients at all scales, and both kinds of boundary.

    For a recording, it is of the pitch track, over the notes that were heard and over its match.

    Args:
        melody: The melody to draw.
        classifier: Also draw what the melody shares with its nearest in this ``Classifier`` or
            ``Archive``.
        against: Compare with this melody instead. Without a classifier, the two are aligned.
        scale: For the ws boundaries. By default the classifier's, or 1.
        threshold: For the LBDM boundaries. By default the classifier's, or 0.4.
        from_start: As for ``Archive.search``.
    """
    if isinstance(melody, Recording):
        searched = classifier if against is None else Archive([against], device=CPU)
        return _recording_figure(melody, searched, from_start)
    model = classifier.model if classifier else AlignmentModel()
    shared = match = None
    if classifier and against is None:
        (against,), _, trace = next(rank_by_notes(classifier, [melody], 1, from_start))
        (shared,) = trace()
    if against is not None:
        if not hasattr(model, "correspond"):
            raise SettingError(f"model {type(model).__name__} has no correspond method to draw")
        match = against, shared or model.correspond(melody, against)
    settings = model if isinstance(model, SegmentModel) else PaperModel()
    scale = getattr(settings, "scale", 1) if scale is None else scale
    threshold = settings.threshold if threshold is None else threshold
    return inspection_figure(_view(melody, settings, scale, threshold), match)


def _recording_figure(recording: Recording, searched: Archive | None, from_start: bool) -> Figure:
    """Draw a recording. Its seconds count from where listening began."""
    pitch = recording.frames.pitch.astype(np.float64)
    seconds = np.arange(len(pitch), dtype=np.float64) * FRAME
    view = TrackView(recording.transcription, seconds, np.where(pitch > 0, pitch, np.nan), QUARTER)
    if searched is None:
        return track_figure(view, None)
    (found,), _, trace = rank_by_sound(searched, recording, 1, from_start)
    (shared,) = trace()
    return track_figure(view, (found, shared) if shared else None)


def _view(melody: Melody, settings: SegmentModel, scale: int, threshold: float) -> MelodyView:
    rate = settings.rate
    scales = sorted({scale, *range(rate % 2, 8)})  # at an odd rate, scale 0 has no two halves
    segmenter = Segmenter(
        [melody], Sampling(tuple(scales), rate, settings.padding, settings.song_scale), CPU
    )
    signal = segmenter.signals.values
    edges = torch.arange(len(signal) + 1, device=CPU)
    times = segmenter.times(torch.zeros_like(edges), edges)
    ws, lbdm = (
        times[where(segmenter.boundaries(Cut.of("wr", kind, scale, threshold)))]
        for kind in ("ws", "lbdm")
    )
    rows = [segmenter.coefficients(j).values / haar_support(j, rate) ** 0.5 for j in scales]
    return MelodyView(
        melody=melody,
        times=times.numpy(),
        signal=signal.numpy(),
        scales=scales,
        coefficients=torch.stack(rows).numpy(),
        scale=scale,
        ws=ws.numpy(),
        threshold=threshold,
        lbdm=lbdm.numpy(),
        strength=segmenter.strength.numpy(),
    )
