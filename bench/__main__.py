"""python -m bench [--rounds N] [SECTION ...] prints Markdown tables."""

import argparse
import importlib
import os
import platform

import apsw

from bench.harness import simulated_store

SECTIONS = {
    "lookup": "cold",
    "scan": "cold",
    "layouts": "cold",
    "warm": "warm",
    "commits": "warm",
    "transfers": "transfers",
    "manifests": "transfers",
    "scale": "cold",
    "blobs": "blobs",
    "spaces": "spaces",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}")
    print(
        f"{os.cpu_count()} cores, {platform.system()} {platform.machine()}, Python {platform.python_version()}, "
        f"APSW {apsw.apsw_version()}. The store is simulated: 30 ms a request, 80 MB/s a connection."
    )
    with simulated_store():
        for name in options.sections or SECTIONS:
            getattr(importlib.import_module(f"bench.{SECTIONS[name]}"), name)(options.rounds)


main()
