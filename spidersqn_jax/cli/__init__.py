"""The `spidersqn` command. Each subcommand is a module with `add_parser(commands)`."""

import os
from collections.abc import Sequence

from spidersqn_jax import __version__
from spidersqn_jax.cli import cache, compare, errors, fit, predict, reproduce


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv` (by default the process's own) and return its exit status."""
    parser = errors.Parser(
        prog="spidersqn", description="Train linear models with stochastic quasi-Newton methods."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for command in (fit, predict, compare, reproduce):
        command.add_parser(commands)
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if argv is None:
        errors.exit_on_interrupt()
        cache.keep_compiled_programs()
    status = errors.run_reporting(lambda: args.run(args))
    if status == errors.INTERRUPTED and argv is None:
        # A compiled program cannot be cancelled, and a normal exit would wait for it to finish.
        os._exit(status)
    return status
