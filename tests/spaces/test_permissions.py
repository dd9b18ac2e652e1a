"""What each ability, and each table and column limit, allows."""

import pytest

SCHEMA = [
    "CREATE TABLE person(id INTEGER PRIMARY KEY, name UNIQUE, pay, bonus AS (pay / 10), loud AS (upper(name)),"
    " double AS (bonus * 2))",
    "CREATE TABLE secret(name)",
    "CREATE TABLE copy(name)",
    "CREATE TABLE badge(key INTEGER PRIMARY KEY, name)",
    "CREATE TABLE watched(name)",
    "CREATE TABLE joined(name)",
    "CREATE TABLE filled(name)",
    "CREATE VIEW names AS SELECT id, name FROM person",
    "CREATE VIEW wages AS SELECT pay AS name FROM person",
    "CREATE VIEW matches AS SELECT id FROM person JOIN secret USING(name)",
    "CREATE VIEW outer_view AS SELECT id FROM matches",
    "CREATE TRIGGER a AFTER INSERT ON watched BEGIN INSERT INTO secret VALUES(new.name); END",
    "CREATE TRIGGER b AFTER INSERT ON joined BEGIN INSERT INTO copy SELECT 1 FROM person NATURAL JOIN secret; END",
    "CREATE TRIGGER c AFTER INSERT ON filled BEGIN INSERT INTO person(pay) VALUES(1); END",
    "CREATE TRIGGER d INSTEAD OF UPDATE ON matches BEGIN SELECT 1; END",
    "CREATE VIEW unlisted AS SELECT id FROM person WHERE name = 'ann'",
    "CREATE VIEW constants AS VALUES(1), (2)",
    "CREATE TABLE loud(a)",
    "CREATE VIRTUAL TABLE search USING fts5(name)",
    "CREATE VIRTUAL TABLE mixed USING fts5(name, pay)",
    "CREATE VIRTUAL TABLE hidden USING fts5(name)",
    "INSERT INTO person VALUES(1, 'ann', 500)",
    "INSERT INTO secret VALUES('ann')",
    "INSERT INTO search VALUES('ann')",
    "ANALYZE",
]
TABLES = "PERSON copy badge watched joined filled names wages matches outer_view search mixed"
COLUMNS = "id Name person.bonus loud double"


@pytest.fixture(scope="module")
def owner(server):
    client = server.client()
    client.batch(*SCHEMA)
    return client


@pytest.fixture(scope="module")
def limited(owner):
    return owner.sibling("admin", tables=TABLES.split(), columns=COLUMNS.split())


@pytest.mark.parametrize(
    "sql",
    [
        "ATTACH ':memory:' AS other",
        "DETACH main",
        "VACUUM",
        "/**/ vacuum INTO 'copy.db'",
        "SELECT load_extension('x')",
        "SELECT fts3_tokenizer('simple')",
        "SELECT total_changes()",
        "PRAGMA bcv_upload",
        "PRAGMA main.BCV_POLL",
        "PRAGMA bcv_client = x",
        "SELECT * FROM bcv_database",
        "SELECT 1 FROM BCV_CONTAINER NATURAL JOIN (SELECT 'x' AS name)",
        "SELECT count(*) FROM main.bcv_http_log",
        "INSERT INTO bcv_kv VALUES(1, 2)",
        "SELECT * FROM dbstat",
        "SELECT * FROM sqlite_dbpage",
        "SELECT * FROM sqlite_stmt",
        "CREATE VIRTUAL TABLE x USING dbstat",
        "CREATE VIRTUAL TABLE x USING bcv_database",
        "SELECT * FROM pragma_database_list",
        "PRAGMA writable_schema = ON",
        "PRAGMA temp_store_directory = '.'",
        "PRAGMA hard_heap_limit = 1",
        "PRAGMA foreign_keys = OFF",
        "PRAGMA schema_version = 1",
        "CREATE TEMP TABLE x(a)",
        "CREATE TABLE TEMP.x(a)",
        "CREATE TEMP VIEW x AS SELECT 1",
        "CREATE TRIGGER temp.x AFTER INSERT ON copy BEGIN SELECT 1; END",
        "CREATE VIRTUAL TABLE temp.x USING fts5(a)",
        "BEGIN IMMEDIATE",
        "COMMIT",
        "ROLLBACK",
        "SAVEPOINT flush",
    ],
)
def test_even_an_admin_is_refused(owner, sql):
    assert owner.outcome("execute", sql) == owner.outcome("query", sql) == "403 forbidden"


def test_views_and_triggers_do_not_reach_the_servers_tables(admin):
    for statements in (
        ["CREATE VIEW v AS SELECT * FROM bcv_container", "SELECT * FROM v"],
        [
            "CREATE TABLE t(a)",
            "CREATE TRIGGER r AFTER DELETE ON t BEGIN INSERT INTO t SELECT name FROM bcv_container; END",
            "DELETE FROM t",
        ],
    ):
        assert admin.outcome("batch", statements=statements) == "403 forbidden"


def test_a_writer_can_change_the_schema(server):
    writer = server.client(ability="write")
    writer.batch(
        "CREATE TABLE t(id INTEGER PRIMARY KEY AUTOINCREMENT, a, b)",
        "CREATE INDEX i ON t(a)",
        "ALTER TABLE t ADD COLUMN c CHECK(c > 0)",
        "ALTER TABLE t RENAME COLUMN a TO z",
        "ALTER TABLE t DROP COLUMN b",
        "ALTER TABLE t RENAME TO u",
        "CREATE VIRTUAL TABLE r USING rtree(id, low, high)",
        "CREATE VIRTUAL TABLE f USING fts4(a)",
        "INSERT INTO r VALUES(1, 2, 3)",
        "INSERT INTO f VALUES('word')",
        "ANALYZE",
        "REINDEX",
        "DROP INDEX i",
    )
    reader = writer.sibling("read")
    assert reader.rows("SELECT name FROM pragma_table_info('u')") == [["id"], ["z"], ["c"]]
    assert reader.rows("SELECT id, a FROM r, f WHERE low < 5 AND f MATCH 'word'") == [[1, "word"]]
    assert reader.outcome("execute", "DELETE FROM r_node") != "200"
    limited = writer.sibling(tables=["r"])
    for number in (2, 3):
        limited.execute("INSERT INTO r VALUES(?, 2, 3)", number)
        assert writer.outcome("batch", statements=["DROP TABLE u", "nonsense"]) == "400 sql_error"
    assert limited.rows("SELECT count(*) FROM r") == [[3]]


@pytest.mark.parametrize("sql", ["PRAGMA user_version = 3", "PRAGMA integrity_check", "PRAGMA cache_size"])
def test_some_pragmas_take_an_admin(owner, sql):
    assert [owner.outcome("execute", sql), owner.sibling().outcome("execute", sql)] == ["200", "403 forbidden"]


@pytest.mark.parametrize("ability", ["read", "select"])
def test_a_reader_cannot_write(owner, ability):
    reader = owner.sibling(ability)
    assert reader.rows("SELECT pay FROM person") == [[500]]
    assert reader.rows("SELECT name FROM search('ann')") == [["ann"]]
    for sql in ("DELETE FROM secret", "DROP TABLE secret", "CREATE TABLE x(a)", "PRAGMA user_version = 9", "ANALYZE"):
        assert reader.outcome("execute", sql) == reader.outcome("query", sql) == "403 forbidden"


@pytest.mark.parametrize("action", ["query", "execute"])
def test_a_cached_statement_is_authorised_for_each_token(owner, limited, action):
    for sql, other in [("SELECT name FROM secret", limited), ("PRAGMA integrity_check", owner.sibling())]:
        assert [client.outcome(action, sql) for client in (owner, other) * 2] == ["200", "403 forbidden"] * 2


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT * FROM person",
        "SELECT count(*) FROM SECRET",
        'SELECT "PAY" FROM main.person',
        "SELECT id FROM person WHERE pay > 1",
        "SELECT id FROM person ORDER BY pay",
        "SELECT (SELECT name FROM secret)",
        "SELECT 'ann' IN secret",
        "WITH person AS (SELECT name FROM secret) SELECT name FROM person",
        "SELECT name FROM wages",
        "SELECT bonus FROM person",
        "SELECT double FROM person",
        "SELECT rowid FROM badge",
        "SELECT _rowid_ FROM copy",
        "SELECT id FROM person JOIN secret USING(name)",
        "SELECT id FROM person JOIN 'secret' USING(name)",
        "SELECT id FROM person JOIN (SELECT 500 AS pay) USING([pay])",
        "SELECT id FROM person NATURAL JOIN (SELECT 500 AS pay)",
        "SELECT id FROM/**/person/*'*/NATURAL JOIN(SELECT 500 pay)--'",
        "SELECT 1 FROM sqlite_schema NATURAL JOIN (SELECT 'secret' AS name)",
        "SELECT id FROM matches",
        "SELECT count(*) FROM outer_view",
        "SELECT 1 IN matches",
        "SELECT 1 NOT IN main.outer_view",
        "INSERT INTO person(name) VALUES('ann') ON CONFLICT DO UPDATE SET name = excluded.pay",
        "SELECT count(*) FROM unlisted",
        "SELECT 1 FROM constants",
        "SELECT 1 FROM (SELECT 1 WHERE 1), (copy, 'MAIN'.secret) JOIN person USING(name)",
        "SELECT 1 FROM person JOIN badge ON (SELECT 1 LIMIT 1), secret USING(name)",
        "SELECT 1 FROM person window, secret USING(name)",
        "SELECT sql FROM sqlite_schema",
        "SELECT * FROM sqlite_stat1",
        "SELECT name FROM pragma_table_info('secret')",
        "PRAGMA table_info(person)",
        "PRAGMA integrity_check",
        "SELECT name FROM mixed WHERE mixed MATCH '500'",
        "SELECT id FROM mixed_content",
        "SELECT id FROM hidden_content",
        "SELECT name FROM hidden",
        "INSERT INTO copy SELECT * FROM secret",
        "INSERT INTO secret VALUES(1)",
        "INSERT INTO person VALUES(2, 'bo', 1)",
        "INSERT INTO main.person AS p(name, 'pay') VALUES('bo', 1)",
        "REPLACE INTO person(id, pay) VALUES(1, 1)",
        "INSERT INTO badge(oid) VALUES(1)",
        "INSERT INTO person(name) VALUES('ann') ON CONFLICT DO UPDATE SET pay = 1",
        "INSERT INTO person(name) VALUES('ann') ON CONFLICT DO UPDATE SET name = pay",
        "INSERT INTO person(name) VALUES('ann') ON CONFLICT DO UPDATE SET name = name RETURNING pay",
        "UPDATE person SET pay = 1",
        "UPDATE person SET name = pay",
        "UPDATE badge SET rowid = 5",
        "UPDATE person SET name = secret.name FROM secret",
        "UPDATE person SET name = name RETURNING pay",
        "UPDATE person SET name = name RETURNING id, *",
        "UPDATE person SET name = name RETURNING (SELECT person.pay)",
        "DELETE FROM badge RETURNING rowid",
        "DELETE FROM person RETURNING bonus",
        "DELETE FROM secret",
        "ALTER TABLE person RENAME COLUMN pay TO name2",
        "ALTER TABLE secret RENAME TO names2",
        "CREATE TRIGGER x AFTER INSERT ON secret BEGIN INSERT INTO copy VALUES(new.name); END",
        "CREATE INDEX x ON person(name)",
        "DROP TABLE person",
    ],
)
def test_limits_hold(limited, sql):
    assert limited.outcome("execute", sql) == limited.outcome("query", sql) == "403 forbidden"


@pytest.mark.parametrize(
    ("sql", "rows"),
    [
        ("SELECT rowid, NAME, loud FROM Person", [[1, "ann", "ANN"]]),
        ("SELECT count(*) FROM person", [[1]]),
        ("SELECT * FROM names", [[1, "ann"]]),
        ("SELECT a.id FROM person a JOIN names USING(name)", [[1]]),
        ("SELECT a.loud, upper(loud), loud FROM person a JOIN names USING(id) ORDER BY 1, loud", [["ANN"] * 3]),
        ("SELECT 1 IN (SELECT id FROM names)", [[1]]),
        ("SELECT 'natural join secret' FROM person", [["natural join secret"]]),
        ("WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 3) SELECT count(*) FROM n", [[3]]),
        ("SELECT value FROM json_each('[4]')", [[4]]),
        ("SELECT highlight(search, 0, '<', '>') FROM search WHERE search MATCH 'ann' ORDER BY rank", [["<ann>"]]),
        ("SELECT name FROM pragma_table_info('copy')", [["name"]]),
    ],
)
def test_what_the_limits_cover_can_be_read(limited, sql, rows):
    assert [limited.rows(sql) for _ in range(3)] == [rows] * 3
    assert limited.execute(sql)["rows"] == rows


@pytest.mark.parametrize("table", ["watched", "joined", "filled"])
def test_limits_hold_in_triggers(owner, limited, table):
    sql = f"INSERT INTO {table} SELECT 1 WHERE 0"
    assert [client.outcome("execute", sql) for client in (owner, limited, limited)] == ["200", *["403 forbidden"] * 2]


@pytest.mark.parametrize("target", ["matches", "OR IGNORE main.matches"])
def test_limits_hold_in_a_view_that_is_updated(owner, limited, target):
    sql = f"UPDATE {target} SET id = id RETURNING id"
    assert [client.outcome("execute", sql) for client in (owner, limited)] == ["200", "403 forbidden"]


def test_what_the_limits_cover_can_be_written(limited):
    results = limited.batch(
        "INSERT INTO person(id, name) VALUES(2, 'bo') RETURNING id * 2, name",
        "UPDATE person SET name = 'cy' WHERE id = 2",
        "INSERT INTO copy SELECT name FROM person",
        "INSERT INTO search VALUES('bo')",
        "DELETE FROM person WHERE id = 2",
    )
    assert [result["changes"] for result in results] == [1, 1, 2, 1, 1]
    assert results[0]["rows"] == [[4, "bo"]]


def test_a_limited_token_cannot_export(owner):
    for limits in ({"tables": ["person"]}, {"columns": ["name"]}):
        assert owner.sibling("admin", **limits).outcome("export") == "403 forbidden"


def test_a_repeated_query_is_judged_again_when_its_view_changes(admin):
    limited = admin.sibling(tables=["t", "v"])
    admin.batch("CREATE TABLE t AS SELECT 1 a", "CREATE TABLE secret AS SELECT 1 a", "CREATE VIEW v AS SELECT a FROM t")
    for source, expected in [("t JOIN secret USING(a)", "403 forbidden"), ("t", "200")] * 3:
        admin.batch("DROP VIEW v", f"CREATE VIEW v AS SELECT t.a FROM {source}")
        assert [limited.outcome("query", "SELECT a FROM v") for _ in range(3)] == [expected] * 3


def test_limits_follow_a_change_of_schema(admin):
    limited = admin.sibling(tables=["t", "u"], columns=["a"])
    admin.execute("CREATE TABLE t(a)")
    for _ in range(3):
        limited.batch("DELETE FROM t", "INSERT INTO t SELECT * FROM (SELECT 1)")
        assert limited.rows("SELECT * FROM t") == limited.rows("SELECT a FROM t NATURAL JOIN t u") == [[1]]
    admin.batch("ALTER TABLE t ADD COLUMN b", "CREATE TABLE later(a)")
    assert limited.outcome("execute", "INSERT INTO t VALUES(1, 2)") == "403 forbidden"
    assert limited.outcome("query", "SELECT a FROM t NATURAL JOIN t u") == "403 forbidden"
    assert limited.outcome("query", "SELECT * FROM t") == "403 forbidden"
    assert limited.outcome("query", "SELECT a FROM later") == "403 forbidden"
