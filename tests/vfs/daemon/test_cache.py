import re
import time
from collections import Counter

import pytest

import bcv
from bcv.vfs._shelf import Shelf
from tests.support.databases import change, make_container, query_file
from tests.support.proxy import relay
from tests.vfs.daemon.harness import descriptors, eventually, process_figure, together
from tests.vfs.daemon.worker import SUMMARY

UNCACHED = "PRAGMA shrink_memory; "


def slowly(exchange):
    time.sleep(0.05)
    relay(exchange)


def cache_name(place, block_id):
    return Shelf(bcv.Container(place)._location.identity.encode()).block(block_id)


@pytest.mark.parametrize("secure", [False, True])
def test_warm_queries_go_on_while_the_daemon_is_frozen(daemon, site, secure):
    client = daemon.start().reader(site.url, secure=secure)
    client.prefetch()
    client.get("SELECT count(*) FROM sqlite_schema")
    with daemon.frozen():
        assert client.answers(UNCACHED + SUMMARY, 20) == {site.summary}
        assert client.get("PRAGMA integrity_check") == "ok"


def test_a_warm_scan_does_not_wait_to_ask_for_the_blocks_beyond_it(daemon, make_site):
    site = make_site(8000)
    sql = "SELECT sum(length(body)) FROM t WHERE id BETWEEN 800 AND 4500"
    client = daemon.start().reader(site.url)
    client.get("SELECT sum(length(body)) FROM t WHERE id < 800")
    daemon.client(read_ahead=False).get(sql)
    fetched = len(site.fetches())
    with daemon.frozen():
        client.occupy_connections()
        assert client.get(sql) == query_file(site.source, sql)
        # Had it waited, it would have gone on only after the attempts that hold its connections had given up.
        assert client.is_occupied()
    eventually(lambda: len(site.fetches()) > fetched)


def test_warm_transactions_send_nothing_even_as_other_workers_start(daemon, site):
    client = daemon.start("-log", "m").reader(site.url)
    client.prefetch()
    client.get()
    before = len(daemon.log())
    daemon.reader(site.url).call("poll", "prod")
    assert client.answers(UNCACHED + "SELECT k FROM t WHERE id = 1", 500) == {7919}
    asked = Counter(re.findall(r"client 1 asks: '(\w+)'", daemon.log()[before:]))
    assert "client 2 asks: 'poll'" in daemon.log() and asked.keys() <= {"report"} and asked["report"] < 100


def test_what_a_client_keeps_reading_outlives_what_it_does_not(daemon, make_site):
    hot, idle, flood = make_site(500), make_site(500), make_site(12000)
    reader, flooder = daemon.start("-cachesize", "1M").client(), daemon.client(read_ahead=False)
    for alias, site in (("prod", hot), ("idle", idle), ("flood", flood)):
        reader.attach(site.url, alias)
    reader.get(), reader.get(path="/idle/app.db")
    for first in range(0, 12000, 600):
        flooder.get(f"SELECT sum(length(body)) FROM t WHERE id BETWEEN {first} AND {first + 600}", "/flood/app.db")
        assert reader.get(UNCACHED + SUMMARY) == hot.summary
        # A table of the daemon's waits for this client's report, which otherwise goes in the background.
        reader.rows("SELECT * FROM bcv_container")
    assert set(hot.fetches().values()) == {1}
    assert not {cache_name(idle.url, block) for block in idle.box.manifest().blocks("app.db")} & daemon.files().keys()


def test_use_is_reported_unasked(daemon, site):
    daemon.start().reader(site.url).prefetch()
    path = daemon.directory / "blocks" / cache_name(site.url, site.box.manifest().blocks("app.db")[3])
    written = path.stat().st_mtime_ns
    daemon.client().get("PRAGMA integrity_check")
    eventually(lambda: path.stat().st_mtime_ns > written)


def test_32_clients_share_one_fetch_of_each_block_and_all_see_a_poll(daemon, site):
    daemon.start()
    clients = [daemon.client() for _ in range(32)]
    together(clients, "attach", site.url)
    site.proxy.inject(slowly, times=None)
    assert together(clients, "get") == [site.summary] * 32
    assert together(clients, "get", "PRAGMA integrity_check") == ["ok"] * 32
    assert list(site.fetches().values()) == [1] * site.blocks
    assert daemon.status()["clients"] == 32
    site.publish()
    clients[0].call("poll", "prod")
    assert together(clients, "get") == [site.summary] * 32
    assert set(site.fetches().values()) == {1}


def test_large_blocks_and_their_ranges_are_each_fetched_once(daemon, make_site):
    site = make_site(50_000, block_size=4 << 20)
    clients = [daemon.start().reader(site.url), *(daemon.client() for _ in range(3))]
    site.proxy.inject(slowly, times=None)
    lookup = "SELECT body FROM t WHERE id = 30000"
    assert together(clients, "get", lookup) == [query_file(site.source, lookup)] * 4
    assert site.fetches() and all(span for _, span in site.fetches())
    together(clients, "start_prefetch")
    assert together(clients, "get") == [site.summary] * 4
    together(clients, "prefetch")
    assert set(site.fetches().values()) == {1}
    assert sum(span is None for _, span in site.fetches()) == site.blocks == 3


def test_the_cache_stays_within_its_size_and_clients_let_evicted_files_go(daemon, make_site):
    site = make_site(8000)
    clients = [daemon.start("-cachesize", "1M").reader(site.url), daemon.client(), daemon.client()]
    for client in clients:
        client.send("answers", UNCACHED + SUMMARY, 2)
    sizes = []
    while not all(client.pipe.poll() for client in clients):
        # Frozen, or one listing could count both a file and the one that replaces it.
        with daemon.frozen():
            sizes.append(sum(daemon.files().values()))
        time.sleep(0.05)
    assert [client.result() for client in clients] == [{site.summary}] * 3
    assert 900_000 < max(*sizes, sum(daemon.files().values())) <= 1 << 20
    # This leaves the others with mappings of files that are gone, although their names are back.
    assert clients[0].get(UNCACHED + SUMMARY) == site.summary

    def evicted_but_mapped(client):
        with open(f"/proc/{client.pid}/maps") as maps:
            return sum(str(daemon.directory) in line and "(deleted)" in line for line in maps)

    eventually(lambda: all(evicted_but_mapped(client) <= 3 for client in clients))


def test_a_torn_or_missing_cache_file_is_fetched_again(daemon, site):
    daemon.start().reader(site.url).prefetch()
    torn, missing = (cache_name(site.url, block) for block in site.box.manifest().blocks("app.db")[2:4])
    with open(daemon.directory / "blocks" / torn, "r+b") as file:
        file.write(bytes(20_000))
    (daemon.directory / "blocks" / missing).unlink()
    client = daemon.client()
    assert (client.get("PRAGMA integrity_check"), client.get()) == ("ok", site.summary)
    assert Counter(site.fetches().values()) == {1: site.blocks - 2, 2: 2}


def test_four_clients_that_prefetch_and_scan_fetch_each_block_once(daemon, site):
    clients = [daemon.start().reader(site.url), *(daemon.client() for _ in range(3))]
    site.proxy.inject(slowly, times=None)
    together(clients, "start_prefetch")
    assert together(clients, "get") == [site.summary] * 4
    assert together(clients, "prefetch") == [site.blocks] * 4
    assert list(site.fetches().values()) == [1] * site.blocks


def test_500_rounds_of_upload_and_poll_leak_nothing_and_a_failure_reaches_only_its_caller(daemon, tmp_path):
    box = bcv.Container(str(make_container(tmp_path, 20)), requests=1)
    source, manifest = tmp_path / "source.db", tmp_path / "store/manifest.bcv"
    daemon.start("-cachesize", "1M", "-httplognentry", "100")
    clients, pid = [daemon.reader(str(box)) for _ in range(4)], daemon.process.pid

    def rounds(numbers):
        for number in numbers:
            new = change(source, "PRAGMA synchronous=OFF; UPDATE t SET k = k + 1 WHERE id = 1")
            box.upload(source, "app.db", replace=True)
            if number == 250:
                aside = manifest.rename(tmp_path / "aside")
                with pytest.raises(bcv.NotFoundError, match=r"manifest\.bcv"):
                    clients[0].call("poll", "prod")
                assert together(clients, "get") == [(new[0], new[1] - 1, new[2])] * 4
                aside.rename(manifest)
            clients[number % 4].call("poll", "prod")
            assert together(clients, "get") == [new] * 4
        opened = [descriptors(process) for process in (pid, *(client.pid for client in clients))]
        return opened, together(clients, "footprint"), process_figure(pid, "RssAnon")

    (opened, objects, kib), (opened_later, objects_later, kib_later) = rounds(range(150)), rounds(range(150, 500))
    # Each client may keep four idle connections. A leak of one thing a round would show as 350.
    assert all(later <= earlier + 16 for earlier, later in zip(opened, opened_later, strict=True))
    assert all(later < earlier + 350 for earlier, later in zip(objects, objects_later, strict=True))
    assert kib_later < kib + 350 * 16
