"""A daemon's tunnels, each a core with its device: the one of its file, or one for each site of a hub."""

import asyncio
import logging
import resource
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from time import monotonic

from smated.config.model import Config
from smated.core.engine import Batch
from smated.core.limiter import Limiter
from smated.core.output import Event, Notice
from smated.core.settings import Settings
from smated.core.sites.site import HubSite, before_dialling
from smated.core.sites.sorter import Sorter
from smated.core.snapshot import HubSnapshot, SiteSnapshot, Snapshot
from smated.core.tunnel import Tunnel
from smated.errors import UserError
from smated.linux import devices
from smated.linux.collector import Collector
from smated.linux.packets.pump import FAULT_LOG_SECONDS, Core, Device, Pump, Route
from smated.linux.packets.tun import Tun
from smated.linux.routing.netlink.removal import delete_abandoned_devices
from smated.linux.routing.router import Router
from smated.linux.spare_time import SpareTime

log = logging.getLogger(__name__)

SNAPSHOT_SECONDS = 0.002  # at a stretch, on the packet loop


@dataclass
class _Running:
    config: Config
    core: Tunnel | HubSite
    tun: Tun


class Tunnels:
    """The fault of a lone tunnel ends the daemon. That of a site ends nothing but the site's session."""

    def __init__(self, config: Config, router: Router, on_event: Callable[[Event], None]) -> None:
        """`on_event` hears of the lone tunnel's paths."""
        self._config, self._router, self._on_event = config, router, on_event
        self.on_news: Callable[[str], None] = lambda _: None  # gets the name of the site whose core has any
        self._restriction: Callable[[Settings], Settings] = lambda settings: settings
        self._running: dict[str, _Running] = {}  # by device
        self._sorter = Sorter()
        self._fault_log = Limiter(FAULT_LOG_SECONDS, burst=1)
        self.lone = None if config.serves_sites else Tunnel(config.settings, monotonic())
        self.pump = Pump(self._sort)
        self._admission = SpareTime(self._admit)
        self._caretaker = devices.Caretaker()
        self._collector = Collector() if config.serves_sites else None
        if config.serves_sites:
            _allow_many_files()

    async def configure(self, config: Config) -> list[str]:
        """Starts, changes and stops tunnels to match. Those that stay carry on meanwhile.

        Returns a line for each site that is out of service.
        """
        self._config = config
        self._router.leave_behind(config)
        if self._collector:
            self._collector.sites = len(config.sites)
        wanted = {each.device: each for each in config.tunnels}
        gone = [each for each in self._running.values() if not _is_same(each.config, wanted)]
        tuns = [self._stop(each) for each in gone]
        for running in self._running.values():
            self._change(running, wanted[running.config.device])
        self._note_stranded()
        self.pump.turn()
        await asyncio.to_thread(devices.remove, tuns)
        for each in gone:
            log.info("site %s: removed", each.config.name)
        new = [each for each in config.tunnels if each.device not in self._running]
        created = await asyncio.to_thread(devices.create, [each.device for each in new])
        faults = await asyncio.gather(*map(self._start, new, created))
        self._caretaker.take_charge(self._tuns())
        self._note_stranded()
        outages = [(site, fault) for site, fault in zip(new, faults, strict=True) if fault]
        outages += [(site, f"it has no key in {site.key_file}.") for site in config.sites if not site.keys]
        return [_log_outage(*each) for each in outages]

    async def start(self) -> None:
        with suppress(OSError):  # then each device that is in the way says so
            await asyncio.to_thread(delete_abandoned_devices)
        await self.configure(self._config)
        if self._config.sites and not self._running:
            raise UserError("no site could be started, for the reasons above")

    async def close(self) -> None:
        """With the router, which must take its rules back while the devices that they name still exist."""
        self._admission.stop()
        self.pump.close()
        try:
            await self._router.close()
        finally:
            await asyncio.to_thread(devices.remove, self._tuns())
            self._caretaker.dismiss()
            if self._collector:
                self._collector.close()

    def restrict(self, restriction: Callable[[Settings], Settings]) -> None:
        """From now on the lone tunnel runs on what this makes of its file's settings."""
        self._restriction = restriction
        if self.lone:
            self.lone.reconfigure(restriction(self._config.settings), monotonic())
            self.pump.turn()

    def snapshot_of(self, tunnel: Config) -> Snapshot:
        return self._observe(tunnel, monotonic()).tunnel

    def snapshots(self) -> Iterator[Snapshot | HubSnapshot]:
        """The lone tunnel's, or the sites' a few at a time, so that packets can pass in between."""
        if self.lone:
            yield self.lone.snapshot(monotonic())
            return
        sites, began = [], monotonic()
        for site in self._config.sites:
            sites.append(self._observe(site, monotonic()))
            if monotonic() - began > SNAPSHOT_SECONDS:
                yield HubSnapshot(tuple(sites), self._sorter.strangers)
                sites, began = [], monotonic()
        yield HubSnapshot(tuple(sites), self._sorter.strangers)

    def _sort(
        self, arrivals: Mapping[Route, Batch], crowded: bool, now: float
    ) -> Iterator[tuple[Core, Batch, Route]]:
        if self.lone:
            for route, datagrams in arrivals.items():
                yield self.lone, datagrams, route
            return
        yield from self._sorter.sort(arrivals, crowded, now)
        self._log_strangers()
        if self._sorter.waiting:
            self._admission.start()

    def _admit(self) -> bool:
        """Returns whether more are waiting."""
        now = monotonic()
        self.pump.hand_over(self._sorter.admit(now), now)
        self._log_strangers()
        return bool(self._sorter.waiting)

    def _log_strangers(self) -> None:
        for event in self._sorter.events.take():
            _log_notice(event, "")

    def _observe(self, site: Config, now: float) -> SiteSnapshot:
        running = self._running.get(site.device)
        tunnel = running.core.snapshot(now) if running else before_dialling(site.policy)
        return SiteSnapshot(site.name, site.device, bool(running and site.keys), tunnel)

    async def _start(self, config: Config, created: Tun | UserError) -> str | None:
        """Returns why a site could not be started."""
        try:
            tun = await self._set_up(config, created)
        except UserError as error:
            if self.lone:
                raise
            return str(error).replace("tunnel.", "its ")
        core = self.lone or self._sorter.add(config.settings, config.own_networks)
        running = self._running[config.device] = _Running(config, core, tun)
        limit_frames = partial(self._router.limit_frames, tun.index)
        hear, fail = partial(self._hear, running), partial(self._fail, running)
        self.pump.attach(Device(core, tun, hear, limit_frames, fail))
        return None

    async def _set_up(self, config: Config, tun: Tun | UserError) -> Tun:
        if isinstance(tun, UserError):
            raise tun
        try:
            await self._router.add(tun.index, config)
        except UserError:
            await asyncio.to_thread(devices.remove, [tun])
            raise
        return tun

    def _change(self, running: _Running, config: Config) -> None:
        old, running.config = running.config, config
        if isinstance(running.core, Tunnel):
            running.core.reconfigure(self._restriction(config.settings), monotonic())
        elif config != old:
            self._sorter.reconfigure(running.core, config.settings, config.own_networks, monotonic())
        self._router.reconfigure(running.tun.index, config)

    def _stop(self, running: _Running) -> Tun:
        del self._running[running.config.device]
        self.pump.detach(running.core)
        self._router.remove(running.tun.index)
        if isinstance(running.core, HubSite):
            self._sorter.remove(running.core)
        return running.tun

    def _tuns(self) -> list[Tun]:
        return [each.tun for each in self._running.values()]

    def _note_stranded(self) -> None:
        self._router.set_stranded([each for each in self._config.sites if each.device not in self._running])

    def _hear(self, running: _Running, event: Event) -> None:
        self._router.set_reachable(running.tun.index, running.core.is_up)
        _log_notice(event, running.config.name)
        if self.lone:
            self._on_event(event)
        self.on_news(running.config.name)

    def _fail(self, running: _Running, fault: BaseException) -> None:
        if not isinstance(running.core, HubSite):
            raise fault
        if isinstance(fault, UserError):
            _log_outage(running.config, f"device {running.config.device} was deleted.")
            self._stop(running).close()
            self._note_stranded()
        else:
            if self._fault_log.allows(monotonic()):
                log.error("site %s: please report this fault", running.config.name, exc_info=fault)
            running.core.restart("of that fault", monotonic())


def _is_same(old: Config, wanted: Mapping[str, Config]) -> bool:
    """A site may get another name, or other keys. With both it is another site, whatever its device."""
    new = wanted.get(old.device)
    return new is not None and (new.name == old.name or not set(new.keys).isdisjoint(old.keys))


def _allow_many_files() -> None:
    """Each device is an open file, and the usual soft limit is 1,024."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _log_notice(event: Event, site: str) -> None:
    if isinstance(event, Notice):
        level = logging.WARNING if event.level == "warning" else logging.INFO
        log.log(level, "%s%s", site and f"site {site}: ", event.text)


def _log_outage(site: Config, cause: str) -> str:
    line = f"site {site.name}: {cause} The site is out of service until the next reload."
    log.error("%s", line)
    return line
