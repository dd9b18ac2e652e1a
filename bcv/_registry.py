"""Finds a storage module by its name."""

import importlib
import re
from typing import cast

from bcv._errors import InputError
from bcv._store import Store

# Also entry points. Naming them here spares each process a scan of every installed package.
_BUILT_IN = {
    "file": "FileStore",
    "s3": "S3Store",
    "azure": "AzureStore",
    "google": "GoogleStore",
    "sql": "SQLStore",
    "http": "HTTPStore",
}
_found: dict[str, type[Store]] = {}


def register_module(name: str, store: type[Store]) -> None:
    """Make `store` available in this process as `module=name` and as `name://` URLs."""
    if not re.fullmatch(r"[a-z][a-z0-9_+.-]*", name):
        raise InputError(f"{name!r} cannot name a module: use lower-case letters, digits and _+.-")
    if not (isinstance(store, type) and issubclass(store, Store)):
        raise InputError(f"the module {name!r} must be a subclass of bcv.Store")
    _found[name] = store


def find_module(name: str) -> type[Store]:
    if name not in _found:
        register_module(name, _load(name))
    return _found[name]


def _load(name: str) -> type[Store]:
    if name in _BUILT_IN:
        return cast("type[Store]", getattr(importlib.import_module(f"bcv.modules.{name}"), _BUILT_IN[name]))
    from importlib.metadata import entry_points

    installed = entry_points(group="bcv.modules")
    if name not in installed.names:
        known = ", ".join(sorted({*_BUILT_IN, *_found, *installed.names}))
        raise InputError(f"there is no storage module named {name!r}; the modules are {known}")
    return cast("type[Store]", installed[name].load())
