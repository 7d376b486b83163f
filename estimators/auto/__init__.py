"""The default method: variable-metric steps that need no tuning."""
