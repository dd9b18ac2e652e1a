"""A private PostgreSQL server on 127.0.0.1. Each pytest-xdist worker that needs one starts its own."""

import glob
import os
import pwd
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

_USER = "bcv"
_START_SECONDS = 60
_PORT_ATTEMPTS = 5


@pytest.fixture(scope="session")
def postgres_url():
    """The SQLAlchemy URL of a superuser, password included. Tests share the database: name tables uniquely."""
    programs = _find_programs()
    if programs is None:
        pytest.skip("PostgreSQL is not installed: apt-get install postgresql")
    password = f"pw{secrets.token_hex(12)}"
    # Not under tmp_path, whose parents only their owner may enter.
    with tempfile.TemporaryDirectory(prefix="bcv-postgres-") as folder:
        _make_cluster(programs, Path(folder), password)
        with _serving(programs, Path(folder)) as port:
            yield f"postgresql+psycopg://{_USER}:{password}@127.0.0.1:{port}/postgres"


def _find_programs():
    debian = sorted(glob.glob("/usr/lib/postgresql/*/bin/initdb"), key=lambda path: float(Path(path).parts[-3]))
    initdb = debian[-1] if debian else shutil.which("initdb")
    return Path(initdb).resolve().parent if initdb else None


def _account():
    """Arguments for subprocess: PostgreSQL refuses to run as root."""
    if os.geteuid() != 0:
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


def _make_cluster(programs, folder, password):
    if account := _account():
        os.chown(folder, account["user"], account["group"])
    password_file = folder / "password"
    password_file.write_text(password)
    password_file.chmod(0o644)
    options = ["--auth=scram-sha-256", "--encoding=UTF8", "--locale=C", "--no-sync", f"--pwfile={password_file}"]
    command = [programs / "initdb", "--pgdata=data", f"--username={_USER}", *options]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, **account)
    if done.returncode:
        pytest.fail(f"initdb failed:\n{done.stdout}{done.stderr}")


@contextmanager
def _serving(programs, folder):
    log = folder / "log"
    for _ in range(_PORT_ATTEMPTS):
        port = _free_port()
        settings = ["--listen_addresses=127.0.0.1", "--unix_socket_directories=", "--fsync=off"]
        command = [programs / "postgres", "-D", "data", f"--port={port}", "--max_connections=200", *settings]
        with log.open("w") as output:
            server = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output, **_account())
        try:
            if _became_ready(server, folder):
                yield port
                return
        finally:
            # Immediate shutdown: the data is about to be deleted.
            server.send_signal(signal.SIGQUIT)
            server.wait(30)
        # Another worker may take the port between our finding it free and the server's bind.
        if "could not bind" not in log.read_text():
            break
    pytest.fail(f"PostgreSQL did not start:\n{log.read_text()}")


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _became_ready(server, folder):
    deadline = time.monotonic() + _START_SECONDS
    status = folder / "data" / "postmaster.pid"
    while server.poll() is None and time.monotonic() < deadline:
        try:
            if status.read_text().split()[-1:] == ["ready"]:
                return True
        except FileNotFoundError:
            pass
        time.sleep(0.02)
    return False
