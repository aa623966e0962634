"""One snapshot of a tunnel, served as status, as Prometheus metrics and as a web page."""

from smated.monitor.server import Monitor

__all__ = ["Monitor"]
