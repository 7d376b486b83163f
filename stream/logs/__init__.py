"""Logs as people save them, read into batches of float64 rows. `reader.read_batches` is the way in."""
