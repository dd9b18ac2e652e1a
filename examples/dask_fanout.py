"""One query over many databases, fanned out over Dask workers: python examples/dask_fanout.py [CONTAINER QUERY]

A Container pickles, so it travels to the workers as an argument, and each reads straight from the store.
Without arguments it makes a sample in a temporary folder. It needs `pip install 'dask[distributed]'`.
"""

import sys
import tempfile
from contextlib import closing
from pathlib import Path

import apsw
from dask.distributed import Client, LocalCluster

import bcv

SAMPLE_QUERY = "SELECT count(*), sum(amount) FROM sale"


def run_query(name: str, box: bcv.Container, query: str, cache_dir: Path | None) -> list[tuple]:
    with closing(bcv.connect(box, name=name, readonly=True, cache_dir=cache_dir)) as db:
        return db.execute(query).fetchall()


def fan_out(box: bcv.Container, query: str, cache_dir: Path | None = None) -> None:
    names = [database.name for database in box.databases()]
    # For many machines, give Client your scheduler's address instead.
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        # The scheduler serves health pages even with no dashboard, by default on a fixed port.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        # Not pure: the same call gives other rows once a database has changed.
        futures = client.map(run_query, names, box=box, query=query, cache_dir=cache_dir, pure=False)
        for name, rows in zip(names, client.gather(futures), strict=True):
            print(name, rows)


def make_sample(folder: Path) -> bcv.Container:
    box = bcv.Container(folder / "container")
    box.create(block_size=128 << 10)
    for shop in range(1, 5):
        with closing(bcv.connect(box, name=f"shop-{shop}.db", create=True, cache_dir=folder / "writer")) as db, db:
            db.execute("CREATE TABLE sale(amount INTEGER)")
            db.executemany("INSERT INTO sale VALUES(?)", [(shop,)] * 1000)
    return box


def main() -> None:
    if len(sys.argv) not in (1, 3):
        sys.exit("usage: python examples/dask_fanout.py [CONTAINER QUERY]")
    try:
        if sys.argv[1:]:
            fan_out(bcv.Container(sys.argv[1]), sys.argv[2])
        else:
            with tempfile.TemporaryDirectory() as folder:
                fan_out(make_sample(Path(folder)), SAMPLE_QUERY, Path(folder, "workers"))
    except (bcv.Error, apsw.Error) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
