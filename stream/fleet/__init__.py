"""An optimizer for each key of a stream."""
