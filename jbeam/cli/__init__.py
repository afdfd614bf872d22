"""The `jbeam` command. This module imports next to nothing, so that Ctrl-C is caught at once."""

import contextlib
import os
import signal
import sys
from collections.abc import Sequence

# This is the status that a shell gives to a command that Ctrl-C ends.
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default the process's own, and return its exit status."""
    status = _INTERRUPTED
    try:
        try:
            from jbeam.cli import process

            status = process.run(arguments)
        finally:
            if arguments is None and callable(signal.getsignal(signal.SIGINT)):
                # All that is left is to wait for threads, where Python would print a traceback.
                signal.signal(signal.SIGINT, lambda *_: os._exit(status))
    except KeyboardInterrupt:
        pass
    if status == _INTERRUPTED:
        with contextlib.suppress(OSError):
            print("Interrupted.", file=sys.stderr, flush=True)
    return status
