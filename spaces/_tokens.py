"""Keys and Biscuit tokens. A token is only a list of checks, so a block that a holder appends can only narrow it."""

import enum
import functools
import math
import os
import re
import time
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import biscuit_auth as biscuit

import bcv
from bcv.spaces._names import NAME_RULE, fold, is_name
from bcv.spaces._refusals import Refusal

_FORMAT = 1
_KEY_HEADING = "blockcachevfs spaces key, format"
_MOST_TOKEN_CHARACTERS = 8192
_LONGEST_LIFE_SECONDS = 1000 * 365 * 86400
_CHECKS = ("check if ", "check all ", "reject if ")
_COSTLY = re.compile(r"\.(any|all|matches)\(")
_ABOUT_TABLES = re.compile(r"\b(table|column)\(")
_BAD_TOKEN = (biscuit.BiscuitValidationError, biscuit.BiscuitSerializationError, biscuit.BiscuitBlockError)


class Ability(enum.IntEnum):
    READ = 1
    WRITE = 2
    ADMIN = 3


_ABILITIES = {"read": Ability.READ, "select": Ability.READ, "write": Ability.WRITE, "admin": Ability.ADMIN}


def create_key(keyfile: str | os.PathLike[str]) -> None:
    """Write a new signing key that only its owner can read. An existing file is never replaced."""
    text = f"{_KEY_HEADING} {_FORMAT}\n{biscuit.KeyPair().private_key!r}\n"
    try:
        with open(keyfile, "x", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
    except FileExistsError:
        raise bcv.ExistsError(f"{keyfile} exists, and a new key would void its tokens; choose another name") from None
    except OSError as error:
        raise bcv.DiskError(f"cannot write the key file {keyfile}: {error.strerror}") from None


def issue_token(
    keyfile: str | os.PathLike[str],
    *,
    space: str,
    db: str | None,
    ability: str,
    tables: Iterable[str] | None = None,
    columns: Iterable[str] | None = None,
    expires: float | None = None,
) -> str:
    """A token for one database, or with `db=None` for all those of the space. `expires` is in seconds from now."""
    if ability is None:
        raise bcv.InputError("a token needs an ability")
    block = _checks(db, ability, tables, columns, expires)
    key = _read_key(keyfile)
    # The library appends only to a token that it has verified, so a holder needs the public key.
    builder = biscuit.BiscuitBuilder(
        "format({format}); public_key({key}); check if space({space});",
        {"format": _FORMAT, "key": str(key.public_key), "space": _checked_name(space, "space")},
    )
    builder.merge(block)
    return _as_text(builder.build(key.private_key))


def narrow_token(
    token: str,
    *,
    db: str | None = None,
    ability: str | None = None,
    tables: Iterable[str] | None = None,
    columns: Iterable[str] | None = None,
    expires: float | None = None,
) -> str:
    """A token that allows only what both `token` and these limits allow. It takes no key."""
    block = _checks(db, ability, tables, columns, expires)
    try:
        unverified = biscuit.UnverifiedBiscuit.from_base64(token.strip())
        key = unverified.block_source(0).partition('public_key("')[2].partition('"')[0]
        narrowed = unverified.verify(biscuit.PublicKey(key)).append(block)
    except (*_BAD_TOKEN, biscuit.BiscuitBuildError, ValueError):
        raise bcv.InputError("that is not a token, or it is sealed; give one that `spaces token` printed") from None
    return _as_text(narrowed)


def _checks(
    db: str | None,
    ability: str | None,
    tables: Iterable[str] | None,
    columns: Iterable[str] | None,
    expires: float | None,
) -> biscuit.BlockBuilder:
    block = biscuit.BlockBuilder("")
    if db is not None:
        block.add_code("check if db({db});", {"db": _checked_name(db, "database")})
    if ability is not None:
        if ability not in _ABILITIES:
            raise bcv.InputError(f"the ability must be one of {', '.join(_ABILITIES)}, not {ability!r}")
        included = {each.name.lower() for each in Ability if each <= _ABILITIES[ability]}
        block.add_code("check if ability($a), {names}.contains($a);", {"names": included})
    if tables is not None:
        block.add_code("reject if table($t), !{names}.contains($t);", {"names": _identifiers(tables, "table")})
    if columns is not None:
        block.add_code(
            'reject if table($t), column($c), !{names}.contains($c), !{names}.contains($t + "." + $c);',
            {"names": _identifiers(columns, "column")},
        )
    if expires is not None:
        if not isinstance(expires, int | float) or not 0 < expires < _LONGEST_LIFE_SECONDS:
            raise bcv.InputError(f"a token must last more than 0 seconds and less than 1,000 years, not {expires!r} s")
        end = datetime.fromtimestamp(math.ceil(time.time() + expires), UTC)
        block.add_code("check if time($now), $now < {end};", {"end": end})
    return block


def _checked_name(name: str, what: str) -> str:
    if not is_name(name):
        raise bcv.InputError(f"the name of a {what} must be {NAME_RULE}")
    return name


def _identifiers(names: Iterable[str], what: str) -> set[str]:
    if isinstance(names, str) or not (folded := {fold(_checked_name(name, what)) for name in names}):
        raise bcv.InputError(f"the {what}s must be a list of one name or more")
    return folded


def _as_text(token: biscuit.Biscuit) -> str:
    text = token.to_base64()
    if len(text) > _MOST_TOKEN_CHARACTERS:
        raise bcv.InputError(f"the token would be longer than {_MOST_TOKEN_CHARACTERS} characters; list fewer names")
    return text


def _read_key(keyfile: str | os.PathLike[str]) -> biscuit.KeyPair:
    try:
        heading, _, secret = Path(keyfile).read_text("ascii", "replace").partition("\n")
    except OSError as error:
        raise bcv.InputError(f"cannot read the key file: {error.strerror}; `spaces keygen` makes one") from None
    found = re.fullmatch(rf"{_KEY_HEADING} (\d{{1,9}})", heading)
    if found and int(found[1]) > _FORMAT:
        raise bcv.InputError(f"{keyfile} is a key of format {found[1]}; upgrade blockcachevfs to use it")
    try:
        return biscuit.KeyPair.from_private_key(biscuit.PrivateKey(secret.strip() if found else ""))
    except ValueError:
        raise bcv.InputError(f"{keyfile} is not a key file; `spaces keygen` makes one") from None


class Grant:
    """What a token allows in one database during one second, which is the finest time that a check can name."""

    def __init__(self, token: biscuit.Biscuit, source: str, space: str, db: str, second: int) -> None:
        self._token = token
        self._facts: dict[str, Any] = {"space": space, "db": db, "time": datetime.fromtimestamp(second, UTC)}
        self._verdicts: dict[tuple[str, str | None], bool] = {}
        self.subject = space, db, second
        if failure := self._failure(ability="read"):
            if "check if time(" in failure:
                raise Refusal("token_expired", "the token has expired")
            raise Refusal("forbidden", f"the token is not for the database {db!r} of the space {space!r}")
        self.ability = Ability.READ
        if not self._failure(ability="write"):
            self.ability = Ability.WRITE if self._failure(ability="admin") else Ability.ADMIN
        # From the text, because no number of questions could show that a check spares every table.
        self.is_limited = bool(_ABOUT_TABLES.search(source.replace(f'space("{space}")', "").replace(f'db("{db}")', "")))

    def allows(self, table: str, column: str | None = None) -> bool:
        """The names must be folded."""
        if (verdict := self._verdicts.get((table, column))) is None:
            names = {"table": table} if column is None else {"table": table, "column": column}
            verdict = self._verdicts[table, column] = not self._failure(ability=self.ability.name.lower(), **names)
        return verdict

    def _failure(self, **more: str) -> str | None:
        facts = self._facts | more
        code = "".join(f"{name}({{{name}}});" for name in facts) + f"allow if format({_FORMAT});"
        builder: Any = biscuit.AuthorizerBuilder(code, facts)
        limits = builder.limits()
        # The default of 1 ms would refuse good tokens on a busy machine.
        limits.max_time = timedelta(seconds=5)
        builder.set_limits(limits)
        try:
            builder.build(self._token).authorize()
        except biscuit.AuthorizationError as error:
            return str(error)
        return None


class Bearer:
    """A token whose signatures are good."""

    def __init__(self, key: biscuit.PublicKey, text: str) -> None:
        if len(text) > _MOST_TOKEN_CHARACTERS:
            raise Refusal("bad_token", f"the token is longer than {_MOST_TOKEN_CHARACTERS} characters")
        try:
            self._token = biscuit.Biscuit.from_base64(text, key)
            first, *appended = (self._token.block_source(index) for index in range(self._token.block_count()))
        except _BAD_TOKEN:
            raise Refusal("bad_token", "the token is malformed, or was not made with this server's key") from None
        if not first.startswith(f"format({_FORMAT});"):
            raise Refusal("bad_token", f"the token is not of format {_FORMAT}, the only one that this server knows")
        # Facts, rules, closures and patterns would let a holder make a token that takes minutes to evaluate.
        for line in filter(None, "".join(appended).split("\n")):
            if not line.startswith(_CHECKS) or _COSTLY.search(line):
                raise Refusal("bad_token", "an appended block may hold only checks, without any, all or matches")
        self._source = "".join([first, *appended])
        self._latest: Grant | None = None

    def grant(self, space: str, db: str) -> Grant:
        subject = space, db, int(time.time())
        if self._latest is None or self._latest.subject != subject:
            self._latest = Grant(self._token, self._source, *subject)
        return self._latest


class Verifier:
    """Keeps only the public half of the key."""

    def __init__(self, keyfile: str | os.PathLike[str]) -> None:
        self._verify = functools.lru_cache(maxsize=2048)(functools.partial(Bearer, _read_key(keyfile).public_key))

    def bearer(self, authorization: str) -> Bearer:
        scheme, _, text = authorization.partition(" ")
        if scheme.lower() != "bearer":
            raise Refusal("bad_token", "send a token in the header Authorization: Bearer TOKEN")
        return self._verify(text.strip())
