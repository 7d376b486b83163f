"""A daemon's state folder: its inputs and checkpoints, written, read and replayed."""
