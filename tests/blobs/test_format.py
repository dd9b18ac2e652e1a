"""What release 1.0 wrote must open in every later one, and the manual must be true."""

import os
import shutil
import subprocess
import sys

from bcv.blobs import BlobStore
from tests.blobs.support import sha256
from tests.support.databases import TESTDATA
from tests.support.emulators import fresh_name
from tests.test_docs import FENCE, ROOT, STAY_ON_LOOPBACK

TEXT = b"abcd" * 4 + b"the end"


def test_a_store_of_format_1_is_read_written_and_collected(tmp_path):
    folder = shutil.copytree(TESTDATA / "blobs1", tmp_path / "blobs1")
    assert BlobStore.stores(folder) == ["Vidéos", "default"]
    with BlobStore(folder, "Vidéos") as store:
        assert store.load(sha256(b"film")) == b"film"
    with BlobStore(folder) as store:
        assert store.list() == sorted(map(sha256, (b"", TEXT, TEXT[:8])))
        (note,) = store.artifacts(tag="draft", link="task:7", metadata={"lang": "en"}, created_by="ann")
        assert (note.filename, note.content_type, store.load(note.id)) == ("note.txt", "text/plain", TEXT)
        assert (store.embedding(note.id), store.similar([3, 4], model="m")[0].artifact) == ([3, 4], note)
        assert (store.gc(older_than=0).bytes, store.gc(True, older_than=0).bytes) == (len(b"deleted"), len(b"stray"))
        store.save(b"new")
        assert store.verify().blobs == 4


def test_the_examples_run_in_order(tmp_path, s3_server):
    examples = [code for language, code in FENCE.findall((ROOT / "docs/blobs.md").read_text()) if language == "python"]
    assert examples
    script = "\n".join([STAY_ON_LOOPBACK, *examples]).replace("s3://bucket/", f"s3://{fresh_name()}/")
    env = os.environ | {"AWS_ENDPOINT_URL": f"http://{s3_server}"}
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=env, text=True, capture_output=True)
    assert (result.returncode, result.stderr) == (0, "")
