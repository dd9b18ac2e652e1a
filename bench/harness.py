"""Runs each trial in a fresh process against the simulated store, pairs the runs, and prints ratios."""

import base64
import http.client
import importlib
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import bcv
from bench.store import AZURE_ACCOUNT

WORK = Path(__file__).parents[1] / "build" / "bench"
BUCKET = "bench"
Result = dict[str, Any]
Trial = Callable[[], Result]


@contextmanager
def simulated_store() -> Iterator[None]:
    """Start the store, and point this process and its children at it with dummy credentials."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "AZURE_", "GOOGLE_", "BCV_"))]:
        del os.environ[name]
    WORK.mkdir(parents=True, exist_ok=True)
    with subprocess.Popen(
        [sys.executable, "-m", "bench.store"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as store:
        assert store.stdout
        os.environ.update(
            BENCH_STORE=f"127.0.0.1:{int(store.stdout.readline())}",
            AWS_ACCESS_KEY_ID="dummy",
            AWS_SECRET_ACCESS_KEY="dummy",
            AWS_DEFAULT_REGION="us-east-1",
            AWS_CONFIG_FILE=os.devnull,
            AWS_SHARED_CREDENTIALS_FILE=os.devnull,
            AWS_EC2_METADATA_DISABLED="true",
            NO_GCE_CHECK="true",
            NO_PROXY="127.0.0.1",
        )
        yield


def control(query: str = "") -> dict[str, int]:
    """Set the store's pace or drop objects. Returns its counts since the last call."""
    with closing(http.client.HTTPConnection(os.environ["BENCH_STORE"])) as connection:
        connection.request("GET", f"/-/?{query}")
        return dict(json.loads(connection.getresponse().read()))


@contextmanager
def at_full_speed() -> Iterator[None]:
    control("slow=0")
    yield
    control("slow=1")


def url(prefix: str) -> str:
    return f"s3://{BUCKET}/{prefix}?endpoint=http://{os.environ['BENCH_STORE']}"


def container(prefix: str, module: str = "s3") -> bcv.Container:
    if module == "s3":
        return bcv.Container(url(prefix))
    storage, key = f"azure?emulator={os.environ['BENCH_STORE']}", base64.b64encode(b"dummy").decode()
    return bcv.Container(f"{BUCKET}/{prefix}", module=storage, user=AZURE_ACCOUNT, auth=key)


def boto(kind: str = "client") -> Any:
    import boto3
    import botocore.config

    config = botocore.config.Config(max_pool_connections=32)
    return getattr(boto3, kind)("s3", endpoint_url=f"http://{os.environ['BENCH_STORE']}", config=config)


def boto_transfers() -> Any:
    import boto3.s3.transfer

    return boto3.s3.transfer.TransferConfig(max_concurrency=16, preferred_transfer_client="classic")


def scratch() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(dir=WORK)


@contextmanager
def measured() -> Iterator[Result]:
    """Fills the result with the seconds, requests and bytes of the block."""
    result: Result = {}
    control()
    began = time.perf_counter()
    yield result
    result["seconds"] = time.perf_counter() - began
    result.update(control())


def anonymous_megabytes(pid: int) -> float:
    """Resident memory that no file backs, which leaves out the mapped cache. A child, such as a daemon, counts."""
    with suppress(OSError):
        if found := re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{pid}/status").read_text()):
            children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
            return int(found[1]) * 1024 / 1e6 + sum(anonymous_megabytes(int(child)) for child in children)
    return 0


def trial(function: Callable[..., Result], **arguments: Any) -> Trial:
    return partial(_in_new_process, function, arguments)


def _in_new_process(function: Callable[..., Result], arguments: dict[str, Any]) -> Result:
    # Or the write-back of the last trial's files would be charged to this one.
    os.sync()
    command = [sys.executable, "-m", "bench.harness", function.__module__, function.__name__, json.dumps(arguments)]
    peak = 0.0
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        while child.poll() is None:
            peak = max(peak, anonymous_megabytes(child.pid))
            time.sleep(0.01)
        if child.returncode or not child.stdout:
            sys.exit(f"the trial {function.__name__}({arguments}) failed")
        return {"memory": peak, **json.loads(child.stdout.read())}


def compare(title: str, trials: dict[str, Trial], rounds: int, against: list[str]) -> None:
    """Run the trials in turn, `rounds` times. A ratio is the median of the rounds' own ratios."""
    runs: dict[str, list[Result]] = {name: [] for name in trials}
    for _ in range(rounds):
        for name, run in trials.items():
            runs[name].append(run())
    answers = {json.dumps(result["answer"]) for results in runs.values() for result in results if "answer" in result}
    if len(answers) > 1:
        sys.exit(f"{title}: the trials disagree: {answers}")
    columns = ["", "seconds", *(f"÷ {name}" for name in against), "requests", "MB down", "MB up", "peak MB"]
    rows = []
    for name, results in runs.items():
        ratios = [ratio(results, runs[other]) for other in against]
        counts = [
            f"{median(results, 'requests'):.0f}",
            *(f"{median(results, key) / 1e6:.1f}" for key in ("down", "up")),
        ]
        rows.append([name, f"{median(results, 'seconds'):.3f}", *ratios, *counts, f"{median(results, 'memory'):.0f}"])
    print_table(f"{title} (median of {rounds})", columns, rows)


def median(results: list[Result], key: str) -> float:
    return float(statistics.median(result.get(key, 0) for result in results))


def ratio(ours: list[Result], theirs: list[Result]) -> str:
    return f"{statistics.median(a['seconds'] / b['seconds'] for a, b in zip(ours, theirs, strict=True)):.2f}"


def print_table(title: str, columns: list[str], rows: list[list[str]]) -> None:
    lines = [f"| {' | '.join(cells)} |" for cells in (columns, ["---"] * len(columns), *rows)]
    print(f"\n### {title}\n", *lines, sep="\n", flush=True)


@contextmanager
def daemon(directory: str) -> Iterator[int]:
    """Yields its process id."""
    command = [sys.executable, "-m", "bcv.cli", "daemon", directory, "-port", "0", "-readymessage"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout and process.stdout.readline() == b"READY\n"
            yield process.pid
        finally:
            process.terminate()


if __name__ == "__main__":
    print(json.dumps(getattr(importlib.import_module(sys.argv[1]), sys.argv[2])(**json.loads(sys.argv[3]))))
