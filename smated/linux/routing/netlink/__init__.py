"""Talks to the kernel's routing and firewall. pyroute2 would cost 24 MiB, and seconds for a large table."""

from smated.linux.routing.netlink.routing import Netlink

__all__ = ["Netlink"]
