"""The `blob` group."""

import click

from bcv.cli._command import Group


@click.group(cls=Group, examples=["blob -help"])
def blob() -> None:
    """Keep large files beside the databases."""
