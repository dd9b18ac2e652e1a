"""The daemon that lets processes share one cache, and its client."""
