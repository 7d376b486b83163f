"""A progress bar, shown only on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(unit: str) -> Iterator[Callable[[int, float | None], None]]:
    """Gives a function to call with the count so far, and the share done if that is known."""
    if not sys.stderr.isatty():
        yield lambda count, share: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.description}"), TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting; a first run compiles for a while", total=None)
        yield lambda count, share: bar.update(
            task,
            description=f"{count:,} {unit}",
            completed=share or 0.0,
            total=None if share is None else 1.0,
        )
