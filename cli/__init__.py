"""The blockcachevfsd command."""
