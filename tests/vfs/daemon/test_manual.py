import http.client
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

from tests.vfs.daemon.harness import PATIENCE, eventually

MANUAL = (Path(__file__).parents[3] / "docs/daemon.md").read_text()


def test_the_example_serves_from_several_workers_under_the_units_daemon(daemon, site, tmp_path, stack):
    _, command, *options, _ = shlex.split(re.search(r"^ExecStart=(.*)", MANUAL, re.MULTILINE)[1])
    assert command == "daemon"
    daemon.start(*options)
    script = tmp_path / "serve.py"
    script.write_text(re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1])
    arguments = [sys.executable, script, daemon.directory, site.url, "0"]
    server = stack.enter_context(subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, process_group=0))
    stack.callback(os.killpg, server.pid, signal.SIGKILL)
    port = int(server.stdout.readline().split()[-1])
    workers = set()

    def count():
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)) as connection:
            connection.request("GET", "/")
            words = connection.getresponse().read().split()
        workers.add(words[-1])
        return int(words[0])

    assert count() == 2000
    eventually(lambda: daemon.status()["clients"] == 5)
    site.publish("DELETE FROM t WHERE id > 10")
    daemon.client().call("poll", "prod")
    # Stopped, so that another worker has to answer.
    os.kill(first := int(next(iter(workers))), signal.SIGSTOP)
    eventually(lambda: "(stopped)" in Path(f"/proc/{first}/status").read_text())
    assert {count() for _ in range(10)} == {10} and len(workers) > 1
