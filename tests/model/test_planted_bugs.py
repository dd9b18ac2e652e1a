"""The model must notice each of these bugs: in a few chosen steps, and in the soak by its own search."""

from contextlib import contextmanager

import apsw
import pytest
from hypothesis import Phase

import bcv
from tests.model.machine import Clients
from tests.model.store import Fault
from tests.model.test_model import search

A = "a.db"


def write_twice(model):
    model.commit(0, A, [])
    model.commit(1, A, [])
    model.upload(1, A)
    model.upload(0, A)


def idle_through_a_poll(model):
    model.read(0, A, stay=True)
    model.poll_commit_and_upload(1, A, [])
    model.poll(0)
    model.read(0, A)


def restart_after_a_checkpoint(model):
    model.commit(0, A, [])
    model.checkpoint(0, A, "TRUNCATE")
    model.restart(0)
    model.read(0, A)


def lose_the_reply(model):
    model.commit(0, A, [])
    model.upload(0, A, [Fault("put manifest", 0, "down after")])
    model.upload(0, A)


def clean_up_under_an_upload(model):
    model.commit(0, A, [])
    model.upload(0, A, rival=("before", "cleanup", A))


def nothing(*_):
    return ()


BUGS = {
    "no test for a conflict": ("bcv._publish.check_unchanged", write_twice),
    "connections are not told of a poll": ("bcv.vfs._wal_index.WalIndex.announce_empty", idle_through_a_poll),
    "the overlay's log is not read": ("bcv.vfs._overlay.parse_log", restart_after_a_checkpoint),
    "an upload is not recognised as our own": ("bcv._publish.Attempt.landed", lose_the_reply),
    "blocks are not confirmed": ("bcv._publish.Draft._confirm_blocks", clean_up_under_an_upload),
}


@contextmanager
def model():
    clients = Clients()
    try:
        clients.set_up(8192, 16, 4096, "none", 1000)
        yield clients
    finally:
        clients.teardown()


@pytest.mark.parametrize("bug", BUGS)
def test_steps_that_pass_fail_once_a_bug_is_planted(monkeypatch, bug):
    function, steps = BUGS[bug]
    with model() as clients:
        steps(clients)
    with model() as clients:
        monkeypatch.setattr(function, nothing)
        with pytest.raises(AssertionError):
            steps(clients)


@pytest.mark.soak
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("bug", BUGS)
def test_the_search_finds_a_planted_bug(monkeypatch, bug):
    monkeypatch.setattr(BUGS[bug][0], nothing)
    with pytest.raises((AssertionError, bcv.Error, apsw.IOError, apsw.CorruptError, ExceptionGroup)):
        search(1000, phases=[Phase.generate])
