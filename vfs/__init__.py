"""The APSW VFS."""
