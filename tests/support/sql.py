"""A table of one test's own, in SQLite and in PostgreSQL, with a way to reach it as another tool would."""

import secrets
from contextlib import ExitStack, closing
from urllib.parse import quote

import pytest
import sqlalchemy as sa

import bcv
from bcv.modules.sql import SQLBlobBackend

sqlite_only = pytest.mark.parametrize("database", ["sqlite"], indirect=True)
postgres_only = pytest.mark.parametrize("database", ["postgresql"], indirect=True)


class Database:
    def __init__(self, url, stack):
        self.url = url
        self.table = f"t{secrets.token_hex(6)}"
        self.engine = sa.create_engine(url, isolation_level="AUTOCOMMIT")
        self.is_sqlite = self.engine.dialect.name == "sqlite"
        self._stack = stack
        stack.callback(self.engine.dispose)

    def sql(self, statement, **values):
        """Run a statement, in which {t} stands for the table."""
        with self.engine.connect() as connection:
            result = connection.execute(sa.text(statement.format(t=self.table)), values)
            return [tuple(row) for row in result] if result.returns_rows else None

    def make_table(self, key="TEXT PRIMARY KEY", more=""):
        self.sql(f"CREATE TABLE {{t}} (key {key}, data {'BLOB' if self.is_sqlite else 'BYTEA'} {more})")

    def make_caseless_table(self):
        if self.is_sqlite:
            self.make_table("TEXT COLLATE NOCASE PRIMARY KEY")
        else:
            self.sql("CREATE COLLATION {t} (provider = icu, locale = 'und-u-ks-level2', deterministic = false)")
            self.make_table("TEXT COLLATE {t} PRIMARY KEY")

    def keys(self):
        return sorted(key for (key,) in self.sql("SELECT key FROM {t}"))

    def url_with(self, **changes):
        return self.engine.url.set(**changes).render_as_string(hide_password=False)

    def module(self, **params):
        params = {"url": self.url, "table": self.table} | params
        return "sql?" + "&".join(f"{name}={quote(str(value))}" for name, value in params.items())

    def container(self, name="box", *, user=None, auth=None, **params):
        container = bcv.Container(name, module=self.module(**params), user=user, auth=auth)
        self._stack.callback(container.store.close)
        return container

    def store(self, name="box", **options):
        store = self.container(name, **options).store
        store.create()
        return store

    def backend(self, **options):
        options = {"table_name": self.table} | ({} if "engine" in options else {"url": self.url}) | options
        return self._stack.enter_context(closing(SQLBlobBackend(**options)))


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path):
    url = f"sqlite:///{tmp_path}/objects.db" if request.param == "sqlite" else request.getfixturevalue("postgres_url")
    with ExitStack() as stack:
        yield Database(url, stack)
