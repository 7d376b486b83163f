"""The command line, the daemon and its client, bridges and reports."""
