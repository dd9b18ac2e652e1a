import signal
from datetime import timedelta

import pytest

import bcv
from bcv._objects import read_head
from bcv.vfs._shelf import SecureShelf
from bcv.vfs.daemon._protocol import sign
from tests.support.databases import make_database, query_file
from tests.support.emulators import AZURE_ACCOUNT, azure_sas, new_container

NAME = "payroll-figures.db"


def in_the_clear(daemon, site):
    """What can be recognised of the site's data, in the names and the bytes of the directory's files."""
    manifest = site.box.manifest()
    ids = [block for database in manifest.databases() for block in manifest.blocks(database.name)]
    bodies = query_file(site.source, "SELECT body FROM t WHERE id % 100 = 1")
    telltales = [NAME.encode(), b"BCVH", b"CREATE TABLE t(", *(body.encode()[:40] for body in bodies), *ids]
    telltales += [spelling.encode() for block in ids for spelling in (block.hex(), block.hex().upper())]
    found = set()
    for path in daemon.directory.rglob("*"):
        content = bytes(path) + (path.read_bytes() if path.is_file() else b"")
        found |= {telltale for telltale in telltales if telltale in content}
    return found


def address(place, alias="prod"):
    return {"alias": alias, "identity": bcv.Container(place)._location.identity, "secure": True}


def order(block_id):
    fields = {"database": "app.db", "digest": "", "block_size": 32768, "client": "", "strict": False, "hints": False}
    return fields | {"blocks": [block_id.hex()], "wanted": [0, 16]}


def test_any_slice_decrypts_and_no_two_seals_are_alike():
    shelf, data = SecureShelf(b"k" * 32), bytes(range(256)) * 4
    first, second = shelf.seal(data), shelf.seal(data)
    assert first[:16] != second[:16] and first[16:] != second[16:]
    view = shelf.unseal(memoryview(first))
    assert len(view) == len(data)
    assert all(view[start : start + 37] == data[start : start + 37] for start in range(len(data)))
    assert SecureShelf(b"x" * 32).unseal(memoryview(first))[:] != data


@pytest.mark.parametrize("block_size", [32768, 1 << 20])
def test_nothing_of_a_secure_container_is_on_disk_in_the_clear(daemon, make_site, block_size):
    site = make_site(6000, block_size=block_size, names=("app.db", NAME))
    client = daemon.start().reader(site.url, secure=True)
    client.get("SELECT body FROM t WHERE id = 3000", f"/prod/{NAME}")
    assert client.get(path=f"/prod/{NAME}") == site.summary
    site.publish()
    client.call("poll", "prod")
    assert (client.get(), client.get("PRAGMA integrity_check")) == (site.summary, "ok")
    with daemon.frozen():
        assert any(name.endswith(".hints") for name in daemon.files()) and sum(daemon.files().values()) > 1 << 20
        assert in_the_clear(daemon, site) == set()
    assert (daemon.stop(), daemon.files()) == (0, {})


def test_what_was_cached_in_the_clear_goes_when_it_is_attached_securely(daemon, make_site):
    site, other = make_site(names=("app.db", NAME)), make_site(10)
    client = daemon.start().reader(other.url, alias="other")
    client.get(path="/other/app.db")
    others = daemon.files()
    client.attach(str(site.box))
    client.prefetch()
    assert {NAME.encode(), b"BCVH", b"CREATE TABLE t("} < in_the_clear(daemon, site)
    with pytest.raises(bcv.ExistsError, match="not securely"):
        client.attach(str(site.box), secure=True)
    with pytest.raises(bcv.ExistsError, match="both ways"):
        client.attach(site.url, "second", secure=True)
    client.call("detach", "prod")
    client.attach(site.url, secure=True)
    assert daemon.files() == others
    # These two are the other container's.
    assert in_the_clear(daemon, site) == {b"BCVH", b"CREATE TABLE t("}


def test_only_a_client_whose_own_credentials_work_can_read_or_disturb_it(daemon, site, token):
    owner = daemon.start().reader(site.url, auth=token, secure=True)
    owner.prefetch()
    for auth in (None, "wrong-token"):
        stranger = daemon.client(auth=auth)
        for method, *args in (("get",), ("prefetch",), ("call", "poll", "prod"), ("call", "detach", "prod")):
            with pytest.raises(bcv.AuthError):
                getattr(stranger, method)(*args)
        for alias, secure in (("prod", True), ("prod", False), ("second", False), ("second", True)):
            with pytest.raises(bcv.AuthError):
                stranger.attach(site.url, alias, secure=secure)
        assert stranger.rows("SELECT * FROM bcv_database", "/") == stranger.rows("SELECT * FROM bcv_block", "/") == []
        assert stranger.rows("SELECT DISTINCT logmsg, uri FROM bcv_http_log", "/") == [(None, None)]
    assert daemon.client(auth=token).get() == site.summary
    assert owner.get("SELECT count(*) FROM bcv_http_log WHERE logmsg LIKE '%app.db%'", "/") > 0


def test_the_log_of_a_secure_container_stays_hidden_after_its_detach(daemon, site):
    owner = daemon.start().reader(site.url, secure=True)
    owner.prefetch()
    owner.call("detach", "prod")
    assert daemon.client().rows("SELECT DISTINCT logmsg, uri FROM bcv_http_log", "/") == [(None, None)]


def test_the_daemons_own_access_opens_nothing_for_a_client_without_a_proof(daemon, site):
    """The site is open to all here, as a bucket is to a daemon that has a role."""
    daemon.start().reader(site.url, secure=True).prefetch()
    link, honest = daemon.link(), daemon.link()
    manifest, block = read_head(site.box.store).data, site.box.manifest().blocks("app.db")[0]
    proof = sign(manifest, "can read", honest.client_id)
    place = {"storage": "file", "user": "", "container": str(site.box), "if_not_attached": True}
    for wrong in (None, "", proof, sign(b"", "can read", link.client_id)):
        with pytest.raises(bcv.AuthError, match="its own credentials"):
            link.ask("unlock", **address(site.url), proof=wrong)
        for secure in (False, True):
            with pytest.raises(bcv.AuthError, match="its own credentials"):
                link.ask("attach", alias="second", secure=secure, proof=wrong, **place)
    for op in ("manifest", "fetch", "fetch_later", "prefetch", "poll", "detach", "credentials"):
        with pytest.raises(bcv.AuthError, match="is a secure container"):
            link.ask(op, **address(site.url), **order(block), secret="x")
    honest.ask("unlock", **address(site.url), proof=proof)
    key = honest.ask("manifest", **address(site.url)).fields["key"]
    files = [path.read_bytes() for path in daemon.directory.rglob("*") if path.is_file()]
    assert not any(key.encode() in data or bytes.fromhex(key) in data for data in files)


def test_the_guessable_manifest_of_an_empty_container_earns_no_key_and_no_insecure_alias(daemon, site):
    box = bcv.Container(site.source.with_name("empty"))
    box.create(32768)
    url = site.url.replace("store", "empty")
    owner, link = daemon.start().reader(str(box), secure=True), daemon.link()
    link.ask("unlock", **address(str(box)), proof=sign(read_head(box.store).data, "can read", link.client_id))
    assert link.ask("manifest", **address(str(box))).fields["key"] is None
    site.source.with_name("link").symlink_to(str(box))
    with pytest.raises(bcv.ExistsError, match="both ways"):
        owner.attach(str(site.source.with_name("link")), "second")
    box.upload(site.source, "app.db")
    with pytest.raises(bcv.AuthError):
        link.ask("fetch", **address(str(box)), **order(box.manifest().blocks("app.db")[0]))
    with pytest.raises(bcv.ExistsError, match="both ways"):
        owner.attach(url, "second")
    owner.call("poll", "prod")
    assert owner.get() == site.summary
    with pytest.raises(bcv.AuthError):
        link.ask("manifest", **address(str(box)))


def test_no_spelling_gives_it_an_insecure_alias_even_after_a_restart(daemon, site, token, make_site):
    owner = daemon.start().reader(site.url, auth=token, secure=True)
    for place in (site.url, str(site.box)):
        with pytest.raises(bcv.ExistsError, match="both ways"):
            owner.attach(place, "second", auth=token)
    daemon.restart()
    client, other = daemon.client(), make_site(10)
    with pytest.raises(bcv.ExistsError, match="attach that one again first"):
        client.attach(str(site.box), "second")
    client.attach(site.url, auth=token, secure=True)
    with pytest.raises(bcv.ExistsError, match="both ways"):
        client.attach(str(site.box), "second")
    client.attach(other.url, "second")
    assert client.get(path="/second/app.db") == other.summary


def test_after_a_kill_the_key_is_new_and_each_client_proves_itself_again(daemon, site, token):
    site.tokens = {"first-token", "revoked-token"}
    client = daemon.start().reader(site.url, auth=token, secure=True)
    revoked, running = daemon.client(auth="revoked-token"), daemon.client(auth=token)
    running.get("BEGIN; SELECT k FROM t WHERE id = 1")
    client.prefetch()
    assert revoked.get() == client.get() == site.summary
    daemon.stop(signal.SIGKILL)
    old_files = daemon.files().keys()
    site.tokens = {"first-token"}
    daemon.start()
    assert daemon.files() == {} and daemon.status()["containers"][0]["secure"] is True
    assert running.get() == client.get() == daemon.forked(client).get() == site.summary
    assert daemon.files() and not daemon.files().keys() & old_files
    for stranger in (revoked, daemon.client()):
        with pytest.raises(bcv.AuthError):
            stranger.get()
    assert in_the_clear(daemon, site) == set()


def test_azure_decides_who_gets_the_key(daemon, request, azure_server, tmp_path):
    source = make_database(tmp_path / "source.db")
    with new_container(request, "azure") as box:
        box.create(32768)
        box.upload(source, "app.db")
    name = box._location.container
    options = {"module": f"azure?emulator={azure_server}&sas=1", "user": AZURE_ACCOUNT, "secure": True}
    owner = daemon.start().reader(name, auth=azure_sas(name, "r"), **options)
    assert owner.get() == query_file(source)
    token = tmp_path / "sas"
    token.write_text(azure_sas(name, "r", valid_for=timedelta(hours=-1)))
    late = daemon.client(auth=token)
    for wrong in (token, azure_sas("another", "r")):
        with pytest.raises(bcv.AuthError):
            late.attach(name, auth=wrong, **options)
    with pytest.raises(bcv.AuthError):
        late.get()
    token.write_text(azure_sas(name, "r"))
    assert late.get() == query_file(source)
