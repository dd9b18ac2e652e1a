"""The framing, without a socket."""

import io
import struct
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

import bcv
from bcv.blobs._protocol import FramingError, Request, Verb, read_request

names = st.text(max_size=40)
hashes = st.binary(min_size=32, max_size=32).map(bytes.hex)
sizes = st.integers(0, 2**64 - 1)
requests = st.one_of(
    st.just(Request(Verb.STORE_LIST)),
    st.builds(Request, st.sampled_from([Verb.STORE_CREATE, Verb.STORE_DESTROY, Verb.BLOB_LIST]), names),
    st.builds(Request, st.sampled_from([Verb.BLOB_INFO, Verb.BLOB_LOAD, Verb.BLOB_DELETE]), names, hashes),
    st.builds(Request, st.just(Verb.BLOB_HASH), size=sizes),
    st.builds(Request, st.just(Verb.BLOB_SAVE), names, size=sizes),
)


class Stream(io.BytesIO):
    def exactly(self, count):
        assert count <= 65535
        if len(data := self.read(count)) < count:
            raise EOFError
        return data


@given(st.lists(requests))
def test_requests_in_a_row_are_read_as_they_were_written(sent):
    stream = Stream(b"".join(request.encode() for request in sent))
    assert [read_request(stream.exactly) for _ in sent] == sent
    assert stream.read() == b""


@given(requests, st.data())
def test_a_request_cut_short_is_never_taken_for_a_whole_one(request, data):
    whole = request.encode()
    with pytest.raises(EOFError):
        read_request(Stream(whole[: data.draw(st.integers(0, len(whole) - 1))]).exactly)


@given(st.integers(0, 12), st.integers(0, 9), st.binary(min_size=30, max_size=80))
def test_any_bytes_are_refused_or_mean_exactly_themselves(code, length, rest):
    data = struct.pack(">BH", code, length) + rest
    stream = Stream(data)
    if not 1 <= code <= 9:
        with pytest.raises(FramingError):
            read_request(stream.exactly)
        return
    with suppress(EOFError):
        assert read_request(stream.exactly).encode() == data[: stream.tell()]


@pytest.mark.parametrize(
    ("store", "sha256"),
    [("s", "ab"), ("s", "g" * 64), ("s", b"0" * 64), ("x" * 65536, "0" * 64), ("\ud800", "0" * 64)],
    ids=["short", "not hex", "bytes", "long name", "not text"],
)
def test_what_cannot_be_framed_is_bad_input(store, sha256):
    with pytest.raises(bcv.InputError):
        Request(Verb.BLOB_LOAD, store, sha256).encode()
