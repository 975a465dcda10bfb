"""The report: one HTML page that needs no network, and its figures as files."""

import re
from base64 import b64encode
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from wavefolk_torch.io.saving import write_atomically
from wavefolk_torch.io.text import cell_text
from wavefolk_torch.report import tables
from wavefolk_torch.report.jobs import Job, Row, write_text
from wavefolk_torch.report.markup import filled_columns
from wavefolk_torch.report.mistakes import read_confusions
from wavefolk_torch.report.painters import pictures_of
from wavefolk_torch.report.variants import doubt_about

_OUR_FIGURES = re.compile(r"(jobs|learning|confused-tunes|figure[1-4]-[wv]r-(ws|lbdm))\.(png|pdf)")


def write_report(
    folder: Path, jobs: Sequence[Job], unfinished: Sequence[str] = ()
) -> dict[str, bytes]:
    """Write the page and ``figures/`` for one job or a sweep. Returns the PNGs by name."""
    best = tables.best_first(jobs)[0]
    cells = tables.paper_cells(jobs)
    corpora = list(dict.fromkeys(job.metrics["corpus"]["name"] for job in jobs))
    pictures = {one.name: one for one in sorted(pictures_of(jobs, read_confusions(best.folder)))}
    for name, picture in pictures.items():
        for kind, content in (("png", picture.png), ("pdf", picture.pdf)):
            with write_atomically(folder / "figures" / f"{name}.{kind}") as file:
                file.write(content)
    images = {name: picture.png for name, picture in pictures.items()}
    for path in (folder / "figures").iterdir():  # an earlier summary may have drawn others
        if _OUR_FIGURES.fullmatch(path.name) and path.stem not in images:
            path.unlink()

    is_comparable = all(job.metrics["is_paper_setup"] for job in jobs)
    paper_rows = tables.paper_rows(cells, is_comparable) if len(cells) > 1 else []
    environment = Environment(
        loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined
    )
    environment.filters |= {
        "text": cell_text,
        "columns": filled_columns,
        "settings": tables.settings_text,
    }
    page = environment.get_template("page.html.jinja").render(
        best=best,
        is_sweep=len(jobs) > 1,
        corpora=corpora,
        best_name=tables.job_names([best], jobs)[0],
        best_doubt=doubt_about([best]),
        notices=_notices(jobs),
        validation_caveat=tables.validation_caveat(jobs),
        unfinished=unfinished,
        summary=tables.job_rows(jobs),
        grid=tables.grid_rows(best) if best.is_grid else [],
        paper_tables=_by_metric(paper_rows),
        published_error=tables.published_error(paper_rows),
        overview=[
            picture
            for kind in ("jobs", "figure")
            for name, picture in pictures.items()
            if name.startswith(kind)
        ],
        learning=pictures.get("learning"),
        confusion=pictures["confusion"],
        tunes=pictures.get("confused-tunes"),
        images={name: b64encode(image).decode() for name, image in images.items()},
        families=tables.family_rows(best),
        mistakes=[row for row in best.predictions if row["family"] != row["predicted"]],
    )
    write_text(folder / "report.html", page)
    return images


def _notices(jobs: Sequence[Job]) -> list[str]:
    """List each notice once, after the jobs that it concerns unless it concerns them all."""
    concerned = defaultdict(list)
    for job in jobs:
        for line in dict.fromkeys(job.metrics["notices"]):
            concerned[line].append(job)
    notices = []
    for line, some in concerned.items():
        folders = ",".join(job.folder.name for job in some)
        models = ", ".join(dict.fromkeys(job.metrics["model"] for job in some))
        notices.append(line if len(some) == len(jobs) else f"Job {folders} ({models}): {line}")
    return notices


def _by_metric(rows: Sequence[Row]) -> list[Row]:
    """Lay the rows out as the paper does: a table by metric, a line by method, a column by k."""
    laid_out = []
    for number, metric in enumerate(("euclidean", "cityblock"), 1):
        lines: dict[tuple[str, str], dict[int, Row]] = defaultdict(dict)
        for row in rows:
            if row["metric"] == metric:
                method = f"{row['representation']}-{row['segmentation']}"
                lines[method, row["which"]][int(row["k"])] = row
        if lines:
            ks = sorted({k for line in lines.values() for k in line})
            laid_out.append({"number": number, "metric": metric, "ks": ks, "lines": lines})
    return laid_out
