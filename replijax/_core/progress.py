"""The progress bar of the drivers, and their word on why nothing moves."""

import sys

from tqdm import tqdm

QUIET_SECONDS = 1.0


def progress_bar(total: int, unit: str, show: bool | None, done: int = 0) -> tqdm:
    """A bar on standard error. With `show=None` it appears only once the work proves long."""
    return tqdm(
        total=total,
        initial=done,
        unit=unit,
        unit_scale=total >= 1000,
        disable=show is False,
        delay=0 if show else QUIET_SECONDS,
        leave=False,
    )


def notify(message: str) -> None:
    """Write a line on standard error, clear of any bar."""
    tqdm.write(f"replijax: {message}", file=sys.stderr)
