"""The stored form of a result, as docs/storage.md lays it out."""
