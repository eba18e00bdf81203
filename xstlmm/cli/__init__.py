"""The command line. A user's mistake gives one message and a non-zero exit, never a traceback."""

import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

from xstlmm.cli.arguments import parser
from xstlmm.cli.messages import in_flags
from xstlmm.errors import StlmmError


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"xstlmm: warning: {in_flags(str(message))}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Returns the exit status: 0, 1 for an error, or 130 if interrupted."""
    given = parser().parse_args(arguments)
    from xstlmm.cli import commands

    # Being terminated unwinds as Ctrl-C does, so that no draft of a file is left behind.
    previous = (
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        if threading.current_thread() is threading.main_thread()
        else None
    )
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            getattr(commands, given.command)(given)
    except (StlmmError, OSError, ImportError, MemoryError) as error:
        print(f"xstlmm: error: {in_flags(str(error)) or 'the memory ran out'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("xstlmm: interrupted; no file was changed.", file=sys.stderr)
        return 130
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)
    return 0
