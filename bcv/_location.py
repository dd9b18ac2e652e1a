"""Turns what users type (a URL, a folder, or a module and a name) into one form that holds no secret."""

import hashlib
import os
import re
from dataclasses import dataclass
from urllib.parse import quote, unquote

from bcv._errors import InputError

_MAX_LENGTH = 8192
_SCHEME_MODULES = {"gs": "google", "az": "azure"}
_URL = re.compile(r"([A-Za-z][A-Za-z0-9_+.-]*)://(.*)", re.DOTALL)
_USER_AND_PASSWORD = re.compile(r"([^:/?]+://[^:/]*):(.*)@(.*)", re.DOTALL)
_PASSWORD_PARAMETER = re.compile(r"(?<=[?&])password=([^&]*)&?")
_OTHER_SECRET = re.compile(r"(?i)[?&=\s](\w*(?:password|passwd|pwd|secret|token)|scram_\w+_key)\s*=")
_CUT_PASSWORD = re.compile(r"(?:^|&)url=[^&]*://[^&/]*:[^&]*&.*@", re.DOTALL)
_RELATIVE_SQLITE = re.compile(r"(sqlite(?:\+\w+)?:///(?:file:)?+)(?!/|:memory:|\?|$)(.*)", re.DOTALL)


@dataclass(frozen=True)
class Location:
    """Where a container is. Safe to log and to write to disk."""

    storage: str
    """The module's name and its parameters, as in `azure?sas=1`."""
    user: str
    container: str

    @property
    def module(self) -> str:
        return self.storage.partition("?")[0]

    @property
    def params(self) -> dict[str, str]:
        return _parse_query(self.storage.partition("?")[2])

    @property
    def identity(self) -> str:
        """Equal for two locations that name the same container in the same way."""
        parts = (self.module, sorted(self.params.items()), self.user, self.container)
        return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]

    def __str__(self) -> str:
        if self.module in ("file", "http"):
            return self.container
        scheme = next((scheme for scheme, name in _SCHEME_MODULES.items() if name == self.module), self.module)
        return f"{scheme}://{self.container}"


def parse_location(container: str, module: str | None, user: str | None) -> tuple[Location, str | None]:
    """Return the location, and the secret that was embedded in the text, if any."""
    for text in (container, module or "", user or ""):
        _check_text(text)
    name, _, query = (module or "").partition("?")
    name = "http" if name == "https" else name
    params = _parse_query(query)
    secret = None
    if url := _URL.fullmatch(container):
        scheme = url[1].lower()
        implied = "http" if scheme in ("http", "https") else _SCHEME_MODULES.get(scheme, scheme)
        if name and name != implied:
            raise InputError(f"a {scheme}:// URL cannot be opened with the module {name!r}; leave the module out")
        name = implied
        path, _, query = url[2].partition("?")
        if name == "http":
            container, user, secret = _split_web_address(scheme, path, query, user)
        else:
            # An S3 secret key may itself hold a slash.
            if name != "file" and re.match(r"[^/]*(:.*)?@", path):
                raise InputError(f"a {scheme}:// URL takes no credentials; give them as user and auth")
            container = unquote(path.removeprefix("localhost") if name == "file" else path)
            _check_text(container)
            params |= _parse_query(query)
    name = name or "file"
    if name == "file":
        if not container:
            raise InputError("no container was named: give a URL or a folder's path")
        container = os.path.abspath(os.path.expanduser(container))
    elif name != "http":
        container = _clean_bucket_path(container)
    if "url" in params:
        database, secret = _take_password(params["url"])
        params["url"] = _with_absolute_file(database)
    if user and _URL.fullmatch(user) and "?" in user:
        user, _, secret = user.partition("?")
    query = "&".join(f"{key}={quote(value, safe=':/@+,')}" for key, value in params.items())
    return Location(f"{name}?{query}" if query else name, user or "", container), secret


def _check_text(text: str) -> None:
    if not isinstance(text, str):
        raise InputError(f"a container, module or user must be text, not {type(text).__name__}")
    if len(text) > _MAX_LENGTH:
        raise InputError(f"a container, module or user may have at most {_MAX_LENGTH} characters")
    if re.search("[\x00-\x1f\ud800-\udfff]", text):
        raise InputError("a container, module or user cannot hold control characters or invalid Unicode")


def _parse_query(query: str) -> dict[str, str]:
    # Not parse_qsl, which would turn the + of `postgresql+psycopg://` into a space.
    if _CUT_PASSWORD.search(query):
        raise InputError("the url's password seems to hold an &: write it as %26, or give the password as auth")
    params = {}
    for pair in filter(None, query.split("&")):
        key, equals, value = pair.partition("=")
        if not equals or not re.fullmatch(r"\w+", key, re.ASCII):
            raise InputError("a module's parameters must have the form name=value&name=value")
        params[key] = unquote(value)
    return params


def _split_web_address(scheme: str, path: str, query: str, user: str | None) -> tuple[str, str | None, str | None]:
    """A signed query is as good as a password, so it travels as the secret, marked by its `?`."""
    host, slash, rest = path.partition("/")
    credentials, _, host = host.rpartition("@")
    secret = f"?{query}" if query else None
    if credentials:
        if query:
            raise InputError("an http(s) URL may carry a password or a query, but not both")
        user, _, secret = (unquote(part) for part in credentials.partition(":"))
    return f"{scheme}://{host}{slash}{rest}".rstrip("/"), user, secret


def _clean_bucket_path(container: str) -> str:
    container = container.strip("/")
    if container and any(part in ("", ".", "..") for part in container.split("/")):
        raise InputError(f"the container {container!r} has an empty, '.' or '..' part")
    return container


def _take_password(url: str) -> tuple[str, str | None]:
    secret = None
    if found := _PASSWORD_PARAMETER.search(url):
        url, secret = _PASSWORD_PARAMETER.sub("", url).rstrip("?&"), unquote(found[1])
    if found := _USER_AND_PASSWORD.fullmatch(url):
        url, secret = f"{found[1]}@{found[3]}", unquote(found[2])
    # Only one secret can travel as auth. Any other would be stored and logged with the location.
    if found := _OTHER_SECRET.search(unquote(url[url.find("?") :] if "?" in url else "").replace("+", " ")):
        raise InputError(
            f"the url cannot hold {found[1]}, which would be written to disk; "
            "put it in a PostgreSQL connection service file and name that with service=NAME"
        )
    return url, secret


def _with_absolute_file(url: str) -> str:
    """A restart, or a daemon, has another working directory."""
    if not (found := _RELATIVE_SQLITE.fullmatch(url)):
        return url
    folder = os.getcwd()
    # SQLAlchemy's releases differ in how they read these.
    if re.search(r"[?#]|%[0-9A-Fa-f]{2}|[\x00-\x1f\ud800-\udfff]", folder):
        raise InputError(f"the working directory {folder!r} cannot be part of a url; name the SQLite file in full")
    return f"{found[1]}{os.path.join(folder, found[2])}"
