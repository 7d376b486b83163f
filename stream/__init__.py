"""The optimizer and its memory, log readers, the journal and replay."""
