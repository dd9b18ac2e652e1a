"""A database per tenant, over HTTP."""

import bcv

try:
    from bcv.spaces._limits import Limits
    from bcv.spaces._server import serve
    from bcv.spaces._tokens import create_key, issue_token, narrow_token
except ModuleNotFoundError as _error:
    raise bcv.InputError(f"{_error.name} is not installed: pip install 'blockcachevfs[spaces]'") from None

__all__ = ["Limits", "create_key", "issue_token", "narrow_token", "serve"]
