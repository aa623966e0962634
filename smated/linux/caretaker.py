"""Run by `devices` when the daemon whose process id it is given has died."""

import os
import sys
import time

from smated.linux.routing.netlink.removal import delete_abandoned_devices

POLL_SECONDS = 0.01

if __name__ == "__main__":
    while os.getppid() == int(sys.argv[1]):  # it is still closing its devices
        time.sleep(POLL_SECONDS)
    delete_abandoned_devices()
