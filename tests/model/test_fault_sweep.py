"""Fails each store call of a VFS's upload, poll and bcv_kv commit in turn, before and after it takes effect."""

import shutil
from contextlib import closing

import apsw
import pytest

import bcv
from bcv._kv import KeyValues
from tests.model.store import LASTING_FAULTS, Bucket, Fault, Line
from tests.support.databases import SUMMARY, change, contents, make_database, query_file, stored_blocks, used_blocks

UPDATE = "UPDATE t SET k = k + 1 WHERE id IN (1, 60)"
NEW = "CREATE TABLE t(k, body); INSERT INTO t VALUES(7, 'abc')"


class Site:
    """A container that holds app.db, and a VFS with an empty cache attached to it."""

    def __init__(self, objects, folder):
        self.bucket = Bucket()
        self.bucket.objects = dict(objects)
        self.line, self.bystander = Line(self.bucket), Line(self.bucket)
        self.folder = folder
        self.vfs = bcv.VFS(folder, "sweep", read_ahead=False)
        self.vfs.attach(self.line.box, "box")
        self.held = []

    def connect(self, name):
        return apsw.Connection(f"/box/{name}", vfs="sweep")

    def run(self, name, sql):
        with closing(self.connect(name)) as db:
            return db.execute(sql).get

    def restart(self):
        """From the files as they are now, as after a kill."""
        copy = shutil.copytree(self.folder, f"{self.folder}-killed", ignore=shutil.ignore_patterns("blocks"))
        self.close()
        self.vfs = bcv.VFS(copy, "sweep", read_ahead=False)

    def close(self):
        while self.held:
            self.held.pop().close()
        self.vfs.close()


def change_and_evict(site, _):
    site.run("app.db", UPDATE)
    for path in site.folder.glob("blocks/*"):
        path.unlink(missing_ok=True)


def change_and_fall_behind(site, changed):
    site.run("app.db", UPDATE)
    site.bystander.box.copy("app.db", "other.db")


def fall_behind(site, changed):
    site.held.append(db := site.connect("app.db"))
    db.execute(SUMMARY).fetchall()
    site.bystander.box.upload(changed, "app.db", replace=True)


def upload_unseen(site, changed):
    site.run("app.db", UPDATE)
    site.line.plan([Fault("put manifest", 0, "down after")])
    with pytest.raises(bcv.StoreError):
        site.vfs.upload("box")
    site.line.plan()
    site.bystander.box.copy("app.db", "other.db")
    site.bystander.box.copy("other.db", "app.db")


def upload(site):
    site.vfs.upload("box")


def poll(site):
    site.vfs.poll("box")


# What comes first, the call under test, and then each database's content and version.
CASES = {
    "upload a change": (change_and_evict, upload, {"app.db": ("changed", 2)}),
    "upload after a race": (change_and_fall_behind, upload, {"app.db": ("changed", 2), "other.db": ("first", 1)}),
    "upload a new one": (lambda s, _: s.run("new.db", NEW), upload, {"app.db": ("first", 1), "new.db": ("new", 1)}),
    "upload a copy": (
        lambda s, _: s.vfs.copy("box", "app.db", "new.db"),
        upload,
        {"app.db": ("first", 1), "new.db": ("first", 1)},
    ),
    "upload a deletion": (lambda s, _: s.vfs.delete("box", "app.db"), upload, {}),
    "poll": (fall_behind, poll, {"app.db": ("changed", 2)}),
    "poll after a lost reply": (upload_unseen, poll, {"app.db": ("changed", 3), "other.db": ("changed", 1)}),
}
FAULTS = [
    *((what, False) for what in ("dropped", "reply lost", "refused", "refused after", "down after", "down and late")),
    *((what, True) for what in ("down", "down after")),
]


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    line, source = Line(Bucket()), make_database(tmp_path_factory.mktemp("template") / "source.db", 60)
    line.box.create(16384)
    line.box.upload(source, "app.db")
    names = {query_file(source): "first", change(source, UPDATE): "changed", (1, 7, 3): "new"}
    return line.bucket.objects, source, names


def each_failure(template, folder, prepare, action, what, restart):
    """Yield a site for each call that `action` makes, after that call has failed, and whether `action` did."""
    objects, changed, _ = template
    with closing(Site(objects, folder / "whole")) as site:
        prepare(site, changed)
        site.line.plan()
        action(site)
        faults = [Fault(call, number, what) for call, count in site.line.calls.items() for number in range(count)]
    fired = 0
    for number, fault in enumerate(faults):
        with closing(Site(objects, folder / str(number))) as site:
            prepare(site, changed)
            site.line.plan([fault])
            print(fault)
            failed = False
            try:
                action(site)
            except bcv.StoreError:
                assert what in LASTING_FAULTS
                failed = True
            fired += bool(site.line.fired)
            site.line.plan()
            if restart:
                site.restart()
            yield site, failed
    assert fired


@pytest.mark.parametrize(("what", "restart"), FAULTS)
@pytest.mark.parametrize("case", CASES)
def test_the_container_stays_healthy_and_a_retry_takes_effect_once(template, tmp_path, case, what, restart):
    (prepare, action, expected), names = CASES[case], template[2]
    with closing(each_failure(template, tmp_path, prepare, action, what, restart)) as failures:
        for site, failed in failures:
            box = site.bystander.box
            if failed:
                for name, answer in contents(box).items():
                    assert names[answer] in ("first", expected.get(name, ("first",))[0])
                site.bucket.deliver_late_requests()
                action(site)
            answers = contents(box)
            assert {d.name: (names[answers[d.name]], d.version) for d in box.databases()} == expected
            assert all(db.execute(SUMMARY).get == answers["app.db"] for db in site.held)
            while site.held:
                site.held.pop().close()
            assert {name: site.run(name, SUMMARY) for name in answers} == answers
            # Refused if anything still counts as unsent.
            site.vfs.detach("box")
            box.cleanup(0)
            assert stored_blocks(box) == used_blocks(box)


@pytest.mark.parametrize(("what", "restart"), FAULTS)
def test_a_bcv_kv_commit_is_whole_or_absent_and_a_retry_succeeds(template, tmp_path, what, restart):
    def connect(site, _):
        site.held.append(site.connect(""))

    def commit(site):
        site.held[0].execute("BEGIN; REPLACE INTO bcv_kv VALUES('a', 1); REPLACE INTO bcv_kv VALUES('b', 2); COMMIT")

    def stored(site):
        values = KeyValues.read(site.bystander.box.store)
        return values.get("a"), values.get("b")

    with closing(each_failure(template, tmp_path, connect, commit, what, restart)) as failures:
        for site, failed in failures:
            if restart:
                connect(site, None)
            if failed:
                assert stored(site) in ((None, None), (1, 2)) and not site.held[0].in_transaction
                site.bucket.deliver_late_requests()
                commit(site)
            assert stored(site) == (1, 2)
            assert site.held[0].execute("SELECT * FROM bcv_kv").fetchall() == [("a", 1), ("b", 2)]
