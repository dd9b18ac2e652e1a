"""The `blob` group: large files beside the databases."""

import click

from bcv.cli._command import Group

# In the order of the help.
_COMMANDS = {
    "put": "bcv.cli._blob_content:put",
    "get": "bcv.cli._blob_content:get",
    "info": "bcv.cli._blob_artifacts:info",
    "list": "bcv.cli._blob_artifacts:list_artifacts",
    "delete": "bcv.cli._blob_content:delete",
    "tag": "bcv.cli._blob_artifacts:tag",
    "untag": "bcv.cli._blob_artifacts:untag",
    "link": "bcv.cli._blob_artifacts:link",
    "unlink": "bcv.cli._blob_artifacts:unlink",
    "meta": "bcv.cli._blob_artifacts:meta",
    "similar": "bcv.cli._blob_artifacts:similar",
    "verify": "bcv.cli._blob_upkeep:verify",
    "repair": "bcv.cli._blob_upkeep:repair",
    "gc": "bcv.cli._blob_upkeep:gc",
    "stats": "bcv.cli._blob_upkeep:stats",
    "stores": "bcv.cli._blob_stores:stores",
    "create": "bcv.cli._blob_stores:create",
    "destroy": "bcv.cli._blob_stores:destroy",
    "serve": "bcv.cli._blob_stores:serve",
}


@click.group(
    cls=Group,
    lazy_commands=_COMMANDS,
    examples=["blob put s3://bucket/prefix film.mp4", "blob list -store videos s3://bucket/prefix"],
)
def blob() -> None:
    """Keep large files beside the databases.

    A container holds any number of blob stores. A blob is content, named by its SHA-256 hash and stored once. An
    artifact gives a blob an id, a filename, tags, links and metadata.
    """
