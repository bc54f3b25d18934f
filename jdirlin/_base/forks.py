"""Refuses work in a process that was forked after JAX started, where it would wait for ever."""

import os

_starter: int | None = None  # The process in which we first gave work to JAX


def note_start() -> None:
    global _starter
    if _starter is None:
        _starter = os.getpid()


def require_no_fork() -> None:
    note_start()
    if _starter != os.getpid():
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX's threads do not survive a "
            'fork; start the workers with multiprocessing.get_context("spawn"), or use threads'
        )
