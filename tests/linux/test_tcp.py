"""TCP connections and a hub's limits on them, over the loopback and on the daemon's loop."""

import asyncio
import contextlib
import random
import socket
from collections import Counter
from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smated.config.model import Endpoint
from smated.core.wire import framing
from smated.core.wire.header import MAX_DATAGRAM_BYTES, SEAL_BYTES, Kind
from smated.errors import UserError
from smated.linux.packets import tcp, tcp_listener

LOOPBACK = ip_address("127.0.0.1")
INITIATION, RESPONSE = (bytes([kind]) + bytes(85) for kind in (Kind.INITIATION, Kind.RESPONSE))


def shard(number, size=1400):
    return (bytes([Kind.BARE]) + number.to_bytes(4)).ljust(size, b"x")


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


class Reader:
    """Takes the pump's place."""

    def __init__(self):
        self.received = {}

    def add(self, connection):
        self.received[connection] = []
        self.resume(connection)

    def resume(self, connection):
        def read():
            self.received[connection] += connection.receive().get(connection, [])

        asyncio.get_running_loop().add_reader(connection.fileno(), read)

    def pause(self, connection):
        asyncio.get_running_loop().remove_reader(connection.fileno())

    def remove(self, connection):
        self.pause(connection)
        del self.received[connection]
        connection.close()


class Hub(Reader):
    def __init__(self):
        super().__init__()
        self.listener = tcp_listener.TcpListener(self)
        self.listener.add(Endpoint(str(LOOPBACK), 0))
        self.port = self.listener.addresses[0][1]
        self.clients = contextlib.ExitStack()
        self.drops = Counter()

    def count_drop(self, reason, count):
        self.drops[reason] += count

    async def accept(self, port):
        await until(lambda: any(each.peer.port == port for each in self.received))
        return next(each for each in self.received if each.peer.port == port)

    async def stranger(self, source="127.0.0.1"):
        client = socket.create_connection((str(LOOPBACK), self.port), source_address=(source, 0))
        self.clients.enter_context(client).setblocking(False)
        return client, await self.accept(client.getsockname()[1])

    async def site(self):
        """Both ends of a connection by which the hub has sent a shard."""
        near = tcp.connect(LOOPBACK, None, LOOPBACK, self.port, lambda _: None)
        self.clients.callback(near.close)
        far = await self.accept(near.port)
        far.send([shard(0)], self.count_drop)
        return near, far


@pytest.fixture
async def hub(watched_loop):
    hub = Hub()
    with hub.clients, contextlib.closing(hub.listener):
        yield hub


async def all_that_it_gets(client):
    """Returns once the hub has ended the connection."""
    with contextlib.suppress(ConnectionResetError):
        return await asyncio.wait_for(asyncio.get_running_loop().sock_recv(client, 4096), 30)
    return b""


@given(st.lists(st.integers(SEAL_BYTES, MAX_DATAGRAM_BYTES), max_size=6), st.lists(st.integers(0, 9000)))
def test_a_stream_may_be_cut_anywhere(sizes, cuts):
    datagrams = [random.Random(size).randbytes(size) for size in sizes]
    stream, decoder, cuts = framing.encode(datagrams), framing.Decoder(), sorted(cuts)
    parts = [stream[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]
    assert [each for part in parts for each in decoder.feed(part)] == datagrams


async def test_a_burst_beyond_the_kernels_room_arrives_whole_and_in_order(hub, monkeypatch):
    monkeypatch.setattr(tcp, "BACKLOG_SECONDS", 1000)
    near, far = await hub.site()
    sent = [shard(number) for number in range(700)]
    for start in range(0, len(sent), 7):
        near.send(sent[start : start + 7], hub.count_drop)
    await until(lambda: len(hub.received[far]) == len(sent))
    assert (hub.received[far], hub.drops) == (sent, {})


@pytest.mark.parametrize(("limit", "value"), [("BACKLOG_SECONDS", -1), ("BACKLOG_BYTES", 50_000)])
async def test_a_stall_drops_whole_shards_and_counts_them(hub, monkeypatch, limit, value):
    near, far = await hub.site()
    hub.pause(far)
    monkeypatch.setattr(tcp, "BACKLOG_SECONDS", 1000)
    monkeypatch.setattr(tcp, limit, value)
    for number in range(3000):
        near.send([shard(number)], hub.count_drop)
    kept = 3000 - hub.drops["socket_full"]
    assert 0 < kept * 1400 < 500_000
    hub.resume(far)
    await until(lambda: len(hub.received[far]) == kept)
    numbers = [int.from_bytes(each[1:5]) for each in hub.received[far]]
    assert hub.received[far] == [shard(number) for number in sorted(numbers)]


async def test_a_refusal_is_reported_and_later_sends_are_counted(hub):
    hub.listener.close()
    ended = []
    with contextlib.closing(tcp.connect(LOOPBACK, None, LOOPBACK, hub.port, ended.append)) as near:
        await until(lambda: near.receive() or ended)
        near.send([shard(0)], hub.count_drop)
    assert (ended, near.error, hub.drops) == ([near], "Connection refused", {"send_error": 1})


@pytest.mark.parametrize(
    "junk",
    [b"GET / HTTP/1.1\r\n\r\n", b"\x16\x03\x01\x02\x00", bytes(2), framing.encode([INITIATION] * 60)],
    ids=["HTTP", "TLS", "zeros", "unanswered handshakes"],
)
async def test_junk_ends_a_connection_without_a_byte(hub, monkeypatch, junk):
    monkeypatch.setattr(tcp_listener, "STRANGER_SECONDS", 1000)
    client, _ = await hub.stranger()
    client.send(junk)
    assert await all_that_it_gets(client) == b""


async def test_time_ends_a_connection_unless_the_core_has_sent_a_shard_by_it(hub, monkeypatch):
    monkeypatch.setattr(tcp_listener, "STRANGER_SECONDS", 1000)
    _, used = await hub.site()
    silent, mute = await hub.stranger()
    _, answered = await hub.stranger()
    answered.send([RESPONSE], hub.count_drop)  # as a replayed handshake may be
    for connection in (used, mute, answered):
        hub.listener._review(connection)
    assert list(hub.received) == [used]
    assert await all_that_it_gets(silent) == b""

    monkeypatch.setattr(tcp_listener, "STRANGER_SECONDS", 0.01)
    with socket.create_connection((str(LOOPBACK), hub.port)) as late:
        late.setblocking(False)
        assert await all_that_it_gets(late) == b""


async def test_a_crowd_from_one_address_pushes_out_only_its_own(hub, monkeypatch):
    monkeypatch.setattr(tcp_listener, "MAX_STRANGERS", 4)
    monkeypatch.setattr(tcp_listener, "STRANGER_SECONDS", 1000)
    _, used = await hub.site()
    _, arriving = await hub.stranger("127.0.0.2")
    crowd = [(await hub.stranger())[1] for _ in range(10)]
    assert list(hub.received) == [used, arriving, *crowd[-3:]]


async def test_with_too_many_connections_the_one_longest_unused_gives_way(hub, monkeypatch):
    monkeypatch.setattr(tcp_listener, "MAX_CONNECTIONS", 2)
    (_, first), _ = await hub.site(), await hub.site()
    first.send([shard(1)], hub.count_drop)
    _, third = await hub.site()
    assert list(hub.received) == [first, third]


async def test_a_port_in_use_is_named_with_its_key(hub):
    with pytest.raises(UserError, match=rf"TCP 127.0.0.1:{hub.port}: the port is in use.*tunnel.listen_tcp"):
        hub.listener.add(Endpoint(str(LOOPBACK), hub.port))
