"""Progress bars."""

from typing import Any


def progress_bar(total: int, label: str, unit: str, show: bool | None, initial: int = 0) -> Any:
    """A tqdm bar on stderr. If `show` is None, it appears only once the work has taken a while."""
    from tqdm import tqdm

    delay = 3 if show is None else 0
    return tqdm(
        total=total, initial=initial, desc=label, unit=unit, delay=delay, disable=show is False
    )
