"""The rate controller: how fast to send on one path."""
