"""A command's process: its set-up, its streams, Ctrl-C, and the exit status of each way to end."""

import _thread
import contextlib
import errno
import gc
import io
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import TextIO

from jbeam.compiler import cache
from jbeam.errors import InputError, JbeamWarning, first_line, is_out_of_memory, printable

# A command ends with one of these statuses, unless Ctrl-C ends it.
_DONE = 0
_FAILED = 1
_BAD_INPUT = 2
# Python looks for garbage after this many new objects. Imports make many, and little garbage.
_OBJECTS_A_COLLECTION = 200_000
# A Ctrl-C that cannot be acted on at once is pressed again after so many seconds.
_REPEAT_AFTER = 0.02
# This holds the text of `answering`, until a Ctrl-C takes it.
_answers: list[str] = []


def run(arguments: Sequence[str] | None) -> int:
    """Run a command, and turn the way in which it ends into an exit status.

    Without `arguments` the process is the command's own, and is set up for speed. A caller in
    Python keeps its own set-up.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    quick = _quick_start() if arguments is None else contextlib.nullcontext()
    try:
        with _orderly_ctrl_c(), _plain_warnings(), quick:
            status = _dispatch(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        _discard(sys.stdout)
        return _DONE
    except Exception as error:
        if os.environ.get("JBEAM_DEBUG", "0") not in ("", "0"):
            raise
        write(f"error: {printable(_explain(error))}", sys.stderr)
        return _BAD_INPUT if isinstance(error, InputError) else _FAILED
    return status


@contextlib.contextmanager
def _quick_start() -> Iterator[None]:
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    cache.use_compilation_cache()
    yield
    gc.freeze()  # Or Python would search every object for garbage as it exits.


def _dispatch(arguments: Sequence[str] | None) -> int:
    from jbeam.cli.app import app

    try:
        app(arguments, prog_name="jbeam")
    except SystemExit as stop:
        return int(stop.code or _DONE)
    return _DONE


def _explain(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if is_out_of_memory(error):
        return "Out of memory. Shorten the run or use a smaller model."
    text = first_line(error)
    if isinstance(error, OSError):
        return "The disk is full. Free some space." if error.errno == errno.ENOSPC else text
    return f"{type(error).__name__}: {text} (set JBEAM_DEBUG=1 for the traceback)"


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """Within the block, show each warning once, as one line on standard error."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if (text := cache.mend(str(message))) not in seen:
            seen.add(text)
            write(f"warning: {printable(text)}", sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", JbeamWarning)
        warnings.filterwarnings("always", cache.JAX_COMPLAINT)
        warnings.showwarning = show
        yield


def write(text: str, stream: TextIO) -> None:
    """Print a line. A reader that has gone away, such as `head`, is no error."""
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        _discard(stream)
    except OSError:
        _discard(stream)  # Or Python would try again as it exits.
        if stream is not sys.stderr:
            raise


def _discard(stream: TextIO) -> None:
    """Send all that is still written to a stream to the null device."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextlib.contextmanager
def answering(text: str) -> Iterator[None]:
    """Within the block, the first Ctrl-C is answered at once with `text`."""
    _answers[:] = [text]
    try:
        yield
    finally:
        _answers.clear()


@contextlib.contextmanager
def _orderly_ctrl_c() -> Iterator[None]:
    """Within the block, Ctrl-C is never lost, and leaves it only as a `KeyboardInterrupt`."""
    usual_hook = sys.unraisablehook
    heard = False
    repeats: list[threading.Timer] = []

    def repeat() -> None:
        repeats[:] = [threading.Timer(_REPEAT_AFTER, _thread.interrupt_main)]
        repeats[0].start()

    def handle(_: int, frame: FrameType | None) -> None:
        nonlocal heard
        heard = True
        if _answers:
            write(_answers.pop(), sys.stderr)
        if not _is_importing(frame):
            raise KeyboardInterrupt
        repeat()  # Compiled libraries abort, or stay half made, if their import is cut short.

    def hook(event: "sys.UnraisableHookArgs") -> None:
        # Python drops an exception that lands in JAX's garbage-collection callback.
        if issubclass(event.exc_type, KeyboardInterrupt):
            repeat()
        else:
            usual_hook(event)

    # A caller's own handler stays, and only the main thread may set one.
    has_usual_handler = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    takes_over = has_usual_handler and threading.current_thread() is threading.main_thread()
    sys.unraisablehook = hook
    if takes_over:
        signal.signal(signal.SIGINT, handle)
    try:
        yield
    except Exception:
        if heard:  # A library has turned it into an error of its own.
            raise KeyboardInterrupt from None
        raise
    finally:
        for timer in repeats:
            timer.cancel()
        sys.unraisablehook = usual_hook
        if takes_over:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _is_importing(frame: FrameType | None) -> bool:
    """Tell whether the command is within an import. Its caller's own imports do not count."""
    for caller, _ in traceback.walk_stack(frame):
        if caller.f_globals.get("__name__") == "jbeam.cli":
            break
        if caller.f_code.co_filename.startswith("<frozen importlib"):
            return True
    return False
