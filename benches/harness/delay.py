"""A UDP relay that delays both directions, for kernels without netem: `delay PORT TO SECONDS`."""

import asyncio
import socket
import sys


async def relay(port: int, to_port: int, seconds: float) -> None:
    loop = asyncio.get_running_loop()
    front = socket.socket(type=socket.SOCK_DGRAM)
    front.bind(("0.0.0.0", port))
    front.setblocking(False)
    backs: dict[object, socket.socket] = {}

    def answer(back: socket.socket, client: tuple[str, int]) -> None:
        loop.call_later(seconds, front.sendto, back.recv(65_535), client)

    while True:
        datagram, client = await loop.sock_recvfrom(front, 65_535)
        if client not in backs:
            backs[client] = socket.socket(type=socket.SOCK_DGRAM)
            loop.add_reader(backs[client], answer, backs[client], client)
        loop.call_later(seconds, backs[client].sendto, datagram, ("127.0.0.1", to_port))


if __name__ == "__main__":
    asyncio.run(relay(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])))
