"""Replaces the manifest by compare-and-swap, through lost races and lost replies."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

from bcv import _codec, _keys
from bcv._errors import BusyError, ConflictError, Error, StoreError
from bcv._manifest import Manifest
from bcv._objects import Head, read_head
from bcv._remote import Remote
from bcv._retry import backoff

_logger = logging.getLogger("bcv")
_MOST_RACES = 300


def commit(
    remote: Remote, head: Head, edit: Callable[[Head], Manifest | None], landed: Callable[[Head], bool] | None = None
) -> Head:
    """Store `edit(head)`, and return the manifest that then holds the change.

    After a lost race `edit` is called again on the newer manifest, unless `landed` finds our own write there.
    It returns None when there is nothing to do.
    """
    for race in range(1, _MOST_RACES):
        manifest = edit(head)
        if manifest is None:
            return head
        data = _codec.encode(manifest)
        try:
            token = remote.labelled("write the manifest").put(_keys.MANIFEST, data, expect=head.token)
            return Head(manifest, token, data, datetime.now(UTC))
        except ConflictError:
            # Wait before reading, not after, to keep short the gap in which another writer can win again.
            time.sleep(backoff(race, first=0.005, longest=0.5))
            head = read_head(remote)
            if head.data == data or (landed and landed(head)):
                return head
        except StoreError:
            # Not only a timeout: a resent request can be refused, as when the token expires, after the first landed.
            with suppress(Error):
                head = read_head(remote)
                if head.data == data or (landed and landed(head)):
                    return head
            raise
    raise BusyError(f"other writers replaced the manifest of {remote.location} {_MOST_RACES} times in a row; try again")


@contextmanager
def optional(doing: str) -> Iterator[None]:
    """For side objects: a database is whole without them, so their failure must not fail its upload."""
    try:
        yield
    except Error as error:
        _logger.warning("could not %s: %s", doing, error)
