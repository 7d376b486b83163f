"""A bridge between an MQTT broker and a daemon."""
