"""Both engines get the same frames, plans and damaged datagrams, and must give the same bytes and counts."""

import math
import os
import random
import subprocess
import sys
from ipaddress import ip_address

import pytest

from smated.core.drops import Drop
from smated.core.settings import MAX_PATHS, MAX_PROTECT
from smated.core.wire import packet
from smated.core.wire.header import (
    BINS,
    FIRST_NUMBER,
    HEADER,
    LAST,
    MASK,
    ONE_PATH,
    PIECE,
    RESENDABLE,
    Kind,
)
from tests.core.sim.frames import frame
from tests.engine.twins import Twin, batch, drops, engines, require_native


@pytest.fixture(params=range(8))
def chance(request):
    return random.Random(request.param)


def any_frame(chance):
    size = chance.choice([0, 1, 100, 1300, 1400, 9000, 65000])
    return frame(chance.randbytes(chance.randint(0, size)), chance.randrange(9), 7, tos=chance.randrange(4))


def damage(data, chance):
    at = chance.randrange(chance.choice([16, len(data) + 1]))
    flipped = (
        data[:at] + bytes(byte ^ 1 << chance.randrange(8) for byte in data[at : at + 1]) + data[at + 1 :]
    )
    return chance.choice([flipped, flipped, data[:at], data + chance.randbytes(at)])


def mistreat(items, chance, share=0.05):
    """Loses, repeats, damages and delays."""
    kept = [item for item in items for _ in range(chance.choices([1, 0, 2], [1, share, share])[0])]
    kept = [damage(item, chance) if chance.random() < share else item for item in kept]
    order = [at + (chance.random() < share) * chance.randrange(30) for at in range(len(kept))]
    return [item for _, item in sorted(zip(order, kept, strict=True))]


def cut(chance, count):
    """Bodies, by any plan that the sending half might have."""
    queues, bodies = {chance.randrange(3 * BINS): engines().FrameQueue() for _ in range(4)}, []
    while len(bodies) < count:
        cutter, now = (
            engines().Cutter(chance.choice([13, 500, 1401] if not bodies else [500, 1401])),
            len(bodies),
        )
        for tag, queue in chance.choices(list(queues.items()), k=4):
            queue.add([any_frame(chance) for _ in range(chance.randrange(3))], now)
            if queue.__len__() and chance.random() < 0.2:
                chance.choice([queue.discard, queue.mark])()
            label, most = tag | chance.choice([0, ONE_PATH, RESENDABLE]), chance.uniform(0, 30_000)
            if chance.random() < 0.5:
                cutter.pour(queue, label, most, cutter.count + chance.randrange(40))
            else:
                cutter.place(queue, label, most / 100 if cutter.size < 100 else most)
            queue.waited(now + queue.offset)
        bodies += cutter.finish()
    for queue in queues.values():
        queue.restart()
    return bodies


def test_a_batch_behaves_as_a_list(chance):
    items = batch([])
    for _ in range(200):
        start, end, item = chance.randint(-9, 9), chance.randint(-9, 9), chance.randbytes(2)
        items.__iadd__([item, b"", item])
        items.__setitem__(chance.randrange(-3, 3), b"changed")
        items.__getitem__(chance.randrange(-3, 3))
        items.__getitem__(slice(start, end))
        items.__delitem__(slice(start, chance.choice([end, None])))
        assert engines().size_of(items) == len(b"".join(items.agreed()))


def test_cutting_and_resequencing(chance):
    counts = drops()
    resequencer, frames = engines().Resequencer(counts), []
    for step, body in enumerate(mistreat(cut(chance, 1500), chance, 0.02)):
        now, stamp = step / 100, (MASK - 500 + step) & MASK
        resequencer.accept([body], stamp, step % 3, now)
        if resequencer.deadline <= now and chance.random() < 0.2:
            own, spread, resendable = ((stamp - chance.randrange(60)) & MASK for _ in range(3))
            resequencer.give_up(({0: own, 1: own}, chance.choice([spread, None]), resendable, now - 1), now)
        resequencer.sweep(now)
        frames += resequencer.take()
        if step == 1400:
            resequencer.restart()
    assert frames and all(map(packet.is_whole, frames))
    assert sum(lost for _, lost, _, _ in resequencer.tallies().values()) != 0
    assert counts.agreed()[Drop.MALFORMED_FRAME]


def test_gaps_are_given_up_at_the_same_bound_on_memory():
    resequencer, whole, delivered = engines().Resequencer(drops()), frame(bytes(60_000), 1, 2), 0
    for number in range(450):
        body = PIECE.pack(number % 7 | LAST, (FIRST_NUMBER + 1 + number) & MASK, 0, len(whole)) + whole
        resequencer.accept([body], 0, 0, 0)
        resequencer.give_up(({}, None, None, -math.inf), 0)
        delivered += len(resequencer.take())
    assert 0 < delivered < 100


def test_sealing_opening_and_the_replay_window(chance):
    cipher, window, counter, admitted = (
        engines().Cipher(chance.randbytes(32)),
        engines().Window(),
        FIRST_NUMBER,
        [],
    )
    for step in range(100):
        bodies = [chance.randbytes(chance.choice([0, 13, 1400])) for _ in range(chance.randint(1, 30))]
        sealed = cipher.seal(Kind.COVERED, 0xBEEF, 3, counter, chance.getrandbits(32), bodies)
        counter += len(bodies) + chance.choices([0, 3000, 9000], [20, 2, 1])[0]
        window.note_rebuilt(sealed[-2:], bodies[-2:], step)
        for _, run in engines().runs(mistreat(sealed + chance.sample(admitted, step // 30), chance)):
            shards, opened = map(batch, cipher.open(run)[:2])
            if shards.agreed():
                window.admit(shards, opened)
            assert len(opened.agreed()) == len(shards.agreed())
            admitted += shards.agreed()
        window.is_skipped(window.newest - chance.choice([1, 2000, 4100, 8200]))
        window.forget(window.newest - chance.randrange(40_000))
        window.take_repaired(step - 2)
    assert len(set(admitted)) == len(admitted) > 1000


def test_parity_and_repair(chance):
    counts, sent, rebuilt = drops(), set(), set()
    repairer = engines().Repairer(counts)
    for step in range(60):
        rows, rounds = chance.randint(1, MAX_PROTECT), range(10 * step, 10 * step + chance.randint(1, 9))
        columns = [
            [
                HEADER.pack(Kind.COVERED, 1, path, counter, 0) + chance.randbytes(chance.randint(16, 200))
                for counter in rounds
            ]
            for path in range(chance.randint(1, MAX_PATHS - rows))
        ]
        sent.update(*columns)
        arrivals = [(True, column) for column in columns]
        arrivals += [(False, bodies) for bodies in engines().build_parity(columns, rows)]
        for is_data, items in chance.sample(arrivals, len(arrivals) - chance.randint(0, rows)):
            if is_data:
                repairer.add_data([each for each in items if chance.random() > 0.02], step)
            else:
                repairer.add_parity(mistreat(items, chance))
            if chance.random() < 0.3:
                rebuilt.update(repairer.repair(step))
        repairer.expire(step - 3)
        repairer.memory()
    assert len(rebuilt & sent) > 0.7 * len(rebuilt) > 50
    assert counts.agreed()[Drop.MALFORMED_PARITY]


def test_repair_forgets_at_the_same_bounds():
    repairer = engines().Repairer(drops())
    first, second = ([HEADER.pack(0, 0, path, at, 0) + bytes(16) for at in range(17_000)] for path in (0, 1))
    (parity,) = engines().build_parity([first, second], 1)
    for at in range(0, len(first), 100):
        repairer.add_data(first[at : at + 100], 0)
    repairer.add_parity(parity)
    assert repairer.repair(0) == second[-8192:]
    repairer.add_parity(parity[:1000])
    assert repairer.repair(0) == second[700:1000]


def test_flows_are_remembered_by_the_same_bytes(chance):
    ipv6 = bytes(10) + b"\x60" + bytes(5) + b"\x11" + chance.randbytes(41)
    table, asked = engines().FlowTable(), ([], [])

    def work_out(log):
        def answer(frame):
            log.append(frame)
            flow = packet.parse(frame)
            return flow, bool(flow and flow.plain)

        return answer

    frames = [damage(each, chance) for each in (frame(bytes(9), 1, 2), ipv6) for _ in range(300)]
    frames += [each[:at] + b"\xff" + each[at + 1 :] for each in (frame(b"", 1, 2), ipv6) for at in range(60)]
    for flow, group in table.group(frames * 2, Twin(*map(work_out, asked))).items():
        assert all(packet.parse(each) == flow for each in group)
    assert len(Twin(*asked).agreed()) < 1.5 * len(frames)


def test_sources_are_held_to_the_same_ranges():
    edges = [
        [ip_address(low).packed, ip_address(high).packed + b"\0"]
        for low, high in (("0.0.1.0", "0.0.1.9"), ("::100", "::109"))
    ]
    frames = [bytes(10) + b"\x45" + bytes(11) + source.to_bytes(4) + bytes(4) for source in range(250, 270)]
    frames += [bytes(10) + b"\x60" + bytes(7) + source.to_bytes(16) + bytes(16) for source in range(250, 270)]
    assert engines().SourceRanges(*edges).keep(frames) == frames[6:16] + frames[26:36]


def test_whole_tunnels_send_the_same_datagrams_and_show_the_same_status():
    """The engine is chosen as a process starts, so each runs in its own."""
    require_native()
    command = [sys.executable, "-m", "tests.engine.transcript"]
    transcripts = [
        subprocess.check_output(command, env=os.environ | {"SMATED_ENGINE": name}, text=True).splitlines()
        for name in ("python", "native")
    ]
    assert [each.pop(0) for each in transcripts] == ["python", "native"]
    assert transcripts[0] == transcripts[1]
