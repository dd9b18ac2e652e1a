import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bcv
from bcv._location import Location, parse_location


@pytest.mark.parametrize(
    ("given_as", "location", "secret"),
    [
        (("s3://bucket/a/b/", None, None), ("s3", "", "bucket/a/b"), None),
        (("S3://bucket/a%20b?region=x", None, "id"), ("s3?region=x", "id", "bucket/a b"), None),
        (("gs://bucket", "google?emulator=h:1", None), ("google?emulator=h:1", "", "bucket"), None),
        (("az://box", None, "me"), ("azure", "me", "box"), None),
        (("box", "azure?emulator=h:1&sas=1", "me"), ("azure?emulator=h:1&sas=1", "me", "box"), None),
        (("", "azure?customuri=1", "https://h/box?sig=s"), ("azure?customuri=1", "https://h/box", ""), "sig=s"),
        (("file:///data/a%20b", None, None), ("file", "", "/data/a b"), None),
        (("/data/a%20b?", None, None), ("file", "", "/data/a%20b?"), None),
        (("https://h/box/?sig=s", None, None), ("http", "", "https://h/box"), "?sig=s"),
        (("https://me:p%40ss@h/box", None, None), ("http", "me", "https://h/box"), "p@ss"),
        (("box", "sql?url=postgresql+x://me:p@ss@h/db", None), ("sql?url=postgresql+x://me@h/db", "", "box"), "p@ss"),
    ],
)
def test_each_way_of_naming_a_container_gives_one_form_without_its_secret(given_as, location, secret):
    assert parse_location(*given_as) == (Location(*location), secret)


def test_a_relative_folder_is_fixed_when_it_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert parse_location("box", None, None)[0].container == os.path.join(os.getcwd(), "box")


def test_the_identity_ignores_spelling_but_not_the_server():
    def identity(container, module=None):
        return parse_location(container, module, None)[0].identity

    assert identity("s3://b/p/?region=r&endpoint=one") == identity("b/p", "s3?endpoint=one&region=r")
    assert identity("s3://b/p?endpoint=one") != identity("s3://b/p?endpoint=two")


@pytest.mark.parametrize(
    ("container", "module", "cause"),
    [
        ("", None, "no container"),
        ("s3://bucket", "azure", "cannot be opened with"),
        ("s3://id:hunter2@bucket", None, "takes no credentials"),
        ("s3://id:hunter2/more@bucket", None, "takes no credentials"),
        ("s3://bucket/../other", None, "'..'"),
        ("s3://bucket/a%00", None, "control characters"),
        ("s3://bucket?hunter2", None, "name=value"),
        ("https://me:hunter2@h/?sig=s", None, "not both"),
        ("x" * 9000, None, "at most"),
        (b"box", None, "must be text"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_name_is_refused_with_its_cause(container, module, cause):
    with pytest.raises(bcv.InputError, match=cause) as caught:
        parse_location(container, module, None)
    assert "hunter2" not in str(caught.value)


PIECES = ["s3", "http", "file", "sql", "url=", "password=", "://", "%", "%00", "%2F", "..", *"/?&=@:#[~a é\ud800"]
TEXT = st.lists(st.sampled_from(PIECES), max_size=10).map("".join)


@settings(max_examples=300, deadline=None)
@given(TEXT, st.none() | TEXT, st.none() | TEXT)
def test_any_text_gives_a_usable_location_or_our_own_error(container, module, user):
    try:
        location, _ = parse_location(container, module, user)
    except bcv.InputError:
        return
    assert len(location.identity) == 16
    assert "\0" not in str(location)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("postgresql://h/db?sslpassword=hunter2", "cannot hold sslpassword"),
        ("postgresql://u:p@h/db?sslmode=require%26oauth_client_secret=hunter2", "cannot hold oauth_client_secret"),
        ("postgresql://h/db?pass%2577ord=hunter2", "cannot hold password"),
        ("postgresql://?dsn=host=h+password=hunter2", "cannot hold password"),
        ("postgresql://u:hunter2&hunter2=x@h/db", "%26"),
        ("postgresql://u:hunter2&table=x@h/db", "%26"),
        ("postgresql://u:p@hunter2/&hunter2@h/db", "%26"),
        ("postgresql://h/db?password=p&hunter2=x", "%26"),
    ],
)
def test_a_secret_that_cannot_be_taken_out_of_a_url_is_refused_unquoted(url, cause):
    for container, module in (("box", f"sql?url={url}"), (f"sql://box?url={url}", None)):
        with pytest.raises(bcv.InputError, match=cause) as caught:
            bcv.Container(container, module=module)
        assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("url", "kept", "secret"),
    [
        ("postgresql://u:pa%26ss=x@h/db&table=t", "postgresql://u@h/db", "pa&ss=x"),
        ("postgresql://me@server:pass@h:5432/db", "postgresql://me@server@h:5432/db", "pass"),
        ("postgresql://me@h:5432/db?passfile=/p&table=t", "postgresql://me@h:5432/db?passfile=/p", None),
        ("sqlite:///rel.db?timeout=1", "sqlite:///{cwd}/rel.db?timeout=1", None),
        ("sqlite+pysqlite:///file:a/rel.db?uri=true", "sqlite+pysqlite:///file:{cwd}/a/rel.db?uri=true", None),
        ("sqlite:///file:/abs.db?uri=true", "sqlite:///file:/abs.db?uri=true", None),
        ("sqlite:////abs.db", "sqlite:////abs.db", None),
        ("sqlite:///:memory:", "sqlite:///:memory:", None),
    ],
)
def test_a_database_url_loses_its_password_and_its_need_for_a_working_directory(url, kept, secret):
    location, found = parse_location("box", f"sql?url={url}", None)
    assert (location.params["url"], found) == (kept.format(cwd=os.getcwd()), secret)
    assert parse_location("box", location.storage, None) == (location, None)
