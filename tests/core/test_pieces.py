"""A shard's body can be cut again at any size."""

import random

from smated.core.drops import Drop
from smated.core.engine import Cutter, FrameQueue, Resequencer
from smated.core.wire.pieces import cut_again
from tests.core.sim.frames import frame


def test_bodies_that_are_cut_again_fit_and_give_the_same_frames_in_any_order():
    for seed in range(60):
        source, queue, cutter = random.Random(seed), FrameQueue(), Cutter(1400)
        frames = [frame(source.randbytes(source.choice((12, 300, 1370, 4000))), 1, 2) for _ in range(8)]
        queue.add(frames, 0.0)
        cutter.pour(queue, 5, 1 << 20, 100)
        size = source.randint(500, 1400)
        bodies = [each for body in cutter.finish() for each in cut_again(body, size)]
        source.shuffle(bodies)
        drops = dict.fromkeys(Drop, 0)
        resequencer = Resequencer(drops)
        resequencer.accept(bodies, 0, 0, 0.0)
        assert max(map(len, bodies)) <= size
        assert (list(resequencer.take()), sum(drops.values())) == (frames, 0)
