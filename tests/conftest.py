import os

# Before any SDK is imported: no test may find real credentials or ask a metadata service for some.
for name in [name for name in os.environ if name.startswith(("AWS_", "AZURE_", "GOOGLE_", "BCV_"))]:
    del os.environ[name]
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    NO_GCE_CHECK="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    NO_PROXY="127.0.0.1,localhost",
)
