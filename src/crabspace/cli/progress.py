"""Progress on standard error: bars in a terminal, and an occasional line in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich import progress as bars
from rich.console import Console

from crabspace.progress import Progress

_SECONDS_BETWEEN_LINES = 15


@contextmanager
def show_progress() -> Iterator[Progress]:
    """A progress callback that draws until the block ends."""
    console = Console(stderr=True)
    if not console.is_interactive:
        yield _Lines()
        return
    display = bars.Progress(
        bars.SpinnerColumn(finished_text="✓"),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
        bars.TextColumn("left"),
        console=console,
        redirect_stdout=False,
        refresh_per_second=4,
        # One step can take minutes, and rich forgets steps older than this.
        speed_estimate_period=3600,
    )
    tasks: dict[str, bars.TaskID] = {}

    def draw(task: str, done: int, total: int) -> None:
        if task not in tasks:
            tasks[task] = display.add_task(task, completed=done, total=total)
        display.update(tasks[task], completed=done, total=total)
        if done >= total:
            del tasks[task]

    with display:
        yield draw


class _Lines:
    """Prints a task's start and end, and in between a line every so often."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._starts: dict[str, tuple[float, int]] = {}
        self._last_line = 0.0

    def __call__(self, task: str, done: int, total: int) -> None:
        now = self._clock()
        new = task not in self._starts
        # A resumed task starts with steps done, which say nothing about its speed.
        started, done_at_start = self._starts.setdefault(task, (now, done))
        if done >= total:
            del self._starts[task]
            note = "" if new else f", took {_duration(now - started)}"
        elif new:
            note = ""
        elif done > done_at_start and now - self._last_line >= _SECONDS_BETWEEN_LINES:
            note = f", about {_duration((now - started) * (total - done) / (done - done_at_start))} left"
        else:
            return
        self._last_line = now
        print(f"{task}: {done}/{total}{note}", file=sys.stderr, flush=True)


def _duration(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
