"""How one container's data is named and sealed in the cache, which many containers share."""

import hashlib
import os
from typing import Protocol

from bcv._store import import_extra

SECURE_PREFIX = "s-"
_NONCE_BYTES = 16


class View(Protocol):
    """Cached bytes that are sliced without being copied whole."""

    def __getitem__(self, span: slice, /) -> bytes | memoryview: ...

    def __len__(self) -> int: ...


class Shelf:
    """Names depend on the container, so that one container's block ids cannot pose as another's."""

    def __init__(self, key: bytes) -> None:
        self._key = key

    def _name(self, subject: bytes) -> str:
        return hashlib.blake2b(subject, key=self._key, digest_size=16).hexdigest()

    def block(self, block_id: bytes) -> str:
        return self._name(b"b" + block_id)

    def hints(self, database: str) -> str:
        return self._name(b"h" + database.encode(errors="surrogatepass")) + ".hints"

    def seal(self, data: bytes) -> bytes:
        return data

    def unseal(self, stored: memoryview) -> View:
        return stored


def range_name(block_name: str, span: range, *, checked: bool) -> str:
    return f"{block_name}.{span.start:x}-{span.stop:x}{'' if checked else 'u'}"


class SecureShelf(Shelf):
    """AES-256 in counter mode, which lets a page be read without the rest of its block. A fresh nonce per file."""

    def __init__(self, key: bytes) -> None:
        super().__init__(hashlib.sha256(b"names" + key).digest())
        self._ciphers = import_extra("cryptography.hazmat.primitives.ciphers", "secure")
        self._aes = self._ciphers.algorithms.AES(hashlib.sha256(b"content" + key).digest())

    def _name(self, subject: bytes) -> str:
        return SECURE_PREFIX + super()._name(subject)

    def seal(self, data: bytes) -> bytes:
        nonce = os.urandom(_NONCE_BYTES - 4) + bytes(4)
        return nonce + self.apply(int.from_bytes(nonce), data)

    def unseal(self, stored: memoryview) -> View:
        return _Decrypting(self, stored)

    def apply(self, counter: int, data: bytes | memoryview) -> bytes:
        cipher = self._ciphers.Cipher(self._aes, self._ciphers.modes.CTR(counter.to_bytes(_NONCE_BYTES)))
        result: bytes = cipher.encryptor().update(data)
        return result


class _Decrypting:
    def __init__(self, shelf: SecureShelf, stored: memoryview) -> None:
        self._shelf = shelf
        self._counter = int.from_bytes(stored[:_NONCE_BYTES])
        self._sealed = stored[_NONCE_BYTES:]

    def __len__(self) -> int:
        return len(self._sealed)

    def __getitem__(self, span: slice) -> bytes:
        steps, skip = divmod(span.start or 0, 16)
        return self._shelf.apply(self._counter + steps, self._sealed[steps * 16 : span.stop])[skip:]
