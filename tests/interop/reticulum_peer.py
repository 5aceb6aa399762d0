"""A Reticulum node whose only interface is an RNode: it sends all 256 bytes, or listens.

Usage: reticulum_peer.py FOLDER DEVICE send|listen. It ends when its standard input does.
"""

import sys
from pathlib import Path

import RNS

CONFIG = """
[reticulum]
enable_transport = no
share_instance = no
panic_on_interface_error = yes

[interfaces]
[[radio]]
type = RNodeInterface
enabled = yes
port = {device}
frequency = 868100000
bandwidth = 125000
txpower = 14
spreadingfactor = 7
codingrate = 5
"""


def main() -> None:
    folder, device, role = sys.argv[1:]
    Path(folder).mkdir()
    Path(folder, "config").write_text(CONFIG.format(device=device))
    RNS.Reticulum(configdir=folder)

    direction = RNS.Destination.OUT if role == "send" else RNS.Destination.IN
    destination = RNS.Destination(
        None, direction, RNS.Destination.PLAIN, "meshgate", "air"
    )
    if role == "send":
        RNS.Packet(destination, bytes(range(256))).send()
    else:
        destination.set_packet_callback(
            lambda data, _: print("received", data.hex(), flush=True)
        )
        print("listening", flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main()
