"""What every command on a container shares: how the container is named, and the options to reach it."""

import functools
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import click

import bcv
from bcv._location import Location, parse_location
from bcv.cli._command import Command
from bcv.cli._logs import logging_to_console
from bcv.cli._options import DURATION, classic_option, file_option, json_option, requests_option
from bcv.cli._output import Output
from bcv.cli._words import CommandLine, Setting

_URL = re.compile(r"[A-Za-z][A-Za-z0-9_+.-]*://")
_PATH = re.compile(r"[/~]|\.\.?(/|$)")
_NO_CONTAINER = "no container was named; give it as the first argument, with -container or in BCV_CONTAINER"

_OPTIONS: list[Callable[[Any], Any]] = [
    classic_option(
        "-container",
        type=click.Path(readable=False),
        metavar="CONTAINER",
        help="A URL, a folder, or a name for -module. Default: $BCV_CONTAINER.",
    ),
    classic_option(
        "-module", metavar="MODULE", help="The storage module, as in azure?sas=1. Default: $BCV_MODULE, or the URL's."
    ),
    classic_option("-user", metavar="NAME", help="The account, key id or project. Default: $BCV_USER."),
    classic_option("-authentication", "auth", metavar="SECRET", help="The key or token (-auth). Default: $BCV_AUTH."),
    file_option,
    requests_option,
    click.option("-timeout", default="5s", help="Retry a request that stalls for this long.", **DURATION),
    classic_option("-log", default="", metavar="LETTERS", help="Print requests (h or v) and events (e)."),
    json_option,
]


@dataclass(frozen=True)
class _Account:
    module: str | None
    user: str | None
    auth: str | None = field(repr=False)


class ContainerCommand(Command):
    """Takes the container as its first argument too, where that can mean nothing else."""

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        options, *arguments = super().collect_usage_pieces(ctx)
        return [options, "[CONTAINER]", *arguments]

    def fit_arguments(self, line: CommandLine) -> None:
        if self._starts_with_container(line):
            container, option = line.arguments.pop(0), line.last("-container")
            if option and option.typed and option.value != container:
                raise click.UsageError("one argument too many, since -container already names the container")
            line.settings.append(Setting("-container", container))
        super().fit_arguments(line)

    def _starts_with_container(self, line: CommandLine) -> bool:
        count, option = len(line.arguments), line.last("-container")
        if count > self.most_arguments(line):
            return True
        if count == 0 or (option and option.typed):
            return False
        first = line.arguments[0]
        has_default = option or os.environ.get("BCV_CONTAINER")
        # No database's name holds a slash, but it may well be the name of some folder here.
        return bool(_URL.match(first)) or (os.path.isdir(first) and ("/" in first or not has_default))


def container_command(
    *examples: str, name: str | None = None, whole_account: bool = False
) -> Callable[[Callable[..., None]], ContainerCommand]:
    """Make a command of `function(box, out, **its_own_parameters)`.

    With `whole_account`, a module without a container gives a `box` that stands for the account.
    """

    def decorate(function: Callable[..., None]) -> ContainerCommand:
        def run(
            *,
            container: str | None,
            module: str | None,
            user: str | None,
            auth: str | None,
            requests: int,
            timeout: float,
            log: str,
            as_json: bool,
            **parameters: Any,
        ) -> None:
            if container is None:
                container = os.environ.get("BCV_CONTAINER")
            account = _with_environment(container or "", _Account(module, user, auth))
            _check_named(container, account, whole_account)
            with (
                logging_to_console(log, to_stderr=as_json),
                bcv.Container(
                    container or "",
                    module=account.module,
                    user=account.user,
                    auth=account.auth,
                    requests=requests,
                    timeout=timeout,
                ) as box,
            ):
                function(box, Output(as_json=as_json, bars=not log), **parameters)

        for option in reversed(_OPTIONS):
            option(run)
        shared = click.command()(run).params
        command = click.command(name, cls=ContainerCommand, examples=examples)(function)
        command.params += shared
        command.callback = functools.wraps(function)(run)
        return command

    return decorate


def location_of(box: "bcv.Container") -> Location:
    return box._location


def _with_environment(container: str, given: _Account) -> _Account:
    module, user, auth = (os.environ.get(f"BCV_{name}", "").strip() or None for name in ("MODULE", "USER", "AUTH"))
    if module and (given.module or _URL.match(container) or _PATH.match(container)):
        wanted = parse_location(container or "any", given.module, None)[0].module
        if wanted != module.partition("?")[0].replace("https", "http"):
            # The variables describe another account, whose key must not be sent here.
            return given
    return _Account(given.module or module, given.user or user, given.auth or auth)


def _check_named(container: str | None, account: _Account, whole_account: bool) -> None:
    if not container:
        # With Azure's customuri=1, the user is a URL that may end in the container's name.
        if not (account.module and (whole_account or "customuri=1" in account.module)):
            raise click.UsageError(_NO_CONTAINER)
    elif not account.module and (account.user or account.auth) and "/" not in container and not _PATH.match(container):
        raise click.UsageError("there are credentials but no -module; name one, or write a folder as ./NAME")
