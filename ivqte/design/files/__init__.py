"""Read a data file as people save it. Nothing in a file is ever evaluated."""
