"""The progress bar: one display for the whole run, which shows the sweep that is under way."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..engine.sweep import Advance, Progress

_DELAY = 0.5  # seconds; a shorter run shows nothing, and never imports Rich
_FRAMES_PER_SECOND = 10
_LABEL_WIDTH = 18  # so that the bar stays in place when the label changes
_BAR_WIDTH = 40


class _Step:
    """A sweep, or other work of a known size, and how far it has come."""

    def __init__(self, label: str, total: int) -> None:
        self.label = label
        self.total = total
        self.done = 0
        self._start = time.monotonic()

    @property
    def share(self) -> float:
        """The part that is done, from 0 to 1."""
        return min(1.0, self.done / self.total) if self.total else 1.0

    def format_time_left(self) -> str:
        """Write the time that the rest will take at the speed so far, as H:MM:SS."""
        share = self.share
        if not share:
            return "-:--:--"
        elapsed = time.monotonic() - self._start
        minutes, seconds = divmod(round(elapsed * (1 - share) / share), 60)
        hours, minutes = divmod(minutes, 60)
        return f"{hours}:{minutes:02d}:{seconds:02d}"


class ProgressDisplay:
    """A context manager that gives the engine its `Progress`, and clears the bar at the end.

    Sweeps only count. Rich's own thread draws the count at a steady rate, so that many short sweeps cost no more than
    one long one.
    """

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._step = _Step("", 0)  # the latest, which stays on show until the next begins
        self._is_in_step = False
        self._times_seen: Counter[str] = Counter()
        self._live: Any = None

    def __enter__(self) -> Progress:
        return self._follow

    def __exit__(self, *failure: object) -> None:
        if self._live is not None:
            self._live.stop()

    @contextmanager
    def _follow(self, label: str, total: int) -> Iterator[Advance]:
        """Show a step. One that is a part of another leaves the bar to that."""
        if self._is_in_step:
            yield lambda count: self._show_if_due()
            return
        self._times_seen[label] += 1
        number = self._times_seen[label]
        self._step = _Step(label if number == 1 else f"{label} ({number})", total)
        self._is_in_step = True
        try:
            yield self._advance
        finally:
            self._is_in_step = False

    def _advance(self, count: int) -> None:
        self._step.done += count
        self._show_if_due()

    def _show_if_due(self) -> None:
        """Start the display, once the run has proved long. Warnings are then printed above it."""
        if self._live is not None or time.monotonic() - self._start <= _DELAY:
            return
        from rich.console import Console
        from rich.live import Live

        self._live = Live(
            get_renderable=self._draw,
            console=Console(stderr=True, soft_wrap=True),  # so that a long warning stays one line
            refresh_per_second=_FRAMES_PER_SECOND,
            transient=True,
            redirect_stdout=False,
        )
        self._live.start(refresh=True)

    def _draw(self) -> Any:
        """Make one frame: the label, the bar, the percentage and the time left."""
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        step = self._step
        line = Table.grid(padding=(0, 1))
        line.add_row(
            Text(step.label.ljust(_LABEL_WIDTH), no_wrap=True),
            ProgressBar(total=1, completed=step.share, width=_BAR_WIDTH),
            Text(f"{step.share:4.0%}", style="progress.percentage"),
            Text(step.format_time_left(), style="progress.remaining"),
        )
        return line
