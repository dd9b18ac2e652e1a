"""One cache under many processes, and processes that end in every way."""

import signal
from contextlib import ExitStack, closing

import pytest

import bcv
from tests.support.databases import SUMMARY, query_file
from tests.vfs.connecting import COUNT, program, run, stored_count, upload_from_elsewhere
from tests.vfs.connecting import connect as connect

KILL = "os.kill(os.getpid(), 9)"


def test_a_second_run_fetches_no_block(box, tmp_path):
    source = f"""
        db = connect()
        db.vfs.prefetch(db.alias, "app.db").wait()
        print(db.execute({SUMMARY!r}).get)
        print(db.execute("SELECT count(*) FROM bcv_http_log WHERE uri NOT LIKE '%manifest.bcv'").get)
    """
    cold, warm = (run(tmp_path, source)[0].splitlines() for _ in range(2))
    assert cold[0] == warm[0] == str(query_file(tmp_path / "source.db"))
    assert int(cold[1]) > 0 and int(warm[1]) == 0


def test_many_processes_read_and_write_through_one_bounded_cache(box, tmp_path):
    source = f"""
        reader = connect(cache_size=200_000)
        own = bcv.connect(f"store/{{sys.argv[1]}}.db", cache_dir="cache", cache_size=200_000, upload="commit")
        print("ready")
        input()
        for _ in range(3):
            own.execute("UPDATE t SET k = k + 1; " + INSERT)
            print(reader.execute({SUMMARY!r}).get)
            reader.release_memory()
    """
    with ExitStack() as stack:
        for number in range(4):
            box.copy("app.db", f"{number}.db")
        processes = [stack.enter_context(program(tmp_path, source, number)) for number in range(4)]
        assert [process.stdout.readline() for process in processes] == ["ready\n"] * 4
        for process in processes:
            print(file=process.stdin, flush=True)
        for process in processes:
            assert process.communicate() == (f"{query_file(tmp_path / 'source.db')}\n" * 3, "")
    assert [stored_count(box, f"{number}.db") for number in range(4)] == [2003] * 4
    # Each of the eight VFSes may have written one block that the others have not counted yet.
    assert 0 < sum(path.stat().st_size for path in (tmp_path / "cache/blocks").iterdir()) <= 200_000 + 8 * 33_000


def test_commits_are_found_after_a_kill(connect, box, tmp_path):
    run(tmp_path, f"db = connect(); db.execute(f'{{INSERT}}; BEGIN; {{INSERT}}'); {KILL}", status=-signal.SIGKILL)
    assert stored_count(box) == 2000
    with closing(connect()) as db:
        assert db.execute(COUNT).get == 2001
    assert stored_count(box) == 2001


def test_a_killed_writers_changes_are_found_in_any_slot_and_no_reader_holds_them(connect, box, tmp_path):
    with closing(connect()):
        run(tmp_path, f"db = connect(); db.execute(INSERT); {KILL}", status=-signal.SIGKILL)
    own_reader = connect(readonly=True)
    with program(tmp_path, "db = connect(readonly=True); print(db.execute(COUNT).get); input()") as reader:
        assert reader.stdout.readline() == "2000\n"
        connect().close()
    assert stored_count(box) == 2001
    own_reader.poll()
    assert own_reader.execute(COUNT).get == 2001


def test_a_killed_writers_changes_never_overwrite_a_later_upload(box, tmp_path):
    run(tmp_path, f"db = connect(); db.execute(INSERT); {KILL}", status=-signal.SIGKILL)
    upload_from_elsewhere(box, "DELETE FROM t WHERE id > 10")
    output, errors = run(tmp_path, "import logging; logging.disable(); db = connect(); print(db.execute(COUNT).get)")
    assert (output, stored_count(box)) == ("2001\n", 10)
    assert "Connection.revert" in errors and "'app.db' was not uploaded" in errors


ENDINGS = {
    "plain": "db = connect(); db.execute(INSERT)",
    "interval": "db = connect(upload=1000, poll=1000); db.execute(INSERT)",
    "dropped": "connect().execute(INSERT)",
    "in a transaction": "db = connect(); db.execute(f'{INSERT}; BEGIN; {INSERT}')",
    "half-read query": "db = connect(); rows = connect(readonly=True).execute('SELECT * FROM t'); db.execute(INSERT)",
    "earlier exit handler": "import atexit; atexit.register(lambda: db.execute(INSERT)); db = connect()",
    "later exit handler": "import atexit; db = connect(); db.execute(INSERT); atexit.register(db.close)",
    "outlives apsw": """
        sys.addaudithook(lambda *_: None)
        db = connect()
        db.execute("SELECT * FROM bcv_database").fetchall()
        db.execute(INSERT)
    """,
    "thread": """
        import threading
        db = connect()
        threading.Thread(target=lambda: threading.main_thread().join() or db.execute(INSERT)).start()
    """,
    "forked worker": """
        import multiprocessing
        worker = multiprocessing.get_context("fork").Process(target=lambda: connect().execute(INSERT))
        worker.start()
        worker.join()
    """,
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_program_that_never_closes_uploads_as_it_ends(box, tmp_path, ending):
    assert run(tmp_path, ENDINGS[ending]) == ("", "")
    assert stored_count(box) == 2001


def test_an_uncaught_exception_still_uploads_to_s3(s3_url, tmp_path):

    source = "db = bcv.connect(sys.argv[1], name='app.db', create=True); db.execute('CREATE TABLE t AS SELECT 1'); 1/0"
    assert run(tmp_path, source, s3_url, status=1)[1].endswith("division by zero\n")
    assert stored_count(bcv.Container(s3_url)) == 1


def test_manual_uploads_nothing_at_exit(connect, box, tmp_path):
    assert run(tmp_path, "db = connect(upload='manual'); db.execute(INSERT)") == ("", "")
    assert (stored_count(box), connect().execute(COUNT).get) == (2000, 2001)


def test_a_forked_child_leaves_its_parents_connection_alone_and_opens_its_own(box, tmp_path):
    source = """
        import warnings
        warnings.simplefilter("ignore", DeprecationWarning)
        db = connect()
        db.execute(INSERT)
        if not os.fork():
            try:
                db.execute(INSERT)
            except bcv.InputError as error:
                print("forked" in str(error))
            db.close()
            print(connect().execute(COUNT).get)
            other = bcv.connect("store/other.db", cache_dir="cache")
            other.execute(INSERT)
            sys.exit()
        print(os.wait()[1], bcv.Container("store").history("app.db")[-1].version)
        db.execute(INSERT)
    """
    assert run(tmp_path, source) == ("True\n2000\n0 1\n", "")
    assert (stored_count(box), stored_count(box, "other.db")) == (2002, 2001)
