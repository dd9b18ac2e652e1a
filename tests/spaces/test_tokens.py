import stat
import subprocess
import sys
import time

import biscuit_auth as biscuit
import pytest

import bcv
from bcv.spaces import Limits, create_key, issue_token, narrow_token
from tests.spaces.harness import outcome


def command(*args, stdin=""):
    return subprocess.run(
        [sys.executable, "-m", "bcv.cli", "spaces", *map(str, args)], input=stdin, capture_output=True, text=True
    )


def appended(client, code):
    """As a holder would do it with any Biscuit library."""
    key = biscuit.UnverifiedBiscuit.from_base64(client.token).block_source(0).split('"')[1]
    token = biscuit.Biscuit.from_base64(client.token, biscuit.PublicKey(key))
    return client.bearing(token.append(biscuit.BlockBuilder(code)).to_base64())


@pytest.fixture(scope="module")
def owner(server):
    client = server.client()
    client.batch("CREATE TABLE a(x, y)", "CREATE TABLE b(x)")
    return client


def test_a_key_is_private_and_never_replaced(tmp_path):
    path = tmp_path / "key"
    made = command("keygen", path)
    assert (made.returncode, made.stdout, made.stderr) == (0, "", "")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    key = path.read_text()
    assert (command("keygen", path).returncode, path.read_text()) == (4, key)


@pytest.mark.parametrize(("old", "new", "message"), [("format 1", "format 2", "format 2"), ("/", "/z", "not a key")])
def test_a_bad_key_file_is_not_quoted(keyfile, tmp_path, old, new, message):
    (tmp_path / "key").write_text(keyfile.read_text().replace(old, new))
    with pytest.raises(bcv.InputError, match=message) as raised:
        issue_token(tmp_path / "key", space="a", db="b", ability="read")
    assert keyfile.read_text()[-20:-1] not in str(raised.value)


@pytest.mark.parametrize(
    "wrong", [{"space": ""}, {"db": "a\n"}, {"ability": "all"}, {"tables": "ab"}, {"columns": []}, {"expires": 0}]
)
def test_a_token_is_not_issued_for_nonsense(keyfile, wrong):
    with pytest.raises(bcv.InputError):
        issue_token(keyfile, **{"space": "a", "db": "b", "ability": "read"} | wrong)


@pytest.mark.parametrize("wrong", [{"request_bytes": 1.5}, {"statement_seconds": 0}, {"open_spaces": True}])
def test_a_limit_must_be_a_positive_number(wrong):
    with pytest.raises(bcv.InputError, match=next(iter(wrong))):
        Limits(**wrong)


def test_a_missing_forged_or_foreign_token_is_refused(owner, tmp_path):
    create_key(tmp_path / "key")
    foreign = issue_token(tmp_path / "key", space=owner.space, db=owner.db, ability="admin")
    altered = owner.token[:40] + ("A" if owner.token[40] != "A" else "B") + owner.token[41:]
    for token in ("x", foreign, altered, owner.token[:-12], "A" * 9000):
        assert owner.bearing(token).outcome("query", "SELECT 1") == "401 bad_token"
    answer = owner.server.http.post("/invoke", json={})
    assert (outcome(answer), answer.headers["www-authenticate"]) == ("401 bad_token", "Bearer")


def test_a_token_is_for_its_own_space_and_database(owner):
    for elsewhere in ({"space": owner.space.upper()}, {"db": "other"}):
        assert (
            owner.outcome("query", "SELECT 1", **elsewhere) == owner.outcome("export", **elsewhere) == "403 forbidden"
        )
    every = owner.server.client(owner.space, db=None)
    assert [every.outcome("query", "SELECT 1", db=db) for db in ("x", "y")] == ["200", "200"]
    assert every.outcome("query", "SELECT 1", db="x", space="other") == "403 forbidden"


def test_a_token_that_is_in_use_expires(owner):
    brief = owner.bearing(narrow_token(owner.token, expires=1))
    latest_end = time.time() + 2
    while (sent_at := time.time()) and (answer := brief.outcome("query", "SELECT 1")) == "200":
        assert sent_at < latest_end
        time.sleep(0.1)
    assert answer == "401 token_expired"
    assert brief.bearing(narrow_token(brief.token, expires=3600)).outcome("query", "SELECT 1") == "401 token_expired"


def test_a_holder_can_narrow_and_never_widen(owner):
    narrowed = command("narrow", "-ability", "read", "-tables", "a", "-columns", "x", stdin=owner.token).stdout.strip()
    widened = narrow_token(narrowed, ability="admin", tables=["a", "b"], columns=["x", "y"])
    for client in map(owner.bearing, (narrowed, widened)):
        assert client.rows("SELECT x FROM a") == []
        for sql in ("SELECT y FROM a", "SELECT x FROM b", "DELETE FROM a"):
            assert client.outcome("execute", sql) == "403 forbidden"
    assert (
        owner.bearing(narrow_token(owner.token, db="other")).outcome("query", "SELECT 1", db="other") == "403 forbidden"
    )
    with pytest.raises(bcv.InputError, match="not a token"):
        narrow_token("nonsense")


def test_a_holders_own_checks_are_honoured_and_their_facts_are_not(owner):
    all_but_b = appended(owner, 'reject if table("b");')
    assert [all_but_b.outcome("query", f"SELECT x FROM {table}") for table in "ab"] == ["200", "403 forbidden"]
    assert all_but_b.outcome("export") == "403 forbidden"
    assert appended(owner, "check if false;").outcome("query", "SELECT 1") == "403 forbidden"
    for code in ('space("other");', 'ability("admin") <- db($d);', "check if [1].any($x -> true);"):
        assert appended(owner, code).outcome("query", "SELECT 1") == "401 bad_token"


def test_the_command_wants_to_be_told_the_database(keyfile):
    result = command("token", "-keyfile", keyfile, "-space", "a", "-ability", "read")
    assert (result.returncode, result.stdout) == (2, "") and "-anydb" in result.stderr


def test_a_missing_extra_is_named():
    code = "import sys; sys.modules['biscuit_auth'] = None; from bcv.cli import main; main(['spaces', 'keygen', '/'])"
    errors = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert errors.endswith("pip install 'blockcachevfs[spaces]'\n") and errors.count("\n") == 1
