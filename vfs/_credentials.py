"""Chooses the credentials that an attached container is used with. None is ever stored."""

import functools
from collections.abc import Callable

from bcv._container import Container
from bcv._errors import AuthError
from bcv._remote import Remote
from bcv._requests import RequestLog
from bcv._session import Auth, Session
from bcv.vfs._state import Attachment

DEFAULT_TIMEOUT = 5.0


def remote_of(box: Container, fallback: Auth, log: RequestLog) -> Remote:
    """The container's own credentials win over the VFS's, and its open connections are reused."""
    session = box._remote.session
    if session.auth is None and fallback is not None:
        session = Session(session.location, fallback, timeout=session.timeout, connections=2 * box._requests)
    return Remote(session, log)


def restored_remote(
    attachment: Attachment, auth: Auth, log: RequestLog, *, requests: int, timeout: float = DEFAULT_TIMEOUT
) -> Callable[[], Remote]:
    """For a container attached in an earlier run. Its module is loaded only when it is first needed."""

    def missing(*_: str) -> str:
        raise AuthError(
            f"{attachment.location} needs its credentials again: give the VFS an auth callback, "
            "or attach the container with if_not_attached=True"
        )

    # Falling back on the SDK's own lookup would use somebody else's identity.
    chosen = missing if auth is None and attachment.had_secret else auth
    return functools.cache(
        lambda: Remote(Session(attachment.location, chosen, timeout=timeout, connections=2 * requests), log)
    )
