"""The one progress bar that every command shows."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeRemainingColumn,
)

SECONDS_BEFORE_BAR = 0.5
SECONDS_BETWEEN_LOG_LINES = 30.0


class Bar:
    """A bar on a terminal, and an occasional line in a log. Quick jobs show neither."""

    def __init__(self, description: str, total: float | None, completed: int) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            TextColumn("{task.fields[note]}", markup=False),
            console=self._console,
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._progress.add_task(description, total=total, completed=completed, note="")
        self._last_line = time.monotonic()

    def advance(self, amount: float = 1, note: str | None = None) -> None:
        """Count `amount` more as done. A `note` stays beside the bar until the next one."""
        self._progress.advance(self._task, amount)
        if note is not None:
            self._progress.update(self._task, note=note)
        waited = time.monotonic() - self._last_line
        if waited >= SECONDS_BEFORE_BAR:
            self.show()
        if waited >= SECONDS_BETWEEN_LOG_LINES and not self._console.is_interactive:
            self._log()

    def show(self) -> None:
        """Show the bar now, for a job whose first step may be long."""
        if self._console.is_interactive:
            self._progress.start()

    def resize(self, total: float) -> None:
        """Set the total, once it is known."""
        self._progress.update(self._task, total=total)

    def say(self, line: str) -> None:
        """Print a line of plain text to stderr, above the bar."""
        self._console.print(line, soft_wrap=True)

    def _log(self) -> None:
        task = self._progress.tasks[0]
        done = f"{task.percentage:.0f}%" if task.total else f"{task.completed:.0f}"
        self.say(f"{task.description}: {done} {task.fields['note']}".rstrip())
        self._last_line = time.monotonic()

    def close(self) -> None:
        if self._progress.live.is_started:
            self._progress.stop()


@contextmanager
def progress(description: str, total: float | None, completed: int = 0) -> Iterator[Bar]:
    """Show progress on stderr while the block runs. A `total` of None is unknown."""
    bar = Bar(description, total, completed)
    try:
        yield bar
    finally:
        bar.close()
