import os

import pytest

# Before any SDK is imported: no test may find real credentials or ask a metadata service for some.
for name in [name for name in os.environ if name.startswith(("AWS_", "AZURE_", "GOOGLE_", "BCV_", "STORAGE_EMULATOR"))]:
    del os.environ[name]
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    NO_GCE_CHECK="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    AWS_ACCESS_KEY_ID="dummy-key-id",
    AWS_SECRET_ACCESS_KEY="dummy-s3-secret",
    AWS_DEFAULT_REGION="us-east-1",
    CLOUDSDK_CONFIG=os.devnull,
    NO_PROXY="127.0.0.1,localhost",
    no_proxy="127.0.0.1,localhost",
)

pytest.register_assert_rewrite("bcv.testing", "tests.support")
pytest_plugins = ["tests.support.emulators", "tests.support.postgres", "tests.support.proxy", "tests.support.no_skips"]


@pytest.fixture(scope="session", autouse=True)
def _user_cache_in_a_temporary_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("user-cache")))
        yield
