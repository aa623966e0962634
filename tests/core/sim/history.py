"""A tunnel whose ends can be restored from snapshots, whose hub has a standby, and whose site a twin."""

import dataclasses
import functools
from operator import attrgetter

from smated.core.tunnel import Tunnel
from smated.core.wire.header import HEADER, TALLIED_AS, Kind
from tests.core.sim.link import Link
from tests.core.sim.network import End, Pair

_CHANGES_STATE = {"reconfigure", "attach", "detach", "send", "receive", "poll", "snapshot"}
_FAST = "fast_path."


class _JournalledFastPath:
    def __init__(self, fast_path, call):
        self._fast_path, self._call = fast_path, call

    def __getattr__(self, name):
        value = getattr(self._fast_path, name)
        return functools.partial(self._call, _FAST + name) if callable(value) else value


class Journalled:
    """A core of any release that notes its inputs. Giving them again rebuilds an earlier state."""

    def __init__(self, make_core, settings, now, entropy, drawn=()):
        self._origin, self._entropy = (make_core, settings, now), entropy
        self._calls, self._drawn, self._redraw = [], [], iter(drawn)
        self._nonces = set()
        self._core = make_core(settings, now, self._draw)

    def _draw(self, size):
        self._drawn.append(next(self._redraw, None) or self._entropy(size))
        return self._drawn[-1]

    def __getattr__(self, name):
        if name == "fast_path":
            return self._core.fast_path and _JournalledFastPath(self._core.fast_path, self._call)
        return functools.partial(self._call, name) if name in _CHANGES_STATE else getattr(self._core, name)

    def _call(self, name, *arguments):
        self._calls.append((name, arguments))
        result = attrgetter(name)(self._core)(
            *(list(each) if type(each) is list else each for each in arguments)
        )
        for _, datagrams, *_ in (
            result.datagrams if name == "poll" else result[1] if name == _FAST + "take" else ()
        ):
            self._check_nonces(datagrams)
        return result

    def _check_nonces(self, datagrams):
        for shard in (each for each in datagrams if each[0] in TALLIED_AS):
            kind, number, path, counter, _ = HEADER.unpack_from(shard)
            use = self._core._keyring.by_number.get(number), number, path, kind == Kind.PROBE, counter
            assert use not in self._nonces, "a counter was used twice under one key"
            self._nonces.add(use)

    def save(self):
        return functools.partial(self._rebuild, list(self._calls), list(self._drawn))

    def _rebuild(self, calls, drawn):
        """Entropy from here on is new, as a kernel reseeds after a restore."""
        copy = Journalled(*self._origin, self._entropy, drawn)
        for name, arguments in calls:
            copy._call(name, *arguments)
        return copy


class Memory:
    """A snapshot of one end."""

    def __init__(self, end):
        self.end, self._settings, self._rebuild = end, end.settings, end.core.save()
        self._taken_at, self._clock_offset = end.now, end.clock_offset

    def restore(self, *, clock_too):
        end = self.end
        end.core, end.settings, end.clock_offset = self._rebuild(), self._settings, self._clock_offset
        if clock_too:
            end.clock_offset += self._taken_at - end.now
        end.wake()


class History(Pair):
    def __init__(self, links, cores=None, **options):
        self._cores = {
            end: functools.partial(Journalled, (cores or {}).get(end, Tunnel)) for end in ("site", "hub")
        }
        self.standby = self.twin = None
        super().__init__(links, cores=self._cores, **options)

    def move(self):
        """The hub's address passes to the other hub. Both keep running."""
        self.hub, self.standby = self.standby or End(self, self.hub.settings, self._cores["hub"]), self.hub

    def add_twin(self, **link):
        """Another site with the same file, on links of its own. Returns its pair with the hub."""
        links = [Link(**link) for _ in self.links]
        self.twin = twin = Pair(
            links, seed=self.random.random(), clock=self.clock, settle=0, cores=self._cores
        )
        paths = [dataclasses.replace(each, ends=f"twin {each.name}") for each in self.site.settings.paths]
        twin.site.configure(paths=tuple(paths))
        twin._by_name = {path.ends: link for path, link in zip(paths, links, strict=True)}
        twin.hub, twin.ports = self.hub, self.ports
        return twin

    def transmit(self, sender, route, datagrams):
        if self.twin and route.name.startswith("twin"):
            self.twin.transmit(sender, route, datagrams)
        elif sender is not self.standby:
            super().transmit(sender, route, datagrams)
