"""Failures that have no caller to be raised to, and that must still be seen."""

import logging
import sys
from contextlib import suppress

_logger = logging.getLogger("bcv")


def alert(message: str) -> None:
    """Log an error, or print it if the log would drop it: `dictConfig` disables older loggers unasked."""
    _logger.error("%s", message)
    if sys.stderr and not _is_heard():
        with suppress(OSError, ValueError):
            print(f"bcv: {message}", file=sys.stderr, flush=True)


def _is_heard() -> bool:
    handlers: list[logging.Handler | None] = []
    logger: logging.Logger | None = _logger
    while logger:
        handlers += logger.handlers
        logger = logger.parent if logger.propagate else None
    return _logger.isEnabledFor(logging.ERROR) and any(
        handler and handler.level <= logging.ERROR and not isinstance(handler, logging.NullHandler)
        for handler in handlers or [logging.lastResort]
    )
