"""A real daemon, real client processes, and a container on a loopback web server that can ask for a token."""

import multiprocessing
import os
import re
import signal
import socket
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from bcv.vfs._directory import Directory
from bcv.vfs.daemon import read_status
from bcv.vfs.daemon._link import Link
from tests.support.databases import change, make_container, query_file
from tests.support.proxy import FaultProxy, refuse
from tests.support.static import static_host
from tests.vfs.daemon.worker import serve

COMMAND = [sys.executable, "-m", "bcv.cli"]
PATIENCE = 60
BLOCK = r"/[0-9A-F]{32,}\.bcv$"

# Clients are forked from a clean process that has done the imports, which takes a tenth of the time.
_processes = multiprocessing.get_context("forkserver")
_processes.set_forkserver_preload(["bcv.vfs._vfs", "bcv.vfs.daemon", "bcv.modules.http", "pytest"])


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never came to pass"
        time.sleep(0.02)
    return result


class Client:
    """`client.get(...)` runs that method of `Worker` in the client's process."""

    def __init__(self, pipe, pid):
        self.pipe, self.pid = pipe, pid

    def send(self, method, *args, **options):
        self.pipe.send((method, args, options))

    def result(self):
        assert self.pipe.poll(PATIENCE), "the client is stuck"
        value, error = self.pipe.recv()
        if error:
            raise error
        return value

    def __getattr__(self, method):
        return lambda *args, **options: self.send(method, *args, **options) or self.result()

    def kill(self):
        os.kill(self.pid, signal.SIGKILL)


def together(clients, method, *args, **options):
    for client in clients:
        client.send(method, *args, **options)
    return [client.result() for client in clients]


class Daemon:
    """Its port stays reserved while it is down, so that a client that reconnects can reach nothing else."""

    def __init__(self, folder, stack):
        self.directory, self.output = folder / "cache", folder / "daemon.log"
        self._stack = stack
        self.move_port()

    def move_port(self):
        reservation = self._stack.enter_context(socket.socket())
        reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reservation.bind(("127.0.0.1", 0))
        self.port = reservation.getsockname()[1]

    def launch(self, *options):
        port = ["-port", self.port] if self.port else []
        with self.output.open("wb") as output:
            command = [*COMMAND, *map(str, ["daemon", *port, *options, self.directory])]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        self._stack.enter_context(self.process)
        self._stack.callback(self.process.kill)

    def start(self, *options):
        self.launch("-readymessage", *options)
        eventually(lambda: "READY\n" in self.log() or self.process.poll() is not None)
        assert self.process.poll() is None, self.log()
        return self

    def refusal(self, *options):
        """What another daemon on this directory says as it fails to start."""
        command = [*COMMAND, "daemon", "-port", "0", *map(str, options), self.directory]
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode != 0 and "Traceback" not in done.stderr
        return " ".join(done.stderr.split())

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(PATIENCE)

    def restart(self, *options):
        self.stop(signal.SIGKILL)
        self.start(*options)

    @contextmanager
    def frozen(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def log(self):
        return self.output.read_text()

    def status(self):
        return read_status(self.directory)

    def files(self):
        """The size of each file in the cache."""
        sizes = {}
        for path in self.directory.glob("blocks/*"):
            with suppress(FileNotFoundError):
                sizes[path.name] = path.stat().st_size
        return sizes

    def client(self, **options):
        ours, theirs = _processes.Pipe()
        process = _processes.Process(target=serve, args=(theirs,))
        process.start()
        theirs.close()
        for cleanup in (ours.close, process.join, process.kill):
            self._stack.callback(cleanup)
        client = Client(ours, process.pid)
        assert client.begin(self.directory, **options) is True
        return client

    def reader(self, place, **options):
        client = self.client()
        client.attach(place, **options)
        return client

    def forked(self, parent):
        """The child ends when its pipe is closed."""
        ours, theirs = _processes.Pipe()
        self._stack.callback(ours.close)
        with theirs:
            child = Client(ours, parent.fork(theirs))
        assert child.result() == child.pid
        return child

    def link(self):
        """For messages that the real client would not send."""
        return self._stack.enter_context(closing(Link(Directory(self.directory), lambda greeting: None)))

    def socket(self):
        return self._stack.enter_context(socket.create_connection(("127.0.0.1", self.port), PATIENCE))


def descriptors(pid):
    return len(os.listdir(f"/proc/{pid}/fd"))


def process_figure(pid, name):
    return int(re.search(rf"^{name}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text(), re.MULTILINE)[1])


class Site:
    """`box` writes to the folder that `url` serves. While `tokens` is not None, a request needs one of them."""

    def __init__(self, folder: Path, stack: ExitStack, *args, **options):
        folder.mkdir()
        self.box, self.source = make_container(folder, *args, **options), folder / "source.db"
        self.summary = query_file(self.source)
        self.tokens = None
        self.proxy = stack.enter_context(closing(FaultProxy(stack.enter_context(static_host(folder)).address)))
        self.proxy.inject(refuse(403), when=self._is_refused, times=None)
        self.url = f"http://{self.proxy.address}/store"

    def _is_refused(self, seen):
        return self.tokens is not None and seen.headers["Authorization"] not in {f"Bearer {t}" for t in self.tokens}

    def publish(self, sql="UPDATE t SET k = k + 1 WHERE id = 1"):
        self.summary = change(self.source, sql)
        self.box.upload(self.source, "app.db", replace=True)
        return self.summary

    def fetches(self):
        """How often each block, or each range of one, has been asked for."""
        requests = list(self.proxy.requests)
        return Counter((seen.path, seen.headers["Range"]) for seen in requests if re.search(BLOCK, seen.path))

    @property
    def blocks(self):
        return len(self.box.manifest().blocks("app.db"))
