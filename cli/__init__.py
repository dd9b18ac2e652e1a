"""The blockcachevfsd command. Its interface is the command line: nothing here but `main` is public."""

from collections.abc import Sequence

__all__ = ["main"]


def main(args: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return the exit code."""
    try:
        # Imported here, so that Ctrl-C during start-up gives no traceback either.
        from bcv.cli._main import run

        return run(args)
    except KeyboardInterrupt:
        return 130
