import json
import os
import re
from pathlib import Path

import pytest

import bcv
from tests.support.databases import TESTDATA, query_file, query_stored, reference_container
from tests.support.emulators import cloud_arguments, fresh_name
from tests.support.faults import Tap
from tests.support.proxy import refuse

COUNT = "SELECT count(*) FROM t"


def change_and_replace(cli):
    query_file("source.db", "DELETE FROM t WHERE id > 100")
    cli("upload", "-replace", "./store", "source.db", "app.db")


def first_block(box):
    return Path(str(box), f"{box.manifest().blocks('app.db')[0].hex().upper()}.bcv")


@pytest.mark.parametrize("kind", ["s3", "azure", "google"])
def test_a_script_for_cloud_backed_sqlite_runs_unchanged(cli, box, request, kind):
    name, account = cloud_arguments(kind, request.getfixturevalue(f"{kind}_server"))
    Path("account.txt").write_text("".join(f"-{option} {value}\n" for option, value in account.items()))
    common = ("-f", "account.txt", "-container", name)
    cli("create", "-f", "account.txt", "-blocksize", "64k", name)
    cli("upload", *common, "-nrequest", "4", "source.db", "a.db")
    cli("copy", *common, "a.db", "b.db")
    cli("delete", *common, "a.db")
    assert cli("list", *common) == cli("list", "-f", "account.txt", name) == "b.db 2 blocks\n"
    assert "manifest.bcv" in cli("files", "-f", "account.txt", name).splitlines()
    log = cli("download", *common, "-log", "hv", "b.db")
    assert "manifest.bcv" in log and account["auth"] not in log
    assert query_file("b.db") == query_file("source.db")
    cli("create", "-f", "account.txt", name)
    assert cli("list", *common) == ""
    cli("destroy", "-f", "account.txt", name)
    cli.fails(3, "list", *common)


@pytest.mark.parametrize("name", ["ids16", "ids24"])
def test_manifest_prints_the_c_tools_text(cli, name):
    assert cli("manifest", TESTDATA / name / "container").encode() == (TESTDATA / name / "manifest.txt").read_bytes()


def test_manifest_as_json_names_the_same_blocks(cli):
    found = cli.json("manifest", TESTDATA / "ids24/container")
    blocks = [entry["block"] for entry in found["delete_list"]] + found["databases"][0]["blocks"]
    assert blocks == re.findall(r"\w+\.bcv", (TESTDATA / "ids24/manifest.txt").read_text())


def test_list_prints_the_c_tools_lines(cli):
    lines = cli("list", TESTDATA / "ids16/container").splitlines()
    assert lines == [
        "main.db 6 blocks",
        "größe 2.db 1 blocks",
        "same.db 6 blocks",
        "grown.db 8 blocks",
        "shrunk.db 2 blocks",
    ]


def test_list_without_a_container_covers_the_account(cli, box, tmp_path):
    account = ("-module", f"sql?url=sqlite:///{tmp_path}/objects.db")
    for name in ("one", "two"):
        cli("create", *account, name)
        cli("upload", *account, name, "source.db", f"{name}.db")
    assert cli("list", *account) == "one/one.db 1 blocks\ntwo/two.db 1 blocks\n"
    assert [entry["container"] for entry in cli.json("list", *account)] == ["one", "two"]


def test_an_accounts_other_buckets_are_passed_over(cli, box, s3_server, fault_proxy):
    proxy = fault_proxy(s3_server)
    ours, foreign, forbidden = (fresh_name() for _ in range(3))
    module = f"s3?endpoint=http://{proxy.address}"
    for name in (foreign, forbidden):
        bcv.Container(name, module=module).store.create()
    cli("create", "-m", module, ours)
    cli("upload", "-m", module, ours, "source.db", "app.db")
    # The server is shared, and other tests leave damaged containers on it.
    proxy.inject(refuse(403), path=forbidden, times=None)
    proxy.inject(refuse(404), path="manifest.bcv", when=lambda seen: ours not in seen.path, times=None)
    result = cli.run("list", f"s3://?endpoint=http://{proxy.address}")
    assert (result.code, result.out) == (0, f"{ours}/app.db 1 blocks\n")
    assert f"skipped {forbidden}" in result.err and foreign not in result.err


def test_a_damaged_container_does_not_hide_the_others(cli, box):
    cli("create", "./broken")
    Path("broken/manifest.bcv").write_text("not a manifest")
    result = cli.run("list", ".")
    assert (result.code, result.out) == (7, "store/app.db 4 blocks\n") and "broken" in result.err


def test_each_action_reports_in_json(cli, box, tmp_path):
    container = str(tmp_path / "new")
    assert cli.json("create", container) == {"container": container, "block_size": 4 << 20, "name_bytes": 16}
    assert cli.json("upload", container, "source.db", "a") == {"name": "a", "id": 1, "version": 1, "blocks": 1}
    assert cli.json("copy", container, "a", "b")["name"] == "b"
    assert cli.json("delete", container, "a") == {"name": "a"}
    assert cli.json("list", container) == [{"name": "b", "id": 2, "version": 1, "blocks": 1, "bytes": 4 << 20}]
    assert cli.json("download", container, "b") == {"name": "b", "path": "b", "bytes": os.path.getsize("source.db")}
    sizes = {entry["key"]: entry["size"] for entry in cli.json("files", container)}
    assert sizes["manifest.bcv"] == os.path.getsize("new/manifest.bcv")
    assert cli.json("destroy", container) == {"container": container}


def test_create_can_leave_an_existing_container_alone(cli, box):
    assert cli.json("create", "-ifnotexists", "./store")["block_size"] == 32768
    assert [database.name for database in box.databases()] == ["app.db"]


def test_destroy_leaves_a_folders_other_files(cli, box):
    Path("store/notes.txt").write_text("mine")
    assert "notes.txt" in cli("files", "./store").splitlines()
    cli("destroy", "./store")
    assert os.listdir("store") == ["notes.txt"]


def test_destroy_touches_only_its_prefix(cli, s3_url):
    neighbour = s3_url.replace("/prefix", "/prefix2")
    cli("create", s3_url)
    cli("create", neighbour)
    cli("destroy", s3_url)
    assert not bcv.Container(s3_url).exists() and bcv.Container(neighbour).exists()


def test_upload_replaces_only_when_told_to(cli, box):
    assert "give -replace" in cli.fails(4, "upload", "./store", "source.db", "app.db")
    change_and_replace(cli)
    assert query_stored(box, sql=COUNT) == 100


def test_old_versions_are_listed_downloaded_and_restored(cli, box):
    change_and_replace(cli)
    first, second = (line.split() for line in cli("history", "./store", "app.db").splitlines())
    assert (first[0], first[2:], second[0], second[3]) == ("1", ["131072"], "2", "current")
    assert cli.json("history", "./store", "app.db")[0]["time"] == first[1]
    for at in ("1", first[1]):
        cli("download", "-at", at, "./store", "app.db", "old.db")
        assert query_file("old.db", COUNT) == 400
    cli("restore", "-at", "1", "./store", "app.db", "before.db")
    cli("delete", "./store", "app.db")
    cli("restore", "-at", "2", "./store", "app.db")
    assert (query_stored(box, "before.db", COUNT), query_stored(box, "app.db", COUNT)) == (400, 100)


def test_cleanup_keeps_its_grace_period_and_a_dry_run_changes_nothing(cli, box):
    change_and_replace(cli)
    files = box.files()
    assert "blocks 0" in cli("cleanup", "./store").splitlines()
    assert cli.json("stats", "./store")["reclaimable_bytes"] == 0
    planned = cli.json("cleanup", "-dryrun", "-grace", "0s", "./store")
    assert box.files() == files
    assert planned["bytes"] > 0 and f"reclaimable_bytes {planned['bytes']}\n" in cli("stats", "-g", "0", "./store")
    assert cli.json("cleanup", "-grace", "0", "./store") == planned | {"dry_run": False}
    assert "expired" in cli.fails(3, "download", "-at", "1", "./store", "app.db")
    assert query_stored(box, sql=COUNT) == 100


def test_cleanup_spares_live_blocks_that_the_c_tool_listed_as_unused(cli, tmp_path):
    box = reference_container("ids24", tmp_path)
    cli("cleanup", "-grace", "0", box)
    assert cli.json("verify", "-integritycheck", box)["ok"]


@pytest.mark.parametrize(
    "spoil", [Path.unlink, lambda p: p.write_bytes(b"short"), lambda p: p.write_bytes(bytes(32768))]
)
def test_verify_and_download_name_a_damaged_block(cli, box, spoil):
    assert cli("verify", "./store").startswith("ok true\ndatabases 1\nblocks 4\n")
    block = first_block(box)
    spoil(block)
    assert block.name in cli.fails(7, "verify", "./store")
    report = json.loads(cli.run("verify", "-json", "./store").out)
    assert not report["ok"] and block.name in report["problems"][0]
    assert block.name in cli.fails(7, "download", "./store", "app.db")
    assert not Path("app.db").exists()


def test_verify_runs_integrity_check_on_request(cli, box):
    query_file("source.db", "PRAGMA writable_schema=ON; UPDATE sqlite_schema SET sql=replace(sql, '(k)', '(body)')")
    cli("upload", "./store", "source.db")
    cli("verify", "./store")
    assert "integrity_check" in cli.fails(7, "verify", "-integrity", "./store")


@pytest.mark.parametrize(
    ("code", "args", "message"),
    [
        (3, "list ./stroe", "stroe is not a container"),
        (3, "download ./store nonesuch.db", "no database named 'nonesuch.db'; check the spelling"),
        (3, "upload ./store nonesuch.db", "nonesuch.db does not exist; check the name"),
        (3, "download -at 9 ./store app.db", "no version 9; its newest is 1; `history`"),
        (3, "history ./stroe app.db", "make it with `create`"),
        (2, "upload ./store store/manifest.bcv", "not a SQLite database"),
        (2, "copy ./store app.db ../up", "cannot be"),
        (8, "download ./store app.db no/folder/app.db", "cannot write"),
    ],
)
def test_a_failure_has_its_exit_code_and_names_the_cause(cli, box, code, args, message):
    assert message in cli.fails(code, *args.split())


@pytest.mark.parametrize(("status", "code", "remedy"), [(403, 5, "check -user and -auth"), (400, 6, "parameters")])
def test_a_stores_refusal_holds_no_secret(cli, s3_server, fault_proxy, status, code, remedy):
    proxy = fault_proxy(s3_server)
    proxy.inject(refuse(status, message="the key was dummy-s3-secret\n\t\x7f"), times=None)
    name, account = cloud_arguments("s3", proxy.address)
    line = cli.fails(code, "list", *(f"-{option}={value}" for option, value in account.items()), name)
    assert str(status) in line and remedy in line and account["auth"] not in line


def tapped(box):
    tap = Tap(box)
    return tap, ("-module", tap.box.store.location.storage, "-container", str(box))


def test_a_bug_in_a_module_gives_no_traceback_and_no_unchecked_text(cli, box):
    tap, options = tapped(box)
    tap.before = lambda call: {}["hunter2"]
    line = cli.fails(1, "list", *options)
    assert "unexpected KeyError at cli/test_commands.py" in line and "hunter2" not in line


def test_log_shows_requests_only_on_request_and_never_spoils_json(cli, box):
    assert re.match(r"INFO\(h\): request \d+: GET \S+manifest.bcv\n", cli("list", "-log", "xh", "./store"))
    assert cli("list", "-log", "x", "./store") == "app.db 4 blocks\n"
    result = cli.run("list", "-log", "v", "-json", "./store")
    assert json.loads(result.out)[0]["name"] == "app.db" and "INFO(h)" in result.err


def test_a_warning_is_one_line_and_no_failure(cli, box):
    next(Path("store/_bcv/hints").iterdir()).write_text("spoilt")
    result = cli.run("download", "./store", "app.db")
    assert result.code == 0 and re.fullmatch(r"blockcachevfsd: warning: .*hints.*\n", result.err)
