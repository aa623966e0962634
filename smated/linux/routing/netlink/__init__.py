"""Talks to the kernel's routing and firewall, through pyroute2."""

from smated.linux.routing.netlink.routing import Netlink

__all__ = ["Netlink"]
