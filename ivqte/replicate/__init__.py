"""The papers' tables, computed through the public API and compared with the published ones."""

PAPERS = ("aai2002", "abadie2003")
