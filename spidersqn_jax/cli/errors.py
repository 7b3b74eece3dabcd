"""Failures as one line on standard error, and an exit status."""

import argparse
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterable
from typing import NoReturn

import jax

FAILED = 1
USAGE = 2
INTERRUPTED = 130
# Time for the usual KeyboardInterrupt, which tidies up, to end the run first.
GRACE_SECONDS = 3


class UsageError(ValueError):
    """Flags that do not go together."""


class Parser(argparse.ArgumentParser):
    """An argument parser whose errors are one line."""

    def error(self, message: str) -> NoReturn:
        report(f"{message}; see '{self.prog} --help'")
        sys.exit(USAGE)


def report(message: str, kind: str = "error") -> None:
    """Print `message` on standard error, on one line."""
    print(f"spidersqn: {kind}: {' '.join(message.splitlines())}", file=sys.stderr, flush=True)


def warn(file: object, warnings: Iterable[str]) -> None:
    """Print a reader's warnings about a file."""
    for warning in warnings:
        report(f"{file}: {warning}", "warning")


def exit_on_interrupt() -> None:
    """End the process soon after Ctrl-C, even if a compiled program keeps Python from noticing."""
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.fileno())

    def watch() -> None:
        with receiver, sender:
            while receiver.recv(1)[0] != signal.SIGINT:
                pass
            time.sleep(GRACE_SECONDS)
            report("interrupted")
            os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()


def run_reporting(command: Callable[[], int]) -> int:
    """Run `command`. Failures that a user can mend become a line; bugs keep their traceback."""
    try:
        status = command()
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        if sys.stderr.isatty():
            print(file=sys.stderr)  # leave the progress bar's line
        report("interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Python would fail again flushing at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        report(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except (ImportError, ValueError) as error:
        report(str(error))
        return USAGE if isinstance(error, UsageError) else FAILED
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        report(f"out of memory; use fewer rows or features, or try --sparse. {error}")
    return FAILED
