import subprocess
import sys
from pathlib import Path

import psutil

import bcv
from tests.support.databases import make_database

COMMAND = [sys.executable, Path(__file__).parents[1] / "examples/dask_fanout.py"]


def test_the_sample_is_answered_by_workers_that_listen_on_loopback_only(tmp_path):
    listening = set()
    with subprocess.Popen(COMMAND, cwd=tmp_path, text=True, stdout=subprocess.PIPE) as process:
        parent = psutil.Process(process.pid)
        while process.poll() is None:
            try:
                for member in (parent, *parent.children(recursive=True)):
                    listening |= {c.laddr.ip for c in member.net_connections() if c.status == psutil.CONN_LISTEN}
                process.wait(0.2)
            except (psutil.Error, subprocess.TimeoutExpired):
                pass
        output = process.stdout.read()
    assert process.returncode == 0 and listening == {"127.0.0.1"}
    assert output.splitlines() == [f"shop-{shop}.db [(1000, {shop}000)]" for shop in range(1, 5)]


def test_workers_read_from_s3(s3_url, tmp_path):
    box = bcv.Container(s3_url)
    box.create(32768)
    for rows in (10, 20, 30):
        box.upload(make_database(tmp_path / f"{rows}.db", rows))
    result = subprocess.run([*COMMAND, s3_url, "SELECT count(*) FROM t"], cwd=tmp_path, text=True, capture_output=True)
    assert result.stdout.splitlines() == [f"{rows}.db [({rows},)]" for rows in (10, 20, 30)], result.stderr
