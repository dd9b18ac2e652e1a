"""`sqlite+bcv://` under SQLAlchemy's Core and ORM, and pandas."""

import threading
import uuid
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from urllib.parse import quote

import pytest
import sqlalchemy as sa
from sqlalchemy import exc, orm, text
from sqlalchemy.dialects.sqlite import insert

import bcv
from tests.support.databases import query_stored
from tests.support.emulators import AZURE_ACCOUNT, AZURE_KEY, fresh_name
from tests.support.faults import refuse
from tests.support.static import static_host
from tests.vfs.connecting import COUNT, INSERT, run, stored_count, upload_from_elsewhere, wait_until

pytestmark = pytest.mark.filterwarnings("error::sqlalchemy.exc.SAWarning")
T = sa.table("t", sa.column("id"), sa.column("k"), sa.column("body"))


@pytest.fixture
def make_engine(box, tmp_path, request):
    def make_engine(query="", address=f"/{box}/app.db", **options):
        engine = sa.create_engine(f"sqlite+bcv://{address}?cache_dir={tmp_path}/cache&{query}", **options)
        request.addfinalizer(engine.dispose)
        return engine

    return make_engine


@pytest.fixture
def engine(make_engine):
    return make_engine()


def count(engine):
    with engine.connect() as connection:
        return connection.scalar(text(COUNT))


def write(engine, sql=INSERT):
    with engine.begin() as connection:
        connection.execute(text(sql))


def test_a_commit_is_in_the_store_while_the_pool_stays_open(make_engine, s3_url):
    url, _, parameters = s3_url.partition("?")
    engine = make_engine(f"create=true&{parameters}", f"/{url}/app.db")
    write(engine, "CREATE TABLE t AS SELECT 1")
    assert stored_count(bcv.Container(s3_url)) == 1


def test_a_relative_folder_stays_put(make_engine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    engine = make_engine(address="/store/app.db")
    monkeypatch.chdir("/")
    assert count(engine) == 2000


def test_an_escaped_name_is_decoded_once(make_engine, box):
    box.copy("app.db", "a b%41.db")
    assert count(make_engine(address=f"/file://{box}/{quote('a b%41.db')}")) == 2000


def test_the_query_takes_connects_options(make_engine, box):
    polling = make_engine("readonly=1&poll=0.01&cache_size=100000")
    assert count(polling) == 2000
    upload_from_elsewhere(box)
    wait_until(lambda: count(polling) == 2001)
    assert count(make_engine("at=1")) == 2000
    with pytest.raises(exc.OperationalError, match="readonly"):
        write(polling)
    on_close = make_engine("upload=close")
    write(on_close)
    assert stored_count(box) == 2001
    on_close.dispose()
    assert stored_count(box) == 2002
    write(make_engine("upload=0.01"))
    wait_until(lambda: stored_count(box) == 2003)


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("", "write sqlite"),
        ("bucket/app.db", "write sqlite"),
        ("/app.db", "a container and then"),
        ("/data/app.db?uplaod=close", "no option 'uplaod'"),
        ("/data/app.db?upload=often", "upload cannot be 'often'"),
        ("/data/app.db?create=perhaps", "create cannot be"),
        ("/data/app.db?poll=1&poll=2", "more than once"),
    ],
)
def test_a_bad_url_is_refused_at_once(url, message):
    with pytest.raises(exc.ArgumentError, match=message):
        sa.create_engine(f"sqlite+bcv://{url}")


def test_credentials_go_in_the_urls_password_or_in_connect_args(make_engine, azure_server):
    address, query = f"/az://{fresh_name()}/app.db", f"emulator={azure_server}&create=1"
    engine = make_engine(query, f"{AZURE_ACCOUNT}:{quote(AZURE_KEY, safe='')}@{address}")
    write(engine, "CREATE TABLE t AS SELECT 1")
    assert AZURE_KEY[:20] not in repr(engine)
    assert count(make_engine(query, address, connect_args={"user": AZURE_ACCOUNT, "auth": lambda *_: AZURE_KEY})) == 1


@pytest.mark.parametrize(("credentials", "query"), [("me:hunter22@", ""), ("", "se=1&sig=hunter22")])
def test_a_secret_in_the_address_is_not_in_the_repr_and_the_url_still_works(make_engine, tmp_path, credentials, query):
    with static_host(tmp_path) as server:
        engine = make_engine(query, f"/http://{credentials}127.0.0.1:{server.server_address[1]}/store/app.db")
        assert "hunter22" not in repr(engine) + str(engine.url) and "hunter22" in engine.url.password
        twin = sa.create_engine(engine.url.render_as_string(hide_password=False), poolclass=sa.NullPool)
        assert count(engine) == count(twin) == 2000


def test_the_password_of_an_sql_store_is_not_in_the_repr():
    engine = sa.create_engine("sqlite+bcv:///sql://things/app.db?url=postgresql://me:hunter22@127.0.0.1/db")
    assert "hunter22" not in repr(engine) and engine.url.password == "hunter22"


def test_core_gives_rows_counts_and_keys(engine, box):
    table = sa.Table("t", sa.MetaData(), autoload_with=engine)
    with engine.begin() as connection:
        assert connection.execute(table.insert().values(k=-1)).inserted_primary_key == (2001,)
        assert connection.execute(table.insert(), [{"k": -1}, {"k": -2}]).rowcount == 2
        assert connection.scalars(table.insert().returning(table.c.id), [{"k": -3}] * 2).all() == [2004, 2005]
        assert connection.execute(table.update().where(table.c.k == -1).values(body="abc")).rowcount == 2
        assert connection.execute(table.delete().where(table.c.id < 0)).rowcount == 0
        upsert = insert(table).values(id=1).on_conflict_do_update(["id"], set_={"body": "aXc"})
        assert connection.execute(upsert).rowcount == 1
        matches = sa.select(table.c.id).where(table.c.body.regexp_match("^a.c$")).order_by(table.c.id)
        assert connection.scalars(matches).all() == [1, 2001, 2002]
        assert connection.scalar(sa.select(sa.literal(7.5) // 2)) == 3
    assert stored_count(box) == 2005


def test_a_result_without_rows_has_the_columns_of_the_current_schema(engine):
    with engine.connect() as connection:
        query = text("SELECT * FROM t WHERE id < 0")
        assert list(connection.execute(query).keys()) == ["id", "k", "body"]
        connection.execute(text("ALTER TABLE t ADD COLUMN extra"))
        assert list(connection.execute(query).keys()) == ["id", "k", "body", "extra"]


def test_a_rollback_takes_back_ddl_and_a_leading_savepoint_too(engine, box):
    with engine.connect() as connection:
        with connection.begin_nested():
            connection.execute(text("CREATE TABLE scratch(a)"))
        connection.execute(text(INSERT))
        assert count(engine) == 2000
        connection.rollback()
    assert sa.inspect(engine).get_table_names() == ["t"] and len(box.history("app.db")) == 1


def test_savepoints_nest_and_the_whole_is_one_version(engine, box):
    with engine.begin() as connection, connection.begin_nested():
        connection.execute(text(INSERT))
        with pytest.raises(exc.IntegrityError), connection.begin_nested():
            connection.execute(text(INSERT))
            connection.execute(T.insert().values(id=1))
        connection.execute(text(INSERT))
    assert (stored_count(box), len(box.history("app.db"))) == (2002, 2)


def test_a_session_that_has_only_read_holds_up_no_commit(engine, box):
    with engine.connect() as reader:
        rows = reader.execute(sa.select(T.c.id))
        assert rows.fetchone()
        write(engine)
        assert (len(rows.all()), reader.scalar(text(COUNT)), stored_count(box)) == (1999, 2001, 2001)


def test_serializable_keeps_its_snapshot_and_refuses_to_write_on_a_stale_one(make_engine):
    engine = make_engine("upload=close", isolation_level="SERIALIZABLE")
    with engine.connect() as reader:
        assert reader.scalar(text(COUNT)) == 2000
        write(engine)
        assert reader.scalar(text(COUNT)) == 2000
        with pytest.raises(exc.OperationalError, match="locked"):
            reader.execute(text(INSERT))
    write(engine)
    assert count(engine) == 2002


def test_autocommit_uploads_each_statement_and_allows_vacuum(engine, box):
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        connection.execute(text(INSERT))
        with pytest.raises(exc.IntegrityError):
            connection.execute(T.insert().values(id=1))
        assert stored_count(box) == 2001
        connection.execute(text("DELETE FROM t"))
        connection.execute(text("VACUUM"))
    assert box.databases()[0].blocks == 1
    with engine.connect() as connection:
        assert connection.get_isolation_level() == "READ COMMITTED"


def test_a_streamed_result_survives_writes_and_ends_with_its_connection(engine, box):
    with engine.connect() as connection:
        rows = connection.execute(sa.select(T.c.id).execution_options(yield_per=10))
        assert rows.fetchone() and connection.connection.driver_connection.txn_state() == 1
        connection.execute(text(INSERT))
        connection.commit()
        assert len(rows.all()) == 1999
        rows = connection.execute(sa.select(T.c.id).execution_options(yield_per=10))
    write(engine)
    assert stored_count(box) == 2002


def test_the_usual_sqlite_listeners_work_and_a_failed_commit_ends_the_transaction(engine, box):
    @sa.event.listens_for(engine, "connect")
    def on_connect(connection, _):
        connection.isolation_level = None
        connection.cursor().execute("PRAGMA foreign_keys=ON")
        connection.create_function("double", 1, lambda value: 2 * value)

    sa.event.listen(engine, "begin", lambda connection: connection.exec_driver_sql("BEGIN"))
    write(engine, "CREATE TABLE child(parent REFERENCES t DEFERRABLE INITIALLY DEFERRED)")
    with engine.connect() as connection:
        connection.execute(text("INSERT INTO child VALUES(-5)"))
        with pytest.raises(exc.IntegrityError):
            connection.commit()
    write(engine, "INSERT INTO child VALUES(double(4))")
    assert query_stored(box, sql="SELECT * FROM child") == 8


def test_half_a_transaction_is_not_committed_after_sqlite_rolled_back_the_other(engine, box):
    with engine.connect() as connection:
        connection.execute(text(INSERT))
        with pytest.raises(exc.IntegrityError):
            connection.execute(text("INSERT OR ROLLBACK INTO t(id) VALUES(1)"))
        with pytest.raises(exc.OperationalError, match="roll back"):
            connection.execute(text(INSERT))
        connection.rollback()
        connection.execute(text(INSERT))
        connection.commit()
    assert stored_count(box) == 2001


def test_threads_take_turns_to_write(engine, box):
    def work():
        for _ in range(4):
            with engine.begin() as connection:
                connection.scalar(text(COUNT))
                connection.execute(text(INSERT))

    threads = [threading.Thread(target=work) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert stored_count(box) == 2016


def test_a_second_writer_gives_up_after_the_timeout(make_engine):
    engine = make_engine("timeout=0.05")
    with engine.begin() as first:
        first.execute(text(INSERT))
        with pytest.raises(exc.OperationalError, match="database is locked"):
            write(engine)
    assert count(engine) == 2001


def test_a_commit_that_conflicts_is_rolled_back_and_can_be_run_again(engine, box):
    write(engine)
    upload_from_elsewhere(box, "DELETE FROM t WHERE id > 10")
    with pytest.raises(exc.OperationalError, match="run it again") as failure:
        write(engine)
    assert isinstance(failure.value.orig, bcv.ConflictError) and count(engine) == 10
    write(engine)
    assert stored_count(box) == 11


def test_a_conflict_never_discards_a_commit_that_had_succeeded(make_engine, box):
    manual, engine = make_engine("upload=manual"), make_engine()
    write(manual)
    upload_from_elsewhere(box, "DELETE FROM t WHERE id > 10")
    with pytest.raises(exc.OperationalError, match="They are kept"):
        write(engine)
    with engine.connect() as connection:
        assert connection.scalar(text(COUNT)) == 2001
        connection.connection.driver_connection.revert()
    assert count(engine) == 10


def test_a_commit_that_the_store_refuses_raises_and_is_sent_before_the_next(make_engine, box, tap):
    engine = make_engine(tap.box._location.storage.partition("?")[2], f"/tapped://{box}/app.db")
    assert count(engine) == 2000
    tap.before = refuse
    for note in ("made locally", "was not run"):
        with pytest.raises(exc.OperationalError, match="refused") as failure:
            write(engine, "CREATE TABLE scratch(a)" if note == "made locally" else INSERT)
        assert note in failure.value.orig.__notes__[0]
    tap.before = None
    write(engine)
    assert stored_count(box) == 2001
    assert query_stored(box, sql="SELECT count(*) FROM scratch") == 0


@pytest.mark.parametrize(
    ("sql", "parameters", "error"),
    [
        ("INSERT INTO t(id) VALUES(1)", (), exc.IntegrityError),
        ("INSERT INTO t(id) VALUES('one')", (), exc.IntegrityError),
        ("SELECT * FROM missing", (), exc.OperationalError),
        ("SELEC 1", (), exc.OperationalError),
        ("SELECT ?, ?", (1,), exc.ProgrammingError),
        ("SELECT ?", (object(),), exc.ProgrammingError),
        ("PRAGMA bcv_uplaod", (), exc.ProgrammingError),
        ("SELECT zeroblob(2000000000)", (), exc.DataError),
    ],
)
def test_errors_have_their_dbapi_class_and_leave_the_connection_usable(engine, sql, parameters, error):
    with engine.connect() as connection:
        with pytest.raises(error):
            connection.exec_driver_sql(sql, parameters)
        assert connection.scalar(text(COUNT)) == 2000


def test_a_missing_database_is_an_operational_error(make_engine, box):
    with pytest.raises(exc.OperationalError, match="no database named") as failure:
        make_engine(address=f"/{box}/ap.db").connect()
    assert isinstance(failure.value.orig, bcv.NotFoundError)


@pytest.mark.filterwarnings("ignore:.*Decimal objects natively")
def test_types_make_the_round_trip(engine):
    moment = datetime(2026, 1, 31, 12, 30, 15, 250)
    samples = [
        (sa.BigInteger, 2**63 - 1),
        (sa.Float, 0.1),
        (sa.Numeric(10, 2), Decimal("12.30")),
        (sa.Boolean, True),
        (sa.Unicode, "naïve \0 🙂"),
        (sa.LargeBinary, b"\0\xff"),
        (sa.Date, date(2026, 1, 31)),
        (sa.Time, time(12, 30)),
        (sa.DateTime, moment),
        (sa.Interval, timedelta(days=2)),
        (sa.JSON, {"a": [1, None]}),
        (sa.Uuid, uuid.uuid4()),
        (sa.Enum("on", "off"), "on"),
        (sa.PickleType, {1, 2}),
        (sa.Text, None),
    ]
    table = sa.Table("kinds", sa.MetaData(), *(sa.Column(f"c{i}", kind) for i, (kind, _) in enumerate(samples)))
    values = tuple(value for _, value in samples)
    with engine.begin() as connection:
        table.create(connection)
        connection.execute(table.insert().values(values))
        row = connection.execute(table.select()).one()
        assert row == values and list(map(type, row)) == list(map(type, values))
        assert connection.exec_driver_sql("SELECT ?", (moment,)).scalar() == "2026-01-31 12:30:15.000250"


class Base(orm.DeclarativeBase):
    pass


class Author(Base):
    __tablename__ = "author"
    id: orm.Mapped[int] = orm.mapped_column(primary_key=True)
    name: orm.Mapped[str] = orm.mapped_column(unique=True)
    revision: orm.Mapped[int] = orm.mapped_column()
    books: orm.Mapped[list["Book"]] = orm.relationship(cascade="all, delete-orphan")
    __mapper_args__ = {"version_id_col": revision}  # noqa: RUF012


class Book(Base):
    __tablename__ = "book"
    id: orm.Mapped[int] = orm.mapped_column(primary_key=True)
    title: orm.Mapped[str] = orm.mapped_column(index=True, server_default="untitled")
    author_id: orm.Mapped[int] = orm.mapped_column(sa.ForeignKey("author.id"))


def test_the_orm_adds_updates_deletes_and_uses_savepoints(engine, box):
    Base.metadata.create_all(engine)
    with orm.Session(engine) as session:
        session.add_all([Author(name="a", books=[Book(title="one"), Book()]), Author(name="b", books=[Book()])])
        session.commit()
        with pytest.raises(exc.IntegrityError), session.begin_nested():
            session.add(Author(name="a"))
        for book in session.get(Author, 1).books:
            book.title += "!"
        session.delete(session.get(Author, 2))
        session.commit()
        author = session.get(Author, 1)
        write(engine, "UPDATE author SET revision = revision + 1")
        author.name = "stale"
        with pytest.raises(orm.exc.StaleDataError):
            session.commit()
    stored = query_stored(box, sql="SELECT name, title FROM author JOIN book ON author_id = author.id ORDER BY title")
    assert stored == [("a", "one!"), ("a", "untitled!")]


def test_reflection_agrees_with_the_standard_driver(engine, box, tmp_path):
    Base.metadata.create_all(engine)
    write(engine, "CREATE VIEW titles AS SELECT title FROM book")

    def describe(engine):
        inspector = sa.inspect(engine)
        parts = ("columns", "pk_constraint", "foreign_keys", "indexes", "unique_constraints")
        return [inspector.get_view_names(), *(repr(getattr(inspector, f"get_multi_{part}")()) for part in parts)]

    plain = sa.create_engine(f"sqlite:///{box.download('app.db', tmp_path / 'plain.db')}", poolclass=sa.NullPool)
    assert describe(engine) == describe(plain) and describe(engine)[0] == ["titles"]


def test_pandas_writes_and_reads_frames(engine, box):
    import pandas as pd

    frame = pd.DataFrame({"n": [1, 2, 3], "x": [0.5, None, 2.0], "s": ["a", "é", None], "ok": [True, False, True]})
    frame["when"] = pd.to_datetime(["2026-01-31 12:00"] * 3)
    assert frame.to_sql("frame", engine, index=False) == 3
    pd.testing.assert_frame_equal(pd.read_sql("frame", engine), frame)
    frame.to_sql("frame", engine, index=False, if_exists="append", method="multi", chunksize=2)
    assert query_stored(box, sql="SELECT count(*) FROM frame") == 6
    frame.head(1).to_sql("frame", engine, if_exists="replace")
    assert pd.read_sql("SELECT n FROM frame WHERE s = ?", engine, params=("a",))["n"].tolist() == [1]
    assert [len(chunk) for chunk in pd.read_sql("SELECT * FROM t", engine, chunksize=1500)] == [1500, 500]
    assert list(pd.read_sql("SELECT * FROM t WHERE 0", engine).columns) == ["id", "k", "body"]


def test_a_forked_child_gets_connections_of_its_own(box, tmp_path):
    source = """
        import sqlalchemy as sa
        engine = sa.create_engine("sqlite+bcv:///store/app.db?cache_dir=cache", pool_pre_ping=True)
        engine.connect().close()
        if not os.fork():
            with engine.begin() as connection:
                connection.exec_driver_sql(INSERT)
            sys.exit()
        print(os.wait()[1])
    """
    assert run(tmp_path, source)[0] == "0\n" and stored_count(box) == 2001
