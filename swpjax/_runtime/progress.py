"""Progress bars."""

import sys
from typing import Any


def progress_bar(total: int, label: str, unit: str, show: bool | None, initial: int = 0) -> Any:
    """A tqdm bar on stderr. If `show` is None, it appears only once the work has taken a while."""
    from tqdm import tqdm

    return tqdm(
        total=total,
        initial=initial,
        desc=label,
        unit=unit,
        disable=show is False,
        delay=3 if show is None else 0,
        mininterval=0.1 if sys.stderr.isatty() else 10,  # a log file keeps every redraw
    )
