"""A link of the Compose lab: `serve PROFILE TO_HUB TO_SITE` runs it, and an action's name changes it."""

import socket
import sys
from typing import Any

from smated.lab.conditions import PROFILES
from smated.lab.host import Host
from smated.lab.link import Link

CONTROL_ADDRESS = "\0smated-link"  # abstract, and so private to the container's network namespace
LONGEST_MESSAGE = 256
ACTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "cut": ("drops everything", {"cut": True}),
    "degrade": (
        "runs at 2 Mbit/s, with 80 ms of delay and 5% loss",
        {"rate": 2e6, "delay": 0.08, "loss": 0.05},
    ),
    "throttle": (
        "runs at 128 kbit/s behind a 2 s buffer, like a SIM that has used its allowance",
        {"rate": 128e3, "buffer": 2.0},
    ),
    "corrupt": ("flips a bit in 30% of packets", {"corruption": 0.3}),
    "heal": ("is healthy", {}),
}


def serve(profile: str, to_hub: str, to_site: str) -> None:
    link = Link(Host(profile, isolated=False), {"up": to_hub, "down": to_site})
    link.set(*PROFILES[profile])
    engine = "netem" if link.engine == "netem" else "smated's emulator, as this kernel lacks netem"
    print(f"{profile} is impaired by {engine}", flush=True)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as control:
        control.bind(CONTROL_ADDRESS)
        while True:
            action, asker = control.recvfrom(LONGEST_MESSAGE)
            effect, changes = ACTIONS[action.decode()]
            link.set(*PROFILES[profile])
            link.change(**changes)
            print(f"{profile} {effect}", flush=True)
            control.sendto(f"{profile} {effect}".encode(), asker)


def ask(action: str) -> None:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as control:
        control.bind("")  # any free address, for the answer
        try:
            control.sendto(action.encode(), CONTROL_ADDRESS)
        except ConnectionRefusedError:
            sys.exit(f"No link runs in this container. Use one of: {', '.join(PROFILES)}.")
        print(control.recv(LONGEST_MESSAGE).decode())


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["serve", *settings]:
            serve(*settings)
        case [action] if action in ACTIONS:
            ask(action)
        case _:
            sys.exit(f"usage: impair {' | '.join(ACTIONS)}")
