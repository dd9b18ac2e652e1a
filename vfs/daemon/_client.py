"""The backend of a VFS whose cache directory belongs to a daemon."""

import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from bcv._container import Container
from bcv._errors import AuthError, Error
from bcv._requests import RequestLog
from bcv.vfs._backend import Row
from bcv.vfs._credentials import remote_of, restored_remote
from bcv.vfs._directory import Directory
from bcv.vfs._local import Settings, closed, not_attached
from bcv.vfs._mappings import Mappings
from bcv.vfs._state import Attachment
from bcv.vfs.daemon import _signal
from bcv.vfs.daemon._link import Link
from bcv.vfs.daemon._protocol import Message, attachment_in, describe
from bcv.vfs.daemon._shared_mount import SharedMount, ask_with_proof

_REPORT_EVERY_SECONDS = 1.0
_REPORTS_APART_SECONDS = 0.02
_NAMES_PER_REPORT = 8192
_MOST_POSTPONED = 64


class DaemonBackend:
    is_daemon = True

    def __init__(self, directory: Directory, settings: Settings) -> None:
        self.tuning = settings.tuning
        self.capacity = self.requests = 0
        self.signal = memoryview(b"")
        self.mappings: Mappings = Mappings(directory.blocks, self._note_use)
        self._directory, self._settings = directory, settings
        self._log = RequestLog(max_entries=0)
        self._instance = ""
        self._mounts: dict[str, SharedMount] = {}
        self._attachments_seen = self._ageing_seen = -1
        self._closed = False
        self._start()
        try:
            self._catch_up()
        except BaseException:
            self.close()
            raise

    def _start(self) -> None:
        self.link = Link(self._directory, self._greet)
        self._lock, self._reporting, self._greeting = threading.RLock(), threading.Lock(), threading.Lock()
        self._postponed: deque[dict[str, Any]] = deque(maxlen=_MOST_POSTPONED)
        self._refused: dict[str, int] = {}
        self._used: set[str] = set()
        self._reported = self._reads()
        self._reported_activity: object = None
        self._report_is_due = False
        # Its `put` is safe from the garbage collector, which may be what closes a connection.
        self._wake: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._reporter: threading.Thread | None = None

    def _greet(self, greeting: Message) -> None:
        self.capacity, self.requests = greeting.get("capacity", int), greeting.get("requests", int)
        with self._greeting:
            if (instance := greeting.get("instance", str)) != self._instance:
                self.signal, self._instance = _signal.watch(self._directory.signal), instance
            # The daemon forgets a client whose connections have all closed, if only for a moment.
            self._report_is_due = True
            if self._reporter is None:
                reporter = threading.Thread(target=self._report_regularly, name="bcv-report", daemon=True)
                reporter.start()
                self._reporter = reporter

    def attach(self, box: Container, alias: str, *, secure: bool, if_not_attached: bool) -> None:
        remote = remote_of(box, self._settings.auth, self._log)
        fields = describe(Attachment(alias, remote.location, False, secure)) | {"if_not_attached": if_not_attached}
        with_proof = secure
        if not secure:
            try:
                self.link.ask("attach", secret=remote.session.secret(), **fields)
            except AuthError:
                # Either a proof is wanted, or our token has expired, which our own read will mend.
                with_proof = True
        if with_proof:
            ask_with_proof(self.link, remote, "attach", **fields)
        with self._lock:
            # Another client may have attached it just now, with its signal yet to come.
            self._attachments_seen = -1
            if (mount := self.find(alias)) and mount.attachment.location.identity == remote.location.identity:
                mount.use_credentials(remote)

    def detach(self, alias: str) -> None:
        if (mount := self.find(alias)) is None:
            raise not_attached(alias)
        self.report()
        mount.ask("detach")

    def attachments(self) -> list[Attachment]:
        return [mount.attachment for mount in self._catch_up().values()]

    def find(self, alias: str) -> SharedMount | None:
        return self._catch_up().get(alias)

    def rows(self, table: str) -> list[Row]:
        self.report()
        return self.link.ask("rows", table=table).get("rows", list)

    def survive_fork(self, error: Callable[[], Error]) -> bool:
        # The parent's sockets stay the parent's, and its reporting thread may have held any of these locks.
        self.link.leave_to_parent()
        self.mappings.lock = threading.Lock()
        self._attachments_seen = -1
        for mount in self._mounts.values():
            mount.start_afresh()
        self._start()
        return True

    def close(self) -> None:
        for mount in self._mounts.values():
            mount.users.disable(closed)
        self._closed = True
        self.report_soon()
        if self._reporter:
            # It sends the last report, but a frozen daemon must not hold up the close.
            self._reporter.join(1)
        self.link.close()
        self.mappings.clear()

    def age(self) -> None:
        if (ageing := _signal.ageing_part(self.signal[0])) != self._ageing_seen:
            self._ageing_seen = ageing
            self.mappings.age()
            self._report_is_due = True
            self.report_soon()

    def report_soon(self) -> None:
        self._wake.put(None)

    def fetch_later(self, fields: dict[str, Any]) -> None:
        """Never waits: the query that reads ahead may itself be warm."""
        if not self.link.tell_at_once("fetch_later", **fields):
            self._postponed.append(fields)
            self.report_soon()

    def report(self, *, only_news: bool = False) -> None:
        """Tell the daemon what is open, which files were used, and how reads have fared."""
        with self._reporting:
            activity = {alias: found for alias, mount in self._mounts.items() if (found := mount.users.activity())}
            reads, used = self._reads(), [self._used.pop() for _ in range(min(len(self._used), _NAMES_PER_REPORT))]
            has_news = self._report_is_due or used or (activity, reads) != (self._reported_activity, self._reported)
            if only_news and not has_news:
                return
            self._report_is_due = False
            hits, misses = (max(0, now - before) for now, before in zip(reads, self._reported, strict=True))
            reply = self.link.ask("report", activity=activity, used=used, hits=hits, misses=misses)
            self._refused = reply.get("refused", dict)
            self._reported_activity, self._reported = activity, reads

    def _reads(self) -> tuple[int, int]:
        counts = [mount.users.hits_and_misses() for mount in self._mounts.values()]
        return sum(hits for hits, _ in counts), sum(misses for _, misses in counts)

    def _note_use(self, name: str) -> None:
        self._used.add(name)
        if len(self._used) == 1:
            self.report_soon()

    def _report_regularly(self) -> None:
        """Off the queries' path, so that a warm one never waits for the daemon."""
        swept, is_last = -1, False
        while not is_last:
            with suppress(queue.Empty):
                self._wake.get(timeout=_REPORT_EVERY_SECONDS)
                while True:
                    self._wake.get_nowait()
            is_last = self._closed
            self.age()
            with suppress(Error):
                while self._postponed and not is_last:
                    self.link.ask("fetch_later", wait=False, **self._postponed.popleft())
                # After a restart even with no news, so that the daemon learns who its clients are.
                self.report(only_news=self.link.is_connected())
            for alias, refusal in self._refused.items():
                if not self._closed and (mount := self._mounts.get(alias)):
                    mount.answer_refusal(refusal)
            if swept != self._ageing_seen:
                swept = self._ageing_seen
                self.mappings.drop_evicted()
            if not self._closed:
                time.sleep(_REPORTS_APART_SECONDS)

    def _catch_up(self) -> dict[str, SharedMount]:
        with self._lock:
            seen = _signal.manifests_part(self.signal[0]) if self._instance else -1
            if seen < 0 or seen != self._attachments_seen:
                listed = [
                    attachment_in(Message(item)) for item in self.link.ask("attachments").get("attachments", list)
                ]
                self._mounts = {attachment.alias: self._mount(attachment) for attachment in listed}
                self._attachments_seen = seen
            return self._mounts

    def _mount(self, attachment: Attachment) -> SharedMount:
        known = self._mounts.get(attachment.alias)
        if known and known.attachment == attachment:
            return known
        remote = restored_remote(attachment, self._settings.auth, self._log, requests=self._settings.requests)
        return SharedMount(self, attachment, remote)
