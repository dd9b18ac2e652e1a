"""What the clients may see, worked out with plain SQLite and no part of the VFS."""

import hashlib
from contextlib import closing, contextmanager
from dataclasses import dataclass, field

import apsw

SCHEMA = """
    CREATE TABLE stamp(n); INSERT INTO stamp VALUES(0);
    CREATE TABLE t(id INTEGER PRIMARY KEY, k INTEGER, body BLOB);
"""


def add_functions(db):
    db.create_scalar_function("noise", lambda seed, size: hashlib.shake_128(b"%d" % seed).digest(size), 2)
    return db


def dump(db):
    """A digest of the schema and of every row."""
    schema = db.execute("SELECT type, name, sql FROM sqlite_schema ORDER BY name").fetchall()
    tables = [db.execute(f"SELECT * FROM {name}").fetchall() for kind, name, _ in schema if kind == "table"]
    return (
        [name for _, name, _ in schema],
        list(map(len, tables)),
        hashlib.md5(repr((schema, tables)).encode()).hexdigest(),
    )


@contextmanager
def opened(image):
    with closing(add_functions(apsw.Connection(":memory:"))) as db:
        if image:
            # A database in memory cannot be in WAL mode.
            db.deserialize("main", image[:18] + b"\1\1" + image[20:])
        yield db


@dataclass(frozen=True, eq=False)
class Content:
    """A plain SQLite file. Each transaction gives it a stamp that no other has."""

    stamp: int = 0
    image: bytes = field(default=b"", repr=False)
    dump: tuple = ()

    def after(self, sql):
        with opened(self.image) as db:
            db.execute(sql).fetchall()
            return Content(db.execute("SELECT n FROM stamp").get, db.serialize("main"), dump(db))


def stamp_of(content):
    return content and content.stamp


@dataclass(eq=False)
class Stored:
    """One version in the container. With no content, a time in which the name was free."""

    content: Content | None
    layout: object = None
    has_witness: bool = False
    """Whether it came with a block of its own, by which its writer can recognise it."""
    expired: bool = False

    @property
    def blocks(self):
        return self.layout.block_ids() if self.layout else []


@dataclass(eq=False)
class Change:
    """What a client has done to a database and, for all we know, still holds as unsent."""

    content: Content | None
    bases: set
    """The positions in the history that it may have started from."""
    origins: set
    """The versions whose blocks it may need."""
    landed: int | None = None
    """Where in the history it is, unless there is more to send."""
    attempts: dict = field(default_factory=dict)
    """Each layout that the client has tried to store, with the content that it had then."""
    name_was_free: bool = False


class View:
    """One database as one client may see it: its own changes, or else any version from `floor` on."""

    def __init__(self, history):
        self.history = history
        self.floor = len(history) - 1
        self.change = None

    def reached(self):
        """The position at which the container came to hold the change, whether or not the client knows."""
        change = self.change
        if change.landed is None and change.content is None:
            later = range(min(change.bases) + 1, len(self.history))
            return next((at for at in later if self.history[at].content is None), None)
        return change.landed

    def see(self, stamp):
        """Check the stamp that the client shows. Return the change that its next write would be part of."""
        if change := self.change:
            reached = self.reached()
            if stamp == stamp_of(change.content):
                if reached is not None:
                    change.bases |= self._positions(stamp, reached)
                return change
            assert reached is not None, f"unsent changes were lost: saw {stamp}, not {stamp_of(change.content)}"
            self.floor, self.change = reached, None
        positions = self._positions(stamp, self.floor)
        assert positions, f"saw {stamp}, not one of {[stamp_of(v.content) for v in self.history[self.floor :]]}"
        self.floor = min(positions)
        return Change(self.history[self.floor].content, positions, {self.history[at] for at in positions})

    def write(self, change, content):
        change.content, change.landed = content, None
        self.change = change

    def settle(self):
        """The client has said that it has nothing left to send."""
        if self.change:
            reached = self.reached()
            assert reached is not None, "an upload was acknowledged but not stored"
            self.floor, self.change = reached, None

    def note_landing(self):
        """An attempt counts whoever stored it: two clients can make the very same copy."""
        change = self.change
        for at in range(max(change.bases) + 1, len(self.history)) if change else ():
            if (version := self.history[at]).layout and version.layout in change.attempts:
                change.name_was_free |= any(self.history[base].content is None for base in change.bases)
                change.bases = {at}
                change.origins.add(version)
                change.landed = at if change.attempts[version.layout] is change.content else None

    def may_start_over(self):
        """A client that never heard that its new database was stored may store it again once it has been deleted."""
        return bool(self.change) and self.change.name_was_free and self.history[-1].content is None

    def may_conflict(self):
        if not self.change or all(is_current(self.history, at) for at in self.change.bases):
            return False
        reached = self.reached()
        return reached is None or self.history[reached].expired or not self.history[reached].has_witness

    def may_need(self):
        return {*self.history[self.floor :], *(self.change.origins if self.change else ())}

    def _positions(self, stamp, start):
        return {at for at in range(start, len(self.history)) if stamp_of(self.history[at].content) == stamp}


def is_current(history, position):
    return position == len(history) - 1 or history[position].content is history[-1].content is None
