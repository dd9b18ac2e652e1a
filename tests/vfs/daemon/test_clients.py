import json
import re
import subprocess

import apsw
import pytest

import bcv
from tests.support.databases import query_file
from tests.support.proxy import stall
from tests.vfs.daemon.harness import COMMAND, eventually, together


def test_a_client_reads_and_has_temp_tables_but_cannot_write(daemon, site, tmp_path):
    client = daemon.start().reader(site.url)
    assert (client.get(), client.get("PRAGMA integrity_check")) == (site.summary, "ok")
    for sql in ("DELETE FROM t", "CREATE TABLE u(x)", "PRAGMA user_version=3", "VACUUM", "PRAGMA bcv_upload"):
        with pytest.raises(apsw.ReadOnlyError):
            client.get(sql)
    for call in (("upload",), ("revert",), ("copy", "app.db", "b.db"), ("delete", "app.db")):
        with pytest.raises(bcv.ReadOnlyError, match="daemon's clients are read-only"):
            client.call(call[0], "prod", *call[1:])
    with pytest.raises(bcv.NotFoundError, match=r"new\.db"):
        client.get(path="/prod/new.db")
    client.get("PRAGMA temp.cache_size=2; CREATE TEMP TABLE kept AS SELECT * FROM t; DELETE FROM kept WHERE id > 1500")
    assert client.get("SELECT count(*) FROM kept JOIN t USING (id, body)") == 1500
    client.call("save", "prod", "app.db", tmp_path / "saved.db")
    assert query_file(tmp_path / "saved.db") == client.get() == site.summary


def test_the_tables_show_the_daemons_cache_and_requests(daemon, site):
    first, second = daemon.start().reader(site.url), daemon.client()
    first.get("PRAGMA bcv_client='web 1'")
    first.get("SELECT body FROM t WHERE id = 1000")
    assert second.prefetch() == site.blocks
    assert second.rows("SELECT name, storage, container FROM bcv_container") == [("prod", "http", site.url)]
    assert second.get("SELECT database, nblock, ncache, nclient FROM bcv_database") == (
        "app.db",
        site.blocks,
        site.blocks,
        2,
    )
    assert second.get("SELECT sum(cache) FROM bcv_block") == site.blocks
    assert {("web 1",), ("prefetch",)} <= set(second.rows("SELECT client FROM bcv_http_log WHERE httpcode = 200"))
    assert second.get("SELECT value FROM bcv_stat WHERE name = 'requests'") == len(site.proxy.requests)


def test_an_alias_belongs_to_one_container(daemon, site, make_site):
    first, second = daemon.start().reader(site.url), daemon.client()
    with pytest.raises(bcv.ExistsError, match="already attached"):
        second.attach(site.url, if_not_attached=False)
    with pytest.raises(bcv.ExistsError, match="already attached"):
        second.attach(make_site(10).url)
    with pytest.raises(bcv.NotFoundError, match="is not a container"):
        second.attach(f"{site.url}/nothing", "other")
    assert [entry["alias"] for entry in daemon.status()["containers"]] == ["prod"]
    assert together([first, second], "get") == [site.summary] * 2


def test_a_detach_is_refused_until_the_other_client_has_closed_its_connection(daemon, site, make_site):
    user, other = daemon.start().reader(site.url), daemon.client()
    user.get()
    with pytest.raises(bcv.BusyError, match="in use by 1 of"):
        other.call("detach", "prod")
    assert user.get() == site.summary
    user.disconnect()
    other.call("detach", "prod")
    with pytest.raises(bcv.NotFoundError, match="no container is attached as 'prod'"):
        user.get()
    successor = make_site(10)
    other.attach(successor.url)
    assert user.get() == successor.summary


def test_forked_workers_use_the_vfs_and_the_connection_of_their_parent(daemon, site):
    parent = daemon.start().reader(site.url)
    parent.get("SELECT k FROM t WHERE id = 1")
    family = [parent, *(daemon.forked(parent) for _ in range(4))]
    assert together(family, "get") == [site.summary] * 5
    assert daemon.status()["clients"] == 5
    site.publish()
    family[1].call("poll", "prod")
    family.pop().call("close")
    assert together(family, "get") == [site.summary] * 4
    eventually(lambda: daemon.status()["clients"] == 4)


def test_a_child_does_not_keep_its_dead_parent_or_its_prefetch_alive(daemon, site):
    parent = daemon.start().reader(site.url)
    site.proxy.inject(stall, when=lambda seen: "manifest" not in seen.path, times=None)
    parent.start_prefetch()
    eventually(site.fetches)
    child = daemon.forked(parent)
    parent.kill()
    site.proxy.heal()
    site.proxy.closed.set()
    eventually(lambda: daemon.status()["clients"] == 0)
    child.call("detach", "prod")
    assert daemon.status()["containers"] == []


def test_status_shows_containers_clients_cache_use_and_hit_rate(daemon, site):
    clients = [daemon.start("-cachesize", "8M").reader(site.url), daemon.client()]
    assert daemon.status()["cache"]["hit_rate"] is None
    clients[0].get()
    clients[0].prefetch()
    clients[0].rows("SELECT * FROM bcv_stat")
    cold = daemon.status()["cache"]
    clients[1].get()
    clients[1].rows("SELECT * FROM bcv_stat")
    found = json.loads(subprocess.check_output([*COMMAND, "status", "-json", daemon.directory]))
    assert (found["pid"], found["port"], found["clients"]) == (daemon.process.pid, daemon.port, 2)
    assert [(c["alias"], c["container"], c["databases"]) for c in found["containers"]] == [("prod", site.url, 1)]
    cache = found["cache"]
    assert (cache["size"], cache["used"]) == (8 << 20, sum(daemon.files().values()))
    assert cache["misses"] == cold["misses"] > 0 and cache["hits"] > cold["hits"] + 100
    assert cache["hit_rate"] == cache["hits"] / (cache["hits"] + cache["misses"])


def test_status_says_when_there_is_no_daemon(daemon):
    with pytest.raises(bcv.DaemonError, match=re.escape(f"no daemon is running in {daemon.directory}")):
        daemon.status()
    assert not daemon.directory.exists()


def test_connect_becomes_a_client_too(daemon, site):
    daemon.start()
    db = bcv.connect(f"{site.box}/app.db", cache_dir=daemon.directory)
    try:
        assert (db.execute("SELECT count(*) FROM t").get, daemon.status()["clients"]) == (2000, 1)
    finally:
        db.close()
