"""The actions, their values and their errors."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import apsw
import pytest

import bcv
from tests.spaces.harness import outcome, succeeded


@pytest.fixture(scope="module")
def shared(server):
    client = server.client()
    client.execute("CREATE TABLE t(a)")
    return client


def test_execute_and_query(admin):
    assert admin.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, a)") == {"changes": 0, "last_insert_rowid": 0}
    assert admin.execute("INSERT INTO t VALUES(7, ?), (9, ?)", "x", "y") == {"changes": 2, "last_insert_rowid": 9}
    assert admin.call("query", "SELECT * FROM t WHERE id = :id; -- one", {"id": 7}).json() == {
        "columns": ["id", "a"],
        "rows": [[7, "x"]],
    }
    assert admin.call("query", "SELECT a FROM t WHERE 0").json() == {"columns": ["a"], "rows": []}
    assert admin.execute("DELETE FROM t WHERE id = 9 RETURNING a")["rows"] == [["y"]]


@pytest.mark.parametrize("action", ["query", "execute"])
@pytest.mark.parametrize("sql", ["SELECT * FROM t", "; SELECT * FROM t WHERE a = 0"])
def test_the_columns_follow_a_change_of_schema(admin, action, sql):
    admin.execute("CREATE TABLE t AS SELECT 1 AS a")
    assert admin.call(action, sql).json()["columns"] == ["a"]
    admin.execute("ALTER TABLE t ADD COLUMN b")
    assert admin.call(action, sql).json()["columns"] == ["a", "b"]


def test_values_come_back_intact(shared):
    values = [None, 2**63 - 1, -(2**63), 0.1, 1.0, "", "a\0b'\U0001f600", {"base64": "AP8="}, {"base64": ""}]
    values += [{"real": "Infinity"}, {"real": "-Infinity"}]
    shared.batch("CREATE TABLE v(x)", *({"sql": "INSERT INTO v VALUES(?)", "params": [value]} for value in values))
    assert json.dumps(shared.rows("SELECT x FROM v")) == json.dumps([[value] for value in values])
    assert shared.rows("SELECT hex(?), ?", {"base64": "AP8="}, True) == [["00FF", 1]]


def test_large_integers_can_travel_as_text(shared):
    answer = shared.call("query", "SELECT ? + 1, ?", [{"integer": str(2**53)}, 2**53 - 1], safe_integers=True)
    assert succeeded(answer)["rows"] == [[{"integer": str(2**53 + 1)}, 2**53 - 1]]


def test_a_batch_is_atomic_and_names_the_statement_at_fault(admin):
    admin.execute("CREATE TABLE t(a UNIQUE)")
    answer = admin.call("batch", statements=["INSERT INTO t VALUES(1)", "CREATE TABLE u(a)", "INSERT INTO t VALUES(1)"])
    assert (outcome(answer), answer.json()["error"]["statement"]) == ("409 constraint", 2)
    assert admin.outcome("execute", "INSERT OR FAIL INTO t VALUES(5), (5)") == "409 constraint"
    assert admin.rows("SELECT (SELECT count(*) FROM t), count(*) FROM sqlite_schema WHERE name = 'u'") == [[0, 0]]
    assert admin.batch("INSERT INTO t VALUES(1)", "SELECT changes()")[1]["rows"] == [[1]]
    assert admin.sibling("read").batch("SELECT a FROM t", "SELECT 2")[0]["rows"] == [[1]]


def test_a_write_that_ends_its_transaction_spares_the_rest_of_its_group(admin):
    admin.batch(
        "CREATE TABLE t(a UNIQUE)",
        "CREATE TABLE child(a REFERENCES t(a) DEFERRABLE INITIALLY DEFERRED)",
        "CREATE TRIGGER no BEFORE INSERT ON t WHEN new.a = 'no' BEGIN SELECT RAISE(ROLLBACK, 'no'); END",
        "INSERT INTO t VALUES(-1)",
    )
    bad = ["INSERT OR ROLLBACK INTO t VALUES(-2), (-1)", "INSERT INTO t VALUES('no')", "INSERT INTO child VALUES('x')"]
    work = [sql for number in range(15) for sql in (f"INSERT INTO t VALUES({number})", bad[number % 3])]
    with ThreadPoolExecutor(30) as pool:
        assert list(pool.map(lambda sql: admin.outcome("execute", sql), work)) == ["200", "409 constraint"] * 15
    assert admin.rows("SELECT a FROM t UNION ALL SELECT a FROM child ORDER BY 1") == [[a] for a in range(-1, 15)]


def test_one_call_learns_nothing_of_the_one_before(admin):
    admin.batch("CREATE TABLE t(a)", "INSERT INTO t VALUES(1), (2)")
    assert admin.sibling().execute("SELECT changes(), last_insert_rowid()")["rows"] == [[0, 0]]


def test_export_is_a_complete_file_without_deleted_rows(admin, tmp_path):
    admin.batch(
        "CREATE TABLE t(a)",
        "WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 300) INSERT INTO t SELECT randomblob(2000) FROM n",
        "INSERT INTO t VALUES('regretted')",
    )
    admin.execute("DELETE FROM t WHERE a = 'regretted'")
    content = admin.sibling("read").call("export").content
    assert b"regretted" not in content
    (tmp_path / "out.db").write_bytes(content)
    with closing(apsw.Connection(str(tmp_path / "out.db"))) as db:
        assert db.execute("PRAGMA integrity_check; SELECT sum(length(a)) FROM t").get == ["ok", 600_000]


def test_only_a_write_that_succeeds_makes_a_database(admin, store):
    assert admin.rows("SELECT count(*) FROM sqlite_schema") == [[0]]
    assert admin.outcome("query", "SELECT * FROM t") == "400 sql_error"
    assert admin.outcome("query", "CREATE TABLE t(a)") == "400 bad_request"
    assert admin.outcome("export") == "404 not_found"
    assert not (store / "spaces" / admin.space).exists()
    assert admin.outcome("execute", "INSERT INTO t VALUES(1)") == "400 sql_error"
    admin.server.client(admin.space, "other").execute("CREATE TABLE t(a)")
    assert admin.outcome("query", "SELECT * FROM t") == "400 sql_error"
    assert [each.name for each in bcv.Container(store / "spaces" / admin.space).databases()] == ["other"]


def test_a_database_that_was_deleted_in_the_store_can_be_made_again(admin, store):
    admin.batch("CREATE TABLE t(a)", "INSERT INTO t VALUES('old')")
    assert admin.rows("SELECT a FROM t") == [["old"]]
    bcv.Container(store / "spaces" / admin.space).delete("main")
    admin.batch("CREATE TABLE t(b)", "INSERT INTO t VALUES('new')")
    assert admin.rows("SELECT b FROM t") == [["new"]]


def test_no_name_reaches_anothers_data(server, store):
    names = ["n", "N", "n/", "n/.", "../n", "..", ".", "%6e", "n.", "n ", "\xe9", "e\u0301", "n" * 255, "n" * 254]
    names += ["_format", "manifest.bcv", "n?version=1", 'n")', "n-wal", "table(n)", "n\\"]
    clients = [server.client(name, "n") for name in names] + [server.client("one", name) for name in names]
    for number, client in enumerate(clients):
        client.execute(f"CREATE TABLE t AS SELECT {number}")
    assert [client.rows("SELECT * FROM t") for client in clients] == [[[number]] for number in range(len(clients))]
    assert [path.name for path in store.iterdir()] == ["spaces"]


@pytest.mark.parametrize(
    "fields",
    [
        '"sql": "SELECT ?", "params": [NaN]',
        '"sql": "SELECT ?", "params": [-Infinity]',
        '"sql": "SELECT ?", "params": [1e999]',
        '"sql": "SELECT ?", "params": [9223372036854775808]',
        pytest.param(f'"sql": "SELECT ?", "params": [{"9" * 5000}]', id="long number"),
        pytest.param(f'"sql": "SELECT ?", "params": {"[" * 100_000}', id="deep"),
        '"sql": "SELECT ?", "params": ["\\ud800"]',
        '"sql": "SELECT ?", "params": [[1]]',
        '"sql": "SELECT ?", "params": [{"base64": "!"}]',
        '"sql": "SELECT ?", "params": [{"base64": "\xe9"}]',
        '"sql": "SELECT ?", "params": [{"integer": "1.5"}]',
        '"sql": "SELECT ?", "params": 1',
        '"sql": "SELECT \'\\udc00\'"',
        '"sql": "SELECT 1\\u0000"',
        '"sql": 5',
        '"sql": " -- nothing"',
        '"sql": "INSERT INTO t VALUES(1); SELECT 2"',
        '"sql": "; SELECT 1;; SELECT 2"',
        '"sql": "SELECT 1", "parms": []',
        '"sql": "SELECT 1", "db": ""',
        '"sql": "SELECT 1", "space": ["a"]',
        '"sql": "SELECT 1", "action": ["query"]',
        '"action": "batch", "statements": []',
        '"action": "batch", "statements": [5]',
        '"action": "query", "sql": "INSERT INTO t VALUES(1) RETURNING a"',
        '"sql": ',
    ],
)
def test_a_bad_request_is_explained(shared, fields):
    body = f'{{"space": "{shared.space}", "db": "main", "action": "execute", {fields}}}'
    assert outcome(shared.post(body.encode())) == "400 bad_request"
    assert shared.rows("SELECT * FROM t") == []


@pytest.mark.parametrize("body", [b"", b"[]", b'{"space": "\xff"}'])
def test_a_body_must_be_a_json_object(shared, body):
    assert outcome(shared.post(body)) == "400 bad_request"


@pytest.mark.parametrize(
    ("sql", "params"),
    [
        ("SELEC 1", None),
        ("SELECT ?", []),
        ("SELECT 1", [1]),
        ("SELECT ?", {"a": 1}),
        ("SELECT :a", {"b": 1}),
        ("SELECT CAST(x'ff' AS TEXT)", None),
        ("SELECT json('{')", None),
        ("SELECT abs(-9223372036854775808)", None),
        ("SELECT 1 LIMIT 'x'", None),
    ],
)
@pytest.mark.parametrize("action", ["query", "execute"])
def test_bad_sql_is_the_callers_fault(shared, action, sql, params):
    assert shared.outcome(action, sql, params) == "400 sql_error"


def test_other_routes_answer_in_json(server):
    assert outcome(server.http.get("/invoke")) == "405 method_not_allowed"
    assert outcome(server.http.post("/")) == "404 not_found"


def test_a_request_that_goes_astray_is_told_so(admin):
    assert admin.server.http.post("/invoke/").json()["error"]["message"] == "the only route is POST /invoke"
    answer = admin.post(json={"space": admin.space, "action": "query", "sql": "SELECT 1"})
    assert "not for the database 'default'" in answer.json()["error"]["message"]
