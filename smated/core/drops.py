"""Every reason for which something is dropped, by the name that status and metrics show."""

from enum import StrEnum


class Drop(StrEnum):
    # Datagrams from anyone
    MALFORMED_DATAGRAM = "malformed_datagram"  # too short, too long, or of no known kind
    UNKNOWN_VERSION = "unknown_version"
    UNKNOWN_SESSION = "unknown_session"
    AUTHENTICATION = "authentication"
    REPLAY = "replay"
    WRONG_PATH = "wrong_path"  # sealed for one path, but arrived by another
    # From the authenticated peer
    MALFORMED_CONTROL = "malformed_control"
    MALFORMED_PARITY = "malformed_parity"
    MALFORMED_FRAME = "malformed_frame"
    # Packets from this end's own network
    MALFORMED_PACKET = "malformed_packet"
    CONGESTION = "congestion"
    QUEUE_FULL = "queue_full"
    STALE = "stale"
    RESEND_EXPIRED = "resend_expired"  # a lost shard that no path took in time
    # At a hub of many sites
    WRONG_SOURCE = "wrong_source"  # from the site, but not from one of its networks
    SITE_ABSENT = "site_absent"
    HUB_BUSY = "hub_busy"  # more than the site's share of what the hub can take
    # Counted by the driver
    SEND_ERROR = "send_error"
    SOCKET_FULL = "socket_full"
    TUN_WRITE = "tun_write"


Drops = dict[Drop, int]


class Malformed(Exception):
    """The peer sent something that breaks the protocol. Never a fault of ours."""
