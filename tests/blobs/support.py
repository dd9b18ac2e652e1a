import hashlib
import random

CHUNK = 1000


def content(chunks, seed=0):
    return random.Random(seed).randbytes(int(chunks * CHUNK))


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def chunk_keys(box, data=None):
    """Of all chunk objects, or of those that hold `data`."""
    part = f"/chunks/{sha256(data) if data else ''}"
    return [key for key in box.files() if part in key]


def is_chunk(verb):
    return lambda call: call.verb == verb and "/chunks/" in call.key


class Pipe:
    """A file that can be read only once."""

    def __init__(self, data, most=CHUNK):
        self.data, self.most = data, most

    def read(self, size):
        size = min(size, self.most)
        piece, self.data = self.data[:size], self.data[size:]
        return piece
