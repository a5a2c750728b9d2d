"""The papers' tables, computed through the public API and compared with the published ones."""

PAPERS = ("aai2002", "abadie2003", "fm2007", "hit1998", "hll2018")
