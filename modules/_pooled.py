"""Sets up the `requests` session under the Azure and Google SDKs."""

from typing import Any

import requests
from requests.adapters import HTTPAdapter

from bcv._store import StoreConfig
from bcv.modules._network import hide_secrets_in_logs

_SEND_BYTES = 128 << 10

hide_secrets_in_logs("urllib3.connectionpool", "urllib3.connection")


class _Adapter(HTTPAdapter):
    def send(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        if isinstance(request.body, bytes):
            # The timeout covers each send, and bytes go in a single one, so a slow upload would pass for a stall.
            data, request = request.body, request.copy()
            request.body = (memoryview(data)[at : at + _SEND_BYTES] for at in range(0, len(data), _SEND_BYTES))
        return super().send(request, *args, **kwargs)


def prepare_session(session: requests.Session, endpoint: str, config: StoreConfig) -> None:
    # Read once: requests would scan the environment at each request, and let ~/.netrc replace our credentials.
    settings = session.merge_environment_settings(endpoint, {}, None, None, None)
    session.proxies, session.verify, session.trust_env = dict(settings["proxies"]), settings["verify"], False
    adapter = _Adapter(pool_maxsize=config.connections)
    session.mount("http://", adapter)
    session.mount("https://", adapter)


def read_body(response: requests.Response) -> tuple[dict[str, str], bytes]:
    """The headers and the body of a streamed response. `content` would read it 10 KiB at a time, and then join."""
    with response:
        data: bytes = response.raw.read(decode_content=False)
    return {name.lower(): value for name, value in response.headers.items()}, data
