import hashlib
import json
import os
import random
import subprocess
import sys
from pathlib import Path

import pytest

import bcv
from bcv.blobs import BlobStore
from tests.cli.processes import on_terminal, shown, started

DATA = random.Random(1).randbytes((2 << 20) + 7)
SHA256 = hashlib.sha256(DATA).hexdigest()
NO_ID = "00000000-0000-4000-8000-000000000000"


@pytest.fixture
def container(request, cli, monkeypatch):
    url = request.getfixturevalue("s3_url") if getattr(request, "param", "") == "s3" else "./store"
    cli("create", url)
    monkeypatch.setenv("BCV_CONTAINER", url)
    Path("film.mp4").write_bytes(DATA)
    return url


@pytest.fixture
def blob(cli, container):
    return lambda *args, **options: cli("blob", *args, **options).removesuffix("\n")


on_file_and_s3 = pytest.mark.parametrize("container", ["file", "s3"], indirect=True)


def damage_last_chunk(container):
    with bcv.Container(container) as box:
        [key] = [entry.key for entry in box.store.list() if hashlib.sha256(DATA[-7:]).hexdigest() in entry.key]
        box.store.put(key, b"damaged")


@on_file_and_s3
def test_a_file_goes_in_and_comes_out_by_id_or_hash(cli, blob, container):
    first = blob("put", container, "film.mp4")
    second = cli.json("blob", "put", "-container", container, "-", stdin=DATA)
    assert (second["sha256"], second["size"], second["filename"]) == (SHA256, len(DATA), "")
    for name in (first, SHA256):
        assert blob("get", name, f"{name}.out") == ""
        assert Path(f"{name}.out").read_bytes() == DATA
    assert blob("list") == f"{first} {SHA256} {len(DATA)} film.mp4\n{second['id']} {SHA256} {len(DATA)} "
    assert blob("list", "-hashes") == SHA256
    assert {"content_type video/mp4", f"size {len(DATA)}"} < set(blob("info", first).splitlines())
    assert set(cli.json("blob", "info", SHA256)["artifacts"]) == {first, second["id"]}
    assert cli.json("blob", "stats")["dedup_ratio"] == 0.5
    assert blob("verify").startswith("ok true\n")

    cli.fails(4, "blob", "delete", SHA256)
    assert "takes an artifact's id" in cli.run("blob", "tag", SHA256, "draft").err
    assert blob("delete", first) == blob("delete", second["id"]) == blob("list") == ""
    assert cli.json("blob", "gc")["chunks"] == 0
    assert cli.json("blob", "gc", "-full", "-grace", "0")["bytes"] == len(DATA)


def test_a_blob_saved_by_hash_is_listed_and_deleted(blob, container):
    with BlobStore(container) as blobs:
        sha256 = blobs.save(b"bare").sha256
    assert (blob("list", "-hashes"), blob("get", sha256)) == (sha256, "bare")
    assert blob("delete", sha256) == blob("list", "-hashes") == ""


def test_standard_output_gets_the_content_and_nothing_else(blob):
    artifact = blob("put", "-filename", "../planted", "film.mp4")
    with started("blob", "get", "-log", "he", artifact) as process:
        content, log = process.communicate()
    assert (process.returncode, hashlib.sha256(content).hexdigest()) == (0, SHA256)
    assert b"INFO(h)" in log and "planted" not in os.listdir() + os.listdir("..")


def test_tags_links_and_metadata_are_changed_and_found(cli, blob):
    one = blob("put", "-", "-tag", "a", "-tag", "b", "-link", "u:1", "-meta", "k=v=w", "-creator", "me", stdin="1")
    two = blob("put", "-", "-tag", "a", "-filename", "two\nlines", "-type", "x/y", stdin="2")

    def found(*filters):
        return [line.split()[0] for line in blob("list", *filters).splitlines()]

    assert found("-tag", "a") == [one, two]
    assert found("-tag", "a", "-tag", "b") == found("-link", "u:1") == found("-meta", "k=v=w") == [one]
    assert found("-creator", "me") == [one]
    assert found("-type", "x/y") == found("-prefix", "two") == [two]
    assert blob("untag", one, "a", "b") == blob("tag", two, "b", "c") == ""
    assert blob("unlink", one, "u:1") == blob("link", two, "u:1") == ""
    assert found("-tag", "b") == found("-link", "u:1") == [two]
    assert blob("meta", one) == "k=v=w"
    blob("meta", one, "new=1", "-remove", "k", "-filename", "renamed")
    assert cli.json("blob", "meta", one) == {"new": "1"} and found("-filename", "renamed") == [one]


def test_similar_takes_an_id_a_vector_or_a_file(cli, blob):
    east, north = (blob("put", "-", "-embedding", vector, stdin=vector) for vector in ("[1, 0]", "[0, 1]"))
    Path("query.json").write_text("[-1, 0.1]")
    assert blob("similar", "[2, 0]") == f"{east} 1.000000 \n{north} 0.000000 "
    assert [match["id"] for match in cli.json("blob", "similar", "@query.json", "-limit", 1)] == [north]
    blob("meta", north, "-embedding", "[3, 0]")
    assert blob("similar", east) == f"{north} 1.000000 "


@on_file_and_s3
def test_damage_is_named_never_written_and_healed_by_a_good_copy(cli, blob, container):
    artifact = blob("put", "film.mp4")
    damage_last_chunk(container)
    Path("out").write_text("before")
    result = cli.run("blob", "get", artifact, "out")
    assert result.code == 7 and "`blob verify`" in result.err and "`restore`" not in result.err
    assert Path("out").read_text() == "before" and not list(Path().glob(".*"))
    with started("blob", "get", artifact) as process:
        assert DATA[:-7].startswith(process.communicate()[0]) and process.returncode == 7
    for command in ("verify", "repair"):
        result = cli.run("blob", command)
        assert result.code == 7 and SHA256 in result.out and result.err.count("\n") == 1
    assert json.loads(cli.run("blob", "verify", "-json", artifact).out)["ok"] is False
    blob("put", "film.mp4")
    assert cli.json("blob", "verify")["ok"] and cli.json("blob", "repair")["damaged"] == []


def test_stores_are_apart_and_a_mistyped_one_is_an_error(cli, blob):
    assert blob("stores") == blob("list") == blob("create", "-store", "a") == ""
    cli.fails(4, "blob", "create", "-store", "a")
    artifact = blob("put", "-store", "b", "-", stdin="in b")
    assert blob("stores") == "a\nb" and blob("get", "-store", "b", artifact) == "in b"
    cli.fails(3, "blob", "get", "-store", "a", artifact)
    blob("destroy", "-store", "b")
    for command in ("list", "verify", "destroy"):
        cli.fails(3, "blob", command, "-store", "b")
    assert cli.json("blob", "stores") == ["a"]


@pytest.mark.parametrize(
    ("code", "words", "cause"),
    [
        (3, "put missing.bin", "missing.bin"),
        (3, "put ./nowhere film.mp4", "nowhere"),
        (3, "serve -port 0 -container ./nowhere", "nowhere"),
        (3, f"info {NO_ID}", NO_ID),
        (3, f"get {SHA256} out", SHA256),
        (2, "put -meta novalue film.mp4", "KEY=VALUE"),
        (2, "put -embedding [true] film.mp4", "JSON array"),
        (2, "put -store a/b film.mp4", "a/b"),
        (2, f"get -json {NO_ID}", "name a FILE"),
        (2, f"tag {NO_ID}", "TAG"),
        (2, f"meta -model m {NO_ID}", "-embedding"),
        (2, "list -hashes -tag a", "no filter"),
        (2, "destroy", "-store"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(cli, blob, code, words, cause):
    assert cause in cli.fails(code, "blob", *words.split())
    assert blob("stores") == "" and not Path("out").exists()


def test_a_terminal_gets_tables_and_questions_but_no_content_or_control_codes(blob):
    artifact = blob("put", "-filename", "[red]a\x1b[2Jb" + "n" * 120, "-tag", "draft", "film.mp4")
    for words in (["list"], ["info", artifact]):
        text = shown("blob", *words).text
        assert "[red]a\\x1b[2Jb" in text and "2 MiB" in text and "draft" in text and artifact in text
    assert "Storing film.mp4" in shown("blob", "put", "film.mp4").text
    with on_terminal("blob", "get", artifact) as terminal:
        assert terminal.finish() == 2 and "name a FILE" in terminal.text
    with on_terminal("blob", "destroy", "-store", "default") as terminal:
        terminal.expect("[y/N]")
        terminal.type("n\n")
        assert terminal.finish() == 1
    assert blob("stores") == "default"
    blob("delete", blob("put", "-", stdin="brief"))
    assert "`-grace 0`" in shown("blob", "gc").text


def test_help_does_not_import_the_library():
    program = "import sys, bcv.cli; bcv.cli.main(['blob', '-h']); print('bcv.blobs' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).endswith("\nFalse\n")
