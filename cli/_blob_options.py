"""What the `blob` commands share: the store they work on, and their kinds of value."""

from __future__ import annotations

import functools
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import bcv
from bcv.cli._container_command import ContainerCommand, container_command
from bcv.cli._output import Output

if TYPE_CHECKING:
    from bcv.blobs import BlobStore

DEFAULT_STORE = "default"
VECTOR_HELP = "a JSON array of numbers, or @FILE for a file that holds one."

store_option = click.option("-store", default=DEFAULT_STORE, metavar="NAME", show_default=True, help="The blob store.")


@contextmanager
def open_store(box: bcv.Container, name: str, *, create: bool = False) -> Iterator[BlobStore]:
    """A mistyped name is an error, but the default store is there, empty, before its first use."""
    from bcv.blobs import BlobStore

    try:
        with BlobStore(box, name, create=create or name == DEFAULT_STORE) as blobs:
            yield blobs
    except bcv.DamagedError as error:
        # In place of the general advice to restore, which cannot bring a chunk back.
        error.add_note("`blob verify` names all damage")
        raise


def store_command(*examples: str, name: str | None = None) -> Callable[[Callable[..., None]], ContainerCommand]:
    """Make a command of `function(blobs, out, **its_own_parameters)`."""

    def decorate(function: Callable[..., None]) -> ContainerCommand:
        @functools.wraps(function)
        def run(box: bcv.Container, out: Output, *, store: str, **parameters: Any) -> None:
            with open_store(box, store) as blobs:
                function(blobs, out, **parameters)

        return container_command(*examples, name=name)(store_option(run))

    return decorate


def is_hash(text: str) -> bool:
    from bcv.blobs._checks import is_hash

    return is_hash(text)


def check_exists(path: str) -> Path:
    """A missing file has an exit code of its own, but is only bad input to the library."""
    if not Path(path).exists():
        raise bcv.NotFoundError(f"{path} does not exist")
    return Path(path)


def parse_pairs(pairs: Iterable[str]) -> dict[str, str]:
    parts = [pair.partition("=") for pair in pairs]
    if not all(key and equals for key, equals, _ in parts):
        raise click.UsageError("write metadata as KEY=VALUE", click.get_current_context())
    return {key: value for key, _, value in parts}


def parse_vector(text: str) -> list[float]:
    source = check_exists(text[1:]).read_bytes() if text.startswith("@") else text
    try:
        vector = json.loads(source, parse_int=float)
    except (ValueError, RecursionError):
        vector = None
    if not (vector and isinstance(vector, list) and all(isinstance(number, float) for number in vector)):
        raise bcv.InputError("an embedding is a JSON array of numbers, as in [0.5, -1, 2]")
    return vector
