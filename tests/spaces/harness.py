"""A real server process, and clients that speak to it over HTTP."""

import subprocess
import sys
from contextlib import contextmanager

import httpx

import bcv.spaces
from tests.support.emulators import fresh_name


class Server:
    def __init__(self, process, keyfile, log, http):
        self.process, self.keyfile, self.log, self.http = process, keyfile, log, http

    def client(self, space=None, db="main", ability="admin", **limits):
        space = space or fresh_name()
        token = bcv.spaces.issue_token(self.keyfile, space=space, db=db, ability=ability, **limits)
        return Client(self, space, db, token)


class Client:
    def __init__(self, server, space, db, token):
        self.server, self.space, self.db, self.token = server, space, db, token

    def sibling(self, ability="write", **limits):
        """Another token for the same database."""
        return self.server.client(self.space, self.db, ability, **limits)

    def via(self, server):
        return Client(server, self.space, self.db, self.token)

    def bearing(self, token):
        return Client(self.server, self.space, self.db, token)

    def post(self, content=None, json=None):
        headers = {"authorization": f"Bearer {self.token}"}
        return self.server.http.post("/invoke", content=content, json=json, headers=headers)

    def call(self, action, sql=None, params=None, **more):
        return self.post(
            json={"space": self.space, "db": self.db, "action": action, "sql": sql, "params": params} | more
        )

    def rows(self, sql, *params):
        return succeeded(self.call("query", sql, params))["rows"]

    def execute(self, sql, *params):
        return succeeded(self.call("execute", sql, params))

    def batch(self, *statements):
        return succeeded(self.call("batch", statements=statements))["results"]

    def outcome(self, *args, **more):
        return outcome(self.call(*args, **more))


def succeeded(response):
    assert response.status_code == 200, response.text
    return response.json()


def outcome(response):
    """As in "200", or "403 forbidden"."""
    return "200" if response.status_code == 200 else f"{response.status_code} {response.json()['error']['code']}"


@contextmanager
def running(folder, container, keyfile, *options):
    log = folder / f"{fresh_name()}.log"
    command = [sys.executable, "-m", "bcv.cli", "spaces", "serve", "-container", str(container), "-port", "0"]
    command += ["-keyfile", str(keyfile), "-cachedir", str(folder / "cache"), *options]
    with (
        log.open("w") as errors,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True) as process,
    ):
        try:
            line = process.stdout.readline()
            assert line.startswith("listening on http://127.0.0.1:"), log.read_text()
            # Without keep-alive, no request can race with the server's closing of an idle connection.
            limits = httpx.Limits(max_connections=None, max_keepalive_connections=0)
            # There is no TLS here, and loading the certificates is slow.
            with httpx.Client(base_url=line.split()[-1], timeout=120, limits=limits, verify=False) as http:
                yield Server(process, keyfile, log, http)
        finally:
            process.kill()
    assert "Traceback" not in log.read_text() and "unexpected" not in log.read_text(), log.read_text()
