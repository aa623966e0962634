"""A quick run of each fuzz target, so that none rots."""

import random

import pytest

from tests.fuzz import reuse, targets


@pytest.mark.parametrize("target", targets.TARGETS, ids=lambda target: target.__name__)
def test_a_target_survives_its_seeds_and_damaged_copies(target):
    source = random.Random(1)
    assert targets.TARGETS[target]
    for seed in targets.TARGETS[target]:
        target(seed)
        for _ in range(10):
            damaged = bytearray(seed)
            damaged[source.randrange(len(seed))] = source.randrange(256)
            target(bytes(damaged))


def test_the_inputs_that_led_to_a_failure_are_kept_as_one_that_fails_too(monkeypatch, tmp_path):
    def target(seen, data):
        seen.append(data)
        assert seen != [b"first", b"second"]

    monkeypatch.setattr(reuse, "CACHE", tmp_path)
    attempt = reuse.reusing(list, is_usable=bool)(target)
    attempt(b"first")
    with pytest.raises(AssertionError):
        attempt(b"second")
    attempt(b"second")
    with pytest.raises(AssertionError):
        reuse.reusing(list, is_usable=bool)(target)((tmp_path / "target-inputs").read_bytes())
