"""One line on a terminal that says what a long run is doing."""

import sys
import threading
import time

from jdirlin._summary.lines import printable

_INTERVAL = 0.5  # Seconds
_CLEAR = "\r" + " " * 50 + "\r"


class Progress:
    """Writes to standard error if that is a terminal, and leaves nothing behind."""

    def __init__(self) -> None:
        self._stage, self._share = "Starting", ""
        self._done = threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True)
        self._start = time.monotonic()
        self._visible = sys.stderr is not None and sys.stderr.isatty()

    def __enter__(self) -> "Progress":
        if self._visible:
            self._ticker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        if self._visible:
            self._ticker.join()
            print(_CLEAR, end="", file=sys.stderr, flush=True)

    def stage(self, name: str) -> None:
        self._stage, self._share = name, ""
        self._show()

    def advance(self, share: float) -> None:
        self._share = f" {share:.0%}"

    def say(self, warning: str) -> None:
        """Print a warning at once, terminal or not."""
        print(f"{_CLEAR * self._visible}jdirlin: warning: {printable(warning)}", file=sys.stderr)

    def _show(self) -> None:
        if self._visible:
            line = f"{self._stage}{self._share} ({time.monotonic() - self._start:.0f} s)"
            print(f"\r{line:50}", end="", file=sys.stderr, flush=True)

    def _tick(self) -> None:
        while not self._done.wait(_INTERVAL):
            self._show()
