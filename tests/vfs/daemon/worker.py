"""What runs in a client process. A test calls the methods of `Worker` through a pipe."""

import gc
import os
import sys
import threading
import time
from pathlib import Path

import apsw

import bcv
from bcv.vfs.daemon import _link

SUMMARY = "SELECT count(*), sum(k), sum(length(body)) FROM t"
APP = "/prod/app.db"


def serve(pipe):
    worker = Worker(pipe)
    while True:
        try:
            method, args, options = worker.pipe.recv()
        except EOFError:
            os._exit(0)
        try:
            outcome = getattr(worker, method)(*args, **options), None
        except Exception as error:
            outcome = None, error
        worker.pipe.send(outcome)


def _auth(auth):
    """A path stands for a callback that gives whatever the file holds at the time."""
    return (lambda *_: auth.read_text()) if isinstance(auth, Path) else auth


class Worker:
    def __init__(self, pipe):
        self.pipe = pipe
        self.connections = {}

    def begin(self, directory, auth=None, **options):
        self.vfs = bcv.VFS(directory, auth=_auth(auth), **options)
        return self.vfs.is_daemon

    def attach(self, place, alias="prod", *, secure=False, if_not_attached=True, auth=None, **options):
        box = bcv.Container(place, auth=_auth(auth), **options)
        return self.vfs.attach(box, alias, secure=secure, if_not_attached=if_not_attached)

    def call(self, method, *args):
        return getattr(self.vfs, method)(*args)

    def prefetch(self, name="app.db"):
        prefetch = self.vfs.prefetch("prod", name)
        prefetch.wait()
        return prefetch.done

    def start_prefetch(self):
        self.vfs.prefetch("prod", "app.db")

    def occupy_connections(self):
        """With a frozen daemon, leave this client no idle connection to it."""
        self.pollers = [threading.Thread(target=self.vfs.poll, args=("prod",), daemon=True) for _ in range(5)]
        for poller in self.pollers:
            poller.start()
        while self.vfs._backend.link._idle:
            time.sleep(0.01)

    def is_occupied(self):
        return all(poller.is_alive() for poller in self.pollers)

    def set_patience(self, seconds):
        """How long this client waits for a sign of life from the daemon."""
        _link.HANDSHAKE_SECONDS = seconds
        for peer in list(self.vfs._backend.link._idle):
            peer.settimeout(seconds)

    def rows(self, sql, path=APP):
        return self._connection(path).execute(sql).fetchall()

    def get(self, sql=SUMMARY, path=APP):
        return self._connection(path).execute(sql).get

    def answers(self, sql, times):
        return {self.get(sql) for _ in range(times)}

    def disconnect(self, path=APP):
        self.connections.pop(path).close()

    def footprint(self):
        gc.collect()
        return sys.getallocatedblocks()

    def fork(self, pipe):
        """The child serves `pipe`, with this process's VFS and connections."""
        if child := os.fork():
            pipe.close()
            return child
        self.pipe.close()
        self.pipe = pipe
        return os.getpid()

    def _connection(self, path):
        if path not in self.connections:
            self.connections[path] = apsw.Connection(path, vfs="bcv")
        return self.connections[path]
