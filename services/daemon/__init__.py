"""The ZeroMQ daemon."""
