import pytest

import bcv
from tests.support.databases import FILL, make_database, query_file
from tests.support.proxy import stall
from tests.vfs.daemon.harness import eventually, together
from tests.vfs.daemon.worker import SUMMARY


def test_after_a_poll_the_next_transaction_is_new_and_a_running_one_is_not(daemon, site):
    poller, idle, busy = daemon.start().reader(site.url), daemon.client(), daemon.client()
    first = idle.get()
    busy.get("BEGIN; SELECT k FROM t WHERE id = 1")
    for sql in ("DELETE FROM t WHERE id > 100; VACUUM", FILL.replace("?", "5000"), "ALTER TABLE t ADD note DEFAULT 7"):
        old, new = site.summary, site.publish(sql)
        assert idle.get() == old
        poller.get("PRAGMA bcv_poll")
        assert together([idle, poller], "get") == [new] * 2
        assert busy.get(f"PRAGMA shrink_memory; {SUMMARY}") == first
    busy.get("COMMIT")
    assert together([idle, busy], "get", "SELECT sum(note) FROM t") == [7 * 5100] * 2
    assert busy.get("PRAGMA integrity_check") == "ok"


def test_transactions_that_race_with_polls_each_see_one_version(daemon, site):
    poller, readers = daemon.start().reader(site.url), [daemon.client(), daemon.client()]
    balance = "PRAGMA shrink_memory; SELECT sum(k) FROM t NOT INDEXED"
    for _ in range(20):
        site.publish("UPDATE t SET k = k + iif(id = 1, 1, -1) WHERE id IN (1, 2000)")
        for reader in readers:
            reader.send("answers", balance, 15)
        poller.call("poll", "prod")
        assert [reader.result() for reader in readers] == [{site.summary[1]}] * 2
    assert together(readers, "get", "SELECT k FROM t WHERE id = 1") == [7919 + 20] * 2


def test_an_open_connection_follows_a_database_that_is_deleted_and_made_anew(daemon, site, tmp_path):
    client = daemon.start().reader(site.url)
    client.get()
    site.box.delete("app.db")
    client.call("poll", "prod")
    with pytest.raises(bcv.NotFoundError, match="no longer exists"):
        client.get()
    other = make_database(tmp_path / "other.db", 30, page_size=1024)
    site.box.upload(other, "app.db")
    client.call("poll", "prod")
    assert client.get() == query_file(other)


def test_pollinterval_polls_unasked_and_past_a_store_that_has_stalled(daemon, site, make_site):
    stalled = make_site(10)
    client = daemon.start("-pollinterval", "0.05", "-httptimeout", "600").reader(stalled.url, alias="stalled")
    client.attach(site.url)
    client.get()
    stalled.proxy.inject(stall, times=None)
    for _ in range(3):
        site.publish()
        eventually(lambda: client.get() == site.summary)


@pytest.mark.parametrize("secure", [False, True])
def test_pollinterval_gets_new_credentials_from_a_client_that_asks_for_nothing(daemon, site, token, secure):
    client = daemon.start("-pollinterval", "0.05").reader(site.url, auth=token, secure=secure)
    bystander = daemon.client(auth="meant-for-another-store")
    client.prefetch()
    client.get()
    token.write_text("second-token")
    site.tokens = {"second-token"}
    site.publish()
    eventually(lambda: client.get() == site.summary)
    daemon.restart("-pollinterval", "0.05")
    site.publish()
    eventually(lambda: client.get() == site.summary)
    bystander.call("close")
    assert not any("another-store" in seen.headers["Authorization"] for seen in site.proxy.requests)


@pytest.mark.parametrize("secure", [False, True])
def test_an_expired_token_is_replaced_from_the_callback_or_else_named(daemon, site, token, secure):
    client = daemon.start().reader(site.url, auth=token, secure=secure)
    client.get("SELECT k FROM t WHERE id = 1")
    site.tokens = {"second-token"}
    with pytest.raises(bcv.AuthError, match="wrong, expired") as refusal:
        client.get()
    assert "first-token" not in str(refusal.value)
    token.write_text("second-token")
    assert client.get() == site.summary
    token.write_text("third-token")
    site.tokens = {"third-token"}
    site.publish()
    client.call("poll", "prod")
    assert client.get() == site.summary


def test_one_clients_wrong_credentials_do_not_replace_the_working_ones(daemon, site, token):
    daemon.start().reader(site.url, auth=token)
    careless = daemon.client()
    with pytest.raises(bcv.AuthError):
        careless.attach(site.url, auth="wrong-token")
    assert daemon.client().get() == site.summary
