"""Progress bars, which only a terminal gets: logs and pipes stay clean."""

from typing import Any

from tqdm import tqdm


def progress_bar(total: int | None, unit: str, wanted: bool = True, **options: Any) -> Any:
    # To tqdm, disable=None means "unless standard error is a terminal".
    return tqdm(total=total, unit=unit, leave=False, disable=None if wanted else True, **options)
