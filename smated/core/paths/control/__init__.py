"""Polls, reports and descriptions: the control shards of each path."""
