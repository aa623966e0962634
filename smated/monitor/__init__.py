"""One snapshot of a tunnel, served as status, as Prometheus metrics and as a web page."""
