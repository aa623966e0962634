"""The kernel's settings, now and after the next boot. A name is a path under /proc/sys."""

import re
from contextlib import suppress
from pathlib import Path

FORWARDING = {4: "net/ipv4/ip_forward", 6: "net/ipv6/conf/all/forwarding"}
OUR_FILE = "/etc/sysctl.d/90-smated.conf"
FOLDERS = [Path(each, "sysctl.d") for each in ("/usr/lib", "/usr/local/lib", "/run", "/etc")]  # the last wins

_SYNONYMS = {"net/ipv4/conf/all/forwarding": FORWARDING[4]}


def read(name: str) -> int | None:
    try:
        return int(Path("/proc/sys", name).read_text())
    except FileNotFoundError:
        return None


def is_set_at_boot(name: str) -> bool:
    """Whether the files leave it other than 0, by the rules of sysctl.d(5)."""
    files = {file.name: file for folder in FOLDERS for file in folder.glob("*.conf")}
    stated = {}
    for _, file in sorted(files.items()):
        with suppress(OSError):
            for key, value in re.findall(
                r"(?m)^\s*-?([\w./]+)\s*=\s*(\d+)", file.read_text(errors="replace")
            ):
                path = key.replace(".", "/")
                stated[_SYNONYMS.get(path, path)] = int(value)
    return bool(stated.get(name))
