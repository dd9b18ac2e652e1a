"""Local state and daemon messages: what is written is read back, and anything else is refused by our own error."""

import functools
import io
import json
import os
import struct
import tempfile
from contextlib import closing
from pathlib import Path

import apsw
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bcv
from bcv.vfs._cache import Cache, read_cached
from bcv.vfs._lease import Claim
from bcv.vfs._overlay import Overlay
from bcv.vfs._state import State
from bcv.vfs.daemon._protocol import REQUEST_LIMIT, Message, read_message
from fuzz.targets import TARGETS

quick = settings(max_examples=3000 if os.environ.get("SOAK") == "1" else 50, deadline=None, database=None)
SCALARS = st.none() | st.booleans() | st.integers() | st.text(max_size=5)
VALUES = SCALARS | st.floats() | st.lists(SCALARS, max_size=2) | st.just(10**400)
EDITS = st.lists(
    st.tuples(st.integers(0, 1 << 16), st.binary(max_size=4) | st.sampled_from([b"\xff" * 4, b"\x7f\xff", bytes(4)])),
    min_size=1,
    max_size=4,
)


@functools.cache
def seeds(name):
    return TARGETS[name].seeds()


@pytest.mark.parametrize("name", TARGETS)
def test_the_fuzzer_starts_from_an_input_that_is_accepted(name):
    TARGETS[name].parse(seeds(name)[0])


@pytest.mark.parametrize("name", TARGETS)
@quick
@given(st.integers(0, 9), EDITS, st.none() | st.integers(0, 1 << 16))
def test_only_our_own_errors_come_out_of_a_damaged_input(name, choice, edits, end):
    data = bytearray(seeds(name)[choice % len(seeds(name))])
    for at, patch in edits:
        data[at % len(data) : at % len(data) + len(patch)] = patch
    TARGETS[name].run(bytes(data[: end and end % len(data)]))


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE local SET stem = '../../outside'",
        "UPDATE local SET origin = NULL",
        "UPDATE local SET block_size = 8192",
        "UPDATE local SET overlay = -1",
        "UPDATE local SET kind = 'other'",
        "UPDATE local SET name = CAST(x'ff' AS TEXT)",
        "UPDATE attempt SET layout = x'00'",
        "UPDATE container SET token = NULL",
        "UPDATE container SET storage = 's3?region'",
        "ALTER TABLE local DROP COLUMN overlay",
        "DROP TABLE container; CREATE VIEW container AS WITH r AS (SELECT 1 UNION ALL SELECT * FROM r) SELECT * FROM r",
    ],
)
def test_a_state_that_makes_no_sense_is_refused_by_name(tmp_path, damage):
    (path := tmp_path / "state.db").write_bytes(seeds("state_db")[0])
    with closing(apsw.Connection(str(path))) as db:
        db.execute(damage)
    with pytest.raises(bcv.DamagedError, match=r"state\.db is damaged"), closing(State(path)) as state:
        state.attachments()
        state.locals("box")


@quick
@given(st.sampled_from([512, 4096, 65536]), st.sampled_from([512, 16384]), st.lists(st.integers(0, 40)), st.binary())
def test_an_overlay_is_read_back_whatever_a_crash_left_after_its_log(page_size, block_size, numbers, tail):
    with tempfile.TemporaryDirectory() as folder:
        written, pages = Overlay(Path(folder, "o"), block_size), {}
        for turn, number in enumerate([0, *numbers]):
            pages[number * page_size] = bytes([turn % 255 + 1]) * page_size
            written.write(pages[number * page_size], number * page_size)
        written.sync()
        with open(f"{folder}/o.log", "ab") as log:
            log.write(tail)
        overlay = Overlay(Path(folder, "o"), block_size)
        runs = [run for index in overlay.sectors for run in overlay.runs(index * block_size, block_size)]
        sectors = {at for start, length in runs for at in range(start, start + length, 512)}
        assert sectors == {at for start in pages for at in range(start, start + page_size, 512)}
        assert {start: overlay.read(start, page_size) for start in pages} == pages


@quick
@given(st.binary(max_size=50), st.integers(0, 1000), st.integers(1, 255))
def test_a_cache_file_that_is_changed_cut_or_renamed_is_not_served(content, at, flip):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        Cache(folder, 1 << 20).put("file", content)
        stored = (folder / "file").read_bytes()
        assert read_cached(folder, "file") == content
        at %= len(stored)
        changed = stored[:at] + bytes([stored[at] ^ flip]) + stored[at + 1 :]
        for name, data in (("other", stored), ("file", changed), ("file", stored[:at]), ("file", bytes(len(stored)))):
            (folder / name).write_bytes(data)
            assert read_cached(folder, name) is None


@quick
@given(st.dictionaries(st.sampled_from(["holder", "token", "expires"]), VALUES) | VALUES)
def test_a_lease_entry_of_any_shape_is_a_claim_or_nothing(fields):
    TARGETS["lease_entry"].parse(json.dumps(fields).encode())


def test_deep_nesting_is_no_lease_and_no_message():
    assert Claim.parse("[" * 100_000) is None
    with pytest.raises(bcv.DaemonError, match="not a JSON object"):
        TARGETS["daemon_message"].parse(b'{"a":' * 100_000)


@quick
@given(st.dictionaries(st.text(max_size=5), SCALARS), st.binary())
def test_a_message_survives_its_frame(fields, data):
    stream = io.BytesIO(Message(fields, data).encode() + b"next")
    assert read_message(stream.read, REQUEST_LIMIT) == (fields, data) and stream.read() == b"next"


@quick
@given(st.sampled_from([-1, -2]), st.data())
def test_a_message_with_a_field_of_any_type_is_used_or_refused(choice, data):
    fields = json.loads(seeds("daemon_message")[choice])
    fields[data.draw(st.sampled_from(sorted(fields)))] = data.draw(VALUES | st.sampled_from(dir(bcv._errors)))
    TARGETS["daemon_message"].run(json.dumps(fields).encode())


@quick
@given(st.integers(REQUEST_LIMIT + 1, 2**32 - 1), st.integers(0, 2**32 - 1))
def test_a_message_past_the_limit_is_refused_before_its_body_is_read(total, split):
    stream = io.BytesIO(Message({}).encode()[:6] + struct.pack(">II", split % total, total - split % total) + b"body")
    with pytest.raises(bcv.DaemonError, match="past the limit"):
        read_message(stream.read, REQUEST_LIMIT)
    assert stream.read() == b"body"
