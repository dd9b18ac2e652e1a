"""Several VFS clients on one failing store, each step checked against the oracle."""

import itertools
import shutil
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import apsw
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

import bcv
from bcv import _codec
from bcv._keys import block_key
from bcv._manifest import find_layout
from tests.model.oracle import SCHEMA, Change, Content, Stored, View, add_functions, dump, is_current, opened
from tests.model.store import LASTING_FAULTS, MANIFEST, PASSING_FAULTS, Bucket, Fault, Line

NAMES = ("a.db", "b.db", "c.db")
INSERT = """
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {})
    INSERT INTO t(k, body) SELECT i * 7919 % 101, {} FROM n
"""
_vfs_numbers = itertools.count()

# Weighted, so that clients meet on one database and one client's steps build on each other.
clients = st.sampled_from([0, 0, 0, 1, 1, 2])
names = st.sampled_from([NAMES[0], NAMES[0], *NAMES])
page_sizes = st.sampled_from([4096, 512, 1024, 16384, 65536])
auto_vacuums = st.sampled_from(["none", "full", "incremental"])
sizes = st.sampled_from([0, 30, 700, 5000])
statements = st.one_of(
    st.builds(INSERT.format, st.integers(1, 20), sizes.map("noise(i, {})".format) | sizes.map("zeroblob({})".format)),
    st.builds("UPDATE t SET k = k + 1, body = noise(k, {}) WHERE id % {} = 0".format, sizes, st.integers(2, 30)),
    st.builds("DELETE FROM t WHERE id % {} > 0".format, st.integers(1, 10)),
    st.sampled_from(
        [
            "DELETE FROM t",
            "CREATE INDEX IF NOT EXISTS t_k ON t(k)",
            "DROP INDEX IF EXISTS t_k",
            "DROP TABLE IF EXISTS u; CREATE TABLE u AS SELECT id, k FROM t NOT INDEXED",
            "DROP TABLE IF EXISTS u; CREATE TABLE u(x PRIMARY KEY) WITHOUT ROWID; INSERT INTO u SELECT id FROM t",
            "CREATE TABLE IF NOT EXISTS u(x); ALTER TABLE u ADD COLUMN c{stamp} DEFAULT {stamp}",
            "DROP TABLE IF EXISTS u",
            "SAVEPOINT s; DELETE FROM t; ROLLBACK TO s",
            "PRAGMA incremental_vacuum",
        ]
    ),
)
# Twice in one transaction, the ALTER would add the same column.
scripts = st.lists(statements, max_size=3, unique=True)


def faults(calls, kinds=PASSING_FAULTS + LASTING_FAULTS):
    fault = st.builds(Fault, st.sampled_from(calls), st.sampled_from([0, 0, 0, 1, 2]), st.sampled_from(kinds))
    return st.lists(fault, max_size=3)


read_faults = faults(["get block", "get hints"], PASSING_FAULTS)
poll_faults = faults(["get manifest", "list", "get block"])
upload_faults = faults(["put manifest"] * 4 + ["put block", "put hints", "put history", "get manifest", "find block"])
cleanup_faults = faults(["put manifest", "delete block", "delete history", "get manifest", "get history", "list"])
rivals = st.none() | st.tuples(st.sampled_from(["before", "after"]), st.sampled_from(["write", "cleanup"]), names)


_steps = []


def step(weight, **arguments):
    """Hypothesis turns most rules off in each example, and then few uploads have anything to send or to clash with.

    So the machine has one rule, which chooses among steps by weight.
    """

    def register(method):
        _steps.extend([st.tuples(st.just(method.__name__), st.fixed_dictionaries(arguments))] * weight)
        return method

    return register


class Client:
    def __init__(self, bucket, folder, histories, cache_size):
        self.line = Line(bucket, spares_block_reads=True)
        self.folder, self.cache_size = folder, cache_size
        self.views = {name: View(history) for name, history in histories.items()}
        self.idle = {}
        self.readers = {}
        self.start()

    def start(self):
        self.vfs = bcv.VFS(self.folder, f"model-{next(_vfs_numbers)}", self.cache_size, busy_timeout=0, requests=4)

    def stop(self):
        for name in NAMES:
            self.disconnect(name)
        self.vfs.close()

    def open(self, name, flags=apsw.SQLITE_OPEN_READWRITE):
        return add_functions(apsw.Connection(f"/box/{name}", flags, vfs=self.vfs.name))

    def disconnect(self, name):
        if name in self.idle:
            self.idle.pop(name).close()
        if name in self.readers:
            self.readers.pop(name)[0].close()

    @contextmanager
    def looking_at(self, name, *, stay=False):
        """Yield a connection, or None if there is no such database, and the oracle's idea of what it shows."""
        db = self.idle.get(name)
        try:
            try:
                db = db or self.open(name)
                stamp = db.execute("SELECT n FROM stamp").get
            except bcv.NotFoundError:
                stamp = None
            yield None if stamp is None else db, self.views[name].see(stamp)
            if db and stay:
                self.idle[name] = db
        finally:
            if db and name not in self.idle:
                db.close()

    def look(self, name):
        with self.looking_at(name) as (_, seen):
            return seen


def check(db, content):
    assert dump(db) == content.dump
    assert db.execute("PRAGMA integrity_check").get == "ok"


class Clients(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp(prefix="bcv-model-"))
        self.bucket = Bucket()
        self.janitor = Line(self.bucket)
        self.histories = {name: [Stored(None)] for name in NAMES}
        self.stamps = itertools.count(1)
        self.clients = []
        self.manifests = {}

    @initialize(
        block_size=st.sampled_from([8192, 2048, 32768, 1 << 19]),
        id_size=st.sampled_from([16, 24, 32]),
        page_size=page_sizes,
        auto_vacuum=auto_vacuums,
        cached_blocks=st.sampled_from([1000, 4]),
    )
    def set_up(self, block_size, id_size, page_size, auto_vacuum, cached_blocks):
        self.janitor.box.create(block_size, id_size)
        self.manifest = self._note_manifest()
        self.janitor.on_manifest_sent = lambda *_: lambda: self._manifest_stored({})
        self.cache_size = max(cached_blocks * block_size, 1 << 17)
        self._add_client()
        self.create(0, NAMES[0], page_size, auto_vacuum, [INSERT.format(60, "noise(i, 700)")])
        self.upload(0, NAMES[0])
        self._add_client()
        self._add_client()

    def teardown(self):
        try:
            for client in self.clients:
                client.stop()
        finally:
            shutil.rmtree(self.folder)

    @step(3, who=clients, name=names, page_size=page_sizes, auto_vacuum=auto_vacuums, script=scripts)
    def create(self, who, name, page_size, auto_vacuum, script):
        with self._step(who, [name]) as client:
            if not (seen := self._vacancy(client, name)):
                return
            sql = f"BEGIN; {SCHEMA} {self._stamped(script)}; COMMIT"
            with closing(client.open(name, apsw.SQLITE_OPEN_READWRITE | apsw.SQLITE_OPEN_CREATE)) as db:
                db.execute(f"PRAGMA page_size={page_size}; PRAGMA auto_vacuum={auto_vacuum}; {sql}").fetchall()
                assert db.pragma("page_size") == page_size
            client.views[name].write(seen, Content().after(sql))

    @step(8, who=clients, name=names, script=scripts, stay=st.booleans(), faults=read_faults)
    def commit(self, who, name, script, stay=False, faults=()):
        self._write(who, name, f"BEGIN IMMEDIATE; {self._stamped(script)}; COMMIT", stay, faults)

    @step(6, who=clients, name=names, script=scripts, faults=upload_faults, rival=rivals)
    def poll_commit_and_upload(self, who, name, script, faults=(), rival=None):
        self.poll(who)
        self.commit(who, name, script)
        self.upload(who, name, faults, rival)

    @step(2, who=clients, name=names, stay=st.booleans())
    def vacuum(self, who, name, stay=False):
        self._write(who, name, "VACUUM", stay, ())

    @step(1, who=clients, name=names, script=scripts)
    def roll_back(self, who, name, script):
        with self._step(who, [name]) as client, client.looking_at(name) as (db, seen):
            if db:
                # So small a cache spills the transaction into the WAL.
                db.execute(f"PRAGMA cache_size=2; BEGIN; {self._stamped(script)}; ROLLBACK").fetchall()
                check(db, seen.content)

    @step(2, who=clients, name=names, mode=st.sampled_from(["PASSIVE", "FULL", "RESTART", "TRUNCATE"]))
    def checkpoint(self, who, name, mode):
        with self._step(who, [name]) as client, client.looking_at(name) as (db, _):
            if db:
                busy, _, _ = db.pragma("wal_checkpoint", mode)
                assert not busy or name in client.readers

    @step(4, who=clients, name=names, stay=st.booleans(), faults=read_faults)
    def read(self, who, name, stay=False, faults=()):
        with self._step(who, [name], faults) as client, client.looking_at(name, stay=stay) as (db, seen):
            if db:
                check(db, seen.content)

    @step(2, who=clients, name=names)
    def begin_reading(self, who, name):
        with self._step(who, [name]) as client, client.looking_at(name, stay=True) as (db, seen):
            if db and name not in client.readers:
                reader = client.open(name)
                client.readers[name] = reader, seen.content, client.views[name].floor, client.views[name].may_need()
                assert reader.execute("BEGIN; SELECT n FROM stamp").get == seen.content.stamp

    @step(3, end=st.booleans())
    def go_on_reading(self, end):
        for client in self.clients:
            for name, (db, content, floor, needed) in list(client.readers.items()):
                try:
                    check(db, content)
                except bcv.ExpiredError:
                    assert any(version.expired for version in (*needed, *self.histories[name][floor:]))
                    client.disconnect(name)
                    continue
                if end:
                    db.execute("COMMIT")
                    client.readers.pop(name)
                    # It becomes the idle connection, with the old version's pages in its cache.
                    if name in client.idle:
                        client.idle[name].close()
                    client.idle[name] = db

    @step(7, who=clients, name=st.none() | names, faults=upload_faults, rival=rivals)
    def upload(self, who, name, faults=(), rival=None):
        chosen = [name] if name else NAMES
        around = {rival[0]: lambda: self._interfere((who + 1) % 3, *rival[1:])} if rival else {}
        with self._step(who, chosen, faults, may_conflict=True, **around) as client:
            if name is None or client.views[name].change:
                try:
                    client.vfs.upload("box", name)
                except bcv.NotFoundError:
                    assert name and client.look(name).content is None
                for each in chosen:
                    client.views[each].settle()

    @step(5, who=clients, faults=poll_faults)
    def poll(self, who, faults=()):
        with self._step(who, NAMES, faults, may_conflict=True) as client:
            client.vfs.poll("box")
            for view in client.views.values():
                if view.may_start_over():
                    continue
                if view.change and view.reached() is None:
                    view.change.bases = {at for at in view.change.bases if is_current(view.history, at)}
                    assert view.change.bases, "a poll did not report a conflict"
                else:
                    view.floor, view.change = len(view.history) - 1, None

    @step(3, who=clients, source=names, name=st.sampled_from(NAMES))
    def copy(self, who, source, name):
        with self._step(who, [source, name]) as client:
            original, vacancy = client.look(source), self._vacancy(client, name)
            if original.content and vacancy:
                client.vfs.copy("box", source, name)
                vacancy.origins |= original.origins
                client.views[name].write(vacancy, original.content)

    @step(2, who=clients, name=st.sampled_from(NAMES))
    def delete(self, who, name):
        with self._step(who, [name]) as client:
            client.disconnect(name)
            view, seen = client.views[name], client.look(name)
            is_only_here = all(view.history[at].content is None for at in seen.bases)
            # While its first upload may yet arrive, either outcome would be right.
            if seen.content and not (is_only_here and seen.attempts):
                client.vfs.delete("box", name)
                view.write(seen, None)
                if is_only_here:
                    view.change = None

    @step(4, who=clients, name=st.sampled_from(NAMES))
    def revert(self, who, name):
        with self._step(who, [name]) as client:
            self._revert(client, name)

    @step(2, grace=st.sampled_from([0, 0, 3600]), faults=cleanup_faults)
    def cleanup(self, grace=0, faults=()):
        if not grace:
            for history in self.histories.values():
                for version in history[:-1]:
                    version.expired = version.content is not None
        self.janitor.plan(faults)
        try:
            self.janitor.box.cleanup(grace)
        except bcv.StoreError:
            assert self.janitor.has_failed
        self.janitor.plan()
        self._check_blocks()

    @step(2)
    def deliver_late_requests(self):
        self.bucket.deliver_late_requests()
        self._check_blocks()

    @step(2, who=clients)
    def evict(self, who):
        for path in self.clients[who].folder.glob("blocks/*"):
            path.unlink(missing_ok=True)

    @step(3, who=clients, abruptly=st.booleans())
    def restart(self, who, abruptly=False):
        """An abrupt one starts from the files as they were before anything was closed."""
        client = self.clients[who]
        if abruptly:
            copy = self.folder / f"copy-{next(self.stamps)}"
            client.folder = shutil.copytree(client.folder, copy, ignore=shutil.ignore_patterns("blocks"))
        client.stop()
        client.start()

    @step(1)
    def audit(self):
        """Every client shows what it should, and a newcomer shows the newest of everything."""
        newcomer = self._add_client()
        for who in range(len(self.clients)):
            for name in NAMES:
                self.read(who, name)
        self.clients.remove(newcomer)
        newcomer.stop()

    @rule(chosen=st.sampled_from(_steps).flatmap(lambda strategy: strategy))
    def take(self, chosen):
        getattr(self, chosen[0])(**chosen[1])

    def _add_client(self):
        client = Client(self.bucket, self.folder / f"client-{next(self.stamps)}", self.histories, self.cache_size)
        self.clients.append(client)
        client.vfs.attach(client.line.box, "box")
        client.line.on_manifest_sent = lambda data, expect: self._manifest_sent(client, data, expect)
        return client

    def _stamped(self, script):
        stamp = next(self.stamps)
        return ";".join([*script, "UPDATE stamp SET n = {stamp}"]).format(stamp=stamp)

    def _write(self, who, name, sql, stay, faults):
        with self._step(who, [name], faults) as client, client.looking_at(name, stay=stay) as (db, seen):
            if db:
                db.execute(sql).fetchall()
                client.views[name].write(seen, seen.content.after(sql))

    def _vacancy(self, client, name):
        """The change that would fill a name, unless it is taken or its deletion may be unsent."""
        seen = client.look(name)
        if seen.content is None and client.views[name].change is None:
            # With a connection open, it may still show a deletion after learning that the name is taken again.
            client.disconnect(name)
            seen = client.look(name)
        return None if seen.content or client.views[name].change else Change(None, seen.bases, set())

    def _revert(self, client, name):
        try:
            client.vfs.revert("box", name)
        except bcv.NotFoundError:
            assert client.look(name).content is None
        client.views[name].change = None

    def _interfere(self, who, how, name):
        if how == "cleanup":
            self.cleanup()
        else:
            self.revert(who, name)
            self.poll_commit_and_upload(who, name, [])

    @contextmanager
    def _step(self, who, touched, faults=(), *, may_conflict=False, **around):
        """Let through only the errors that have a cause."""
        client = self.clients[who]
        client.line.plan(faults, **around)
        try:
            yield client
        except bcv.StoreError:
            assert client.line.has_failed
        except bcv.ConflictError:
            assert may_conflict and any(client.views[name].may_conflict() for name in touched), "a false conflict"
        except bcv.BusyError:
            assert client.readers.keys() & touched
        except bcv.ExpiredError:
            stale = [name for name in touched if any(version.expired for version in client.views[name].may_need())]
            assert stale, "a version that cleanup must spare has expired"
            client.line.plan()
            for name in stale:
                client.disconnect(name)
                if client.views[name].change:
                    self._revert(client, name)
        finally:
            client.line.plan()

    def _manifest_sent(self, client, data, expect):
        manifest, replaced = _codec.decode(data), self.manifests[expect]
        sent = {name: (view.change, view.change.content) for name, view in client.views.items() if view.change}
        for name, (change, content) in sent.items():
            layout = find_layout(manifest, name)
            # The rest of the manifest is as the client last read it.
            if layout and layout != find_layout(replaced, name):
                change.attempts[layout] = content
                client.views[name].note_landing()
        return lambda: self._manifest_stored(sent)

    def _manifest_stored(self, sent):
        """The moment of truth: each database that changes must become what its writer had, and lose nobody's work."""
        old, self.manifest = self.manifest, self._note_manifest()
        known = frozenset().union(*(history[-1].blocks for history in self.histories.values()))
        for name, history in self.histories.items():
            if (layout := find_layout(self.manifest, name)) == find_layout(old, name):
                continue
            assert name in sent, f"{name} was changed by a client that had no change to it"
            change, content = sent[name]
            starts_over = change.name_was_free and history[-1].content is None
            assert starts_over or any(is_current(history, at) for at in change.bases), f"{name} was overwritten"
            assert (layout is None) == (content is None)
            blocks = layout.block_ids() if layout else []
            if layout:
                assert all(block_key(block) in self.bucket.objects for block in blocks), f"{name} has a hole"
                with opened(b"".join(self.bucket.objects[block_key(block)][0] for block in blocks)) as db:
                    check(db, content)
            history.append(Stored(content, layout, has_witness=not known.issuperset(blocks)))
            for client in self.clients:
                client.views[name].note_landing()

    def _note_manifest(self):
        data, version, _ = self.bucket.objects[MANIFEST]
        assert version not in self.manifests, "a manifest's bytes came back, so a stale write could pass"
        self.manifests[version] = _codec.decode(data)
        return self.manifests[version]

    def _check_blocks(self):
        kept = (version for history in self.histories.values() for version in history if not version.expired)
        assert all(block_key(block) in self.bucket.objects for version in kept for block in version.blocks)
