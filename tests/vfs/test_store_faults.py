"""A store that fails, lies or refuses, met through SQL."""

import logging
import re
import traceback

import pytest

import bcv
from tests.support import proxy as faults
from tests.support.databases import SUMMARY, block_path, make_container, make_database, query_file, query_stored
from tests.support.emulators import fresh_name
from tests.support.faults import drop_connection, is_block, skip_backoff, writes_manifest
from tests.vfs.clients import COUNT, ROWS, SCAN, connect, publish, run, status

SECRET = "a-secret-that-must-not-leak"
MOMENTS = ["open", "scan", "upload"]
PASSING = {
    "429": faults.refuse(429, "SlowDown"),
    "503": faults.refuse(503, "ServiceUnavailable"),
    "drop": faults.drop,
    "lose_reply": faults.lose_reply,
    "stall_halfway": faults.stall_halfway,
    "cut_short": faults.cut_short,
    "omit_length": faults.omit_length,
    "cut_short_without_length": faults.cut_short_without_length,
    "ignore_range": faults.ignore_range,
}


class Scene:
    """One client's life on S3, behind a proxy: it opens a database, scans it, changes it and uploads."""

    def __init__(self, proxy, box, open_vfs, source):
        self.proxy, self.box, self.open_vfs, self.source = proxy, box, open_vfs, source
        self.vfs = None
        self.struck = 0

    def spoil(self, fault, **options):
        def counted(exchange):
            self.struck += 1
            fault(exchange)

        self.proxy.inject(counted, **options)

    def open(self):
        self.vfs = self.vfs or self.open_vfs()
        self.vfs.attach(self.box, "box", if_not_attached=True)
        self.db = connect(self.vfs)
        assert self.db.execute("SELECT id FROM t WHERE id = 1").get == 1

    def scan(self):
        assert self.db.execute(SCAN).get == query_file(self.source, SCAN)

    def upload(self):
        self.db.execute("UPDATE t SET k = -1 WHERE id IN (1, 2000); PRAGMA bcv_upload").fetchall()

    def run_up_to(self, moment):
        for earlier in MOMENTS[: MOMENTS.index(moment)]:
            getattr(self, earlier)()

    def run_from(self, moment):
        for later in MOMENTS[MOMENTS.index(moment) :]:
            getattr(self, later)()
        assert self.struck
        assert status(self.vfs, "ndirty, walfile") == (0, 0)
        assert [database.version for database in self.box.databases()] == [2]
        assert query_stored(self.box, sql="SELECT id FROM t WHERE k = -1") == [1, 2000]


@pytest.fixture
def tokens():
    """The auth callback's answers. The last is repeated."""
    return [f"key-1:{SECRET}"]


@pytest.fixture
def scene(open_vfs, s3_server, fault_proxy, tokens, tmp_path, monkeypatch):
    skip_backoff(monkeypatch)
    proxy, source = fault_proxy(s3_server), make_database(tmp_path / "app.db")
    url = f"s3://{fresh_name()}?endpoint=http://{proxy.address}"
    with bcv.Container(url, auth=lambda *_: tokens[-1], timeout=1) as box:
        box.create(128 << 10)
        box.upload(source)
        yield Scene(proxy, box, open_vfs, source)


def is_block_request(seen):
    return is_block(seen.path.rpartition("/")[2])


@pytest.mark.parametrize("fault", PASSING)
def test_a_passing_fault_is_retried_at_open_in_a_scan_and_in_an_upload(scene, fault):
    for moment, method in zip(MOMENTS, ("GET", "GET", "PUT"), strict=True):
        scene.struck = 0
        scene.spoil(PASSING[fault], method=method, when=is_block_request)
        if moment != "scan" and fault != "stall_halfway":
            scene.spoil(PASSING[fault], method=method, path="manifest.bcv")
        if moment != "upload":
            getattr(scene, moment)()
            assert scene.struck
    scene.run_from("upload")


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize(
    ("fault", "error", "cause"),
    [
        (faults.refuse(403, "AccessDenied", f"not with {SECRET}"), bcv.AuthError, "AccessDenied"),
        (faults.refuse(404, "NoSuchBucket"), bcv.Error, "NoSuchBucket|missing"),
        (faults.refuse(503, "SlowDown"), bcv.UnavailableError, "SlowDown.*gave up"),
        (faults.drop, bcv.UnavailableError, "gave up"),
    ],
    ids=["403", "404", "503", "drop"],
)
def test_a_lasting_fault_is_named_without_the_secret_and_the_work_resumes(scene, moment, fault, error, cause):
    scene.run_up_to(moment)
    method = "PUT" if moment == "upload" else "GET"
    scene.spoil(fault, method=method, when=is_block_request, times=None)
    with pytest.raises(error, match=cause) as failure:
        getattr(scene, moment)()
    assert re.search(rf"({method} http\S+/|block )[0-9A-F]{{32}}\.bcv", str(failure.value))
    assert SECRET not in "".join(traceback.format_exception(failure.value))
    scene.proxy.heal()
    scene.run_from(moment)


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("renewed", [True, False])
def test_an_expired_token_is_asked_for_again(scene, tokens, moment, renewed):
    scene.run_up_to(moment)
    expired = faults.refuse(400, "ExpiredToken", "The provided token has expired.")
    # The first request of each step still passes, so that the token expires in the middle of it.
    scene.proxy.inject(faults.relay)
    scene.spoil(expired, when=lambda seen: "key-1/" in seen.headers["Authorization"], times=None)
    if not renewed:
        with pytest.raises(bcv.AuthError, match="expired"):
            getattr(scene, moment)()
    tokens.append(f"key-2:{SECRET}")
    scene.run_from(moment)


def test_a_token_that_expired_while_idle_is_replaced_at_the_next_poll(scene, tokens):
    scene.open()
    expired = faults.refuse(400, "ExpiredToken", "The provided token has expired.")
    scene.spoil(expired, path="manifest.bcv", when=lambda seen: "key-1/" in seen.headers["Authorization"], times=None)
    tokens.append(f"key-2:{SECRET}")
    scene.db.pragma("bcv_poll")
    assert run(scene.vfs, "SELECT httpcode FROM bcv_http_log WHERE uri LIKE '%manifest.bcv'") == [200, 400, 304]


def test_the_vfs_auth_callback_serves_a_restart_and_no_secret_is_kept(open_vfs, scene, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "bcv")
    scene.open()
    scene.upload()
    tables = [run(scene.vfs, f"SELECT * FROM {table}") for table in ("bcv_http_log", "bcv_container")]
    _, storage, user, container, _ = tables[1]
    scene.vfs.close()
    with open_vfs() as vfs, pytest.raises(bcv.AuthError, match="needs its credentials again"):
        vfs.poll("box")
    asked = []
    vfs = open_vfs(auth=lambda *place: asked.append(place) or f"key-3:{SECRET}")
    assert asked == []
    scene.proxy.heal()
    publish(vfs)
    vfs.attach(f"s3://{container}?endpoint=http://{scene.proxy.address}", "twin")
    assert asked == [(storage, user, container)] * 2
    assert all("key-3/" in seen.headers["Authorization"] for seen in scene.proxy.requests)
    assert SECRET not in repr(tables) + caplog.text + repr(vfs)
    files = [path for path in (tmp_path / "cache-bcv").rglob("*") if path.is_file()]
    assert files and not any(SECRET.encode() in path.read_bytes() for path in files)


def test_attaching_again_without_credentials_keeps_those_in_use(scene):
    scene.open()
    bucket = run(scene.vfs, "SELECT container FROM bcv_container")
    scene.vfs.attach(f"s3://{bucket}?endpoint=http://{scene.proxy.address}", "box", if_not_attached=True)
    scene.proxy.heal()
    scene.vfs.poll("box")
    assert "key-1/" in scene.proxy.requests[0].headers["Authorization"]


def test_an_upload_whose_last_reply_is_lost_succeeds_once(attached, tap, box, monkeypatch):
    skip_backoff(monkeypatch)
    vfs = attached(container=tap.box)
    tap.once("after", writes_manifest, drop_connection)
    publish(vfs)
    assert status(vfs, "ndirty, walfile") == (0, 0)
    tap.calls.clear()
    vfs.upload("box")
    assert tap.calls == []
    assert (box.databases()[0].version, query_stored(box, sql=COUNT)) == (2, ROWS + 1)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path, data: path.write_bytes(data[:5000] + bytes([data[5000] ^ 1]) + data[5001:]),
        lambda path, data: path.write_bytes(data[:-1]),
        lambda path, data: path.unlink(),
    ],
    ids=["changed", "short", "missing"],
)
@pytest.mark.parametrize("checksum", ["hints", "id"])
def test_a_bad_block_fails_the_query_by_name_and_is_not_cached(attached, tmp_path, spoil, checksum):
    box = make_container(tmp_path, name_bytes=24 if checksum == "id" else 16)
    path = block_path(box, box.manifest().blocks("app.db")[6])
    data = path.read_bytes()
    spoil(path, data)
    vfs = attached(container=box, hints=checksum == "hints")
    db = connect(vfs)
    with pytest.raises(bcv.DamagedError, match=rf"{path.name} of 'app\.db'"):
        db.execute(SCAN).fetchall()
    assert db.execute("SELECT cache FROM bcv_block WHERE blockno = 6").get == 0
    path.write_bytes(data)
    assert db.execute(SUMMARY).get == query_file(tmp_path / "source.db")
