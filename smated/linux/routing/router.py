"""Keeps the kernel's addresses, routes and rules as a process's tunnels need them, off the event loop."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Protocol, TypeVar

from smated.config.model import Address, Config
from smated.linux.routing.host import Host
from smated.linux.routing.installer import Installer
from smated.linux.routing.netlink import masquerade
from smated.linux.routing.netlink.changes import Changes
from smated.linux.routing.remains import record, remains_of
from smated.linux.routing.wanted import Plan

log = logging.getLogger(__name__)

SETTLE_SECONDS = 0.05  # changes come in bursts: a link, then its address, then its routes
REST_FACTOR = 4  # so that a storm of changes takes only a fifth of the time
MAX_REST_SECONDS = 0.5  # but a slow router must still take up a new link promptly
RETRY_SECONDS = 5.0  # a refusal brings no event that would say when to try again
STEADY_SECONDS = 3.0  # before withdrawn routes return; a hub that crashes as it starts is gone again by then

Result = TypeVar("Result")


class End(Protocol):
    """The part of routing in which a site and a hub differ."""

    def remotes(self) -> Iterable[Address]:
        """Every address that `plan` may seek a way to."""

    def plan(self, host: Host, plan: Plan) -> None:
        """Add what the outer packets need."""

    def routed(self) -> None:
        """The plan is now in force."""


@dataclass
class Device:
    config: Config
    steadying: asyncio.TimerHandle | None = None  # set for as long as a path is up
    steady: bool = False
    frame_limit: int = 0
    applied_frame_limit: int = 0

    @property
    def withdrawn(self) -> bool:
        return self.config.when_down == "withdraw" and not self.steady


class Router:
    """Compares what is there with what is wanted, so one method starts, follows, repairs and reloads."""

    def __init__(self) -> None:
        self._devices: dict[int, Device] = {}  # by index
        self._stranded: list[Config] = []
        self._file: Config | None = None
        self._recorded: Config | None = None
        self._firewall_news: masquerade.News | None = None
        self._worker = ThreadPoolExecutor(1, "netlink")
        self._installer = Installer()  # for the worker alone
        self._host: Host | None = None  # the last survey
        self._remotes: set[Address] = set()
        self._changed = True  # since then
        self._routes_changed = True  # the system's too, perhaps, of which there may be very many
        self._due = asyncio.Event()
        self._urgent = asyncio.Event()
        self._refused = False
        self._warnings: set[str] = set()
        self._changes = Changes(self._on_change)

    async def add(self, index: int, config: Config) -> None:
        """Bring a device up with its addresses, or raise UserError. Its routes follow."""
        await self._in_worker(lambda: self._installer.set_up(index, config))
        self._devices[index] = Device(config)
        self._on_change()

    def reconfigure(self, index: int, config: Config) -> None:
        self._devices[index].config = config
        self.replan()

    def remove(self, index: int) -> None:
        """Call it as the device is closed."""
        if (device := self._devices.pop(index, None)) and device.steadying:
            device.steadying.cancel()
        self._on_change()

    def set_stranded(self, configs: list[Config]) -> None:
        """These tunnels have no device, and `when_down` holds for them all the same."""
        self._stranded = configs
        self.replan()

    def leave_behind(self, file: Config) -> None:
        """Keep up the kill switch and the masquerading that this file asks for, also after `close`."""
        self._file = file
        if not self._firewall_news and any(each.nat for each in file.tunnels):
            with contextlib.suppress(OSError):  # without nftables, which the installer reports
                self._firewall_news = masquerade.News(self.replan)
        self.replan()

    def set_reachable(self, index: int, reachable: bool) -> None:
        """Say whether any path of that device's tunnel is up."""
        if not (device := self._devices.get(index)):
            return
        if reachable and not device.steadying:
            loop = asyncio.get_running_loop()
            device.steadying = loop.call_later(STEADY_SECONDS, self._set_steady, device, True)
        elif device.steadying and not reachable:
            device.steadying.cancel()
            device.steadying = None
            self._set_steady(device, False)

    def limit_frames(self, index: int, size: int) -> None:
        if device := self._devices.get(index):
            device.frame_limit = size
            self._worker.submit(self._apply_frame_limit, index, device)

    def replan(self) -> None:
        self._due.set()

    async def start(self, end: End) -> None:
        await self._converge(end)

    async def follow(self, end: End) -> None:
        while True:
            await _wait(self._due, RETRY_SECONDS if self._refused else None)
            if self._changed:
                await _wait(self._urgent, SETTLE_SECONDS)
            self._due.clear()
            self._urgent.clear()
            started = monotonic()
            try:
                await self._converge(end)
            except OSError as error:
                self._changed = self._refused = True
                self._warn({f"cannot read the routing: {error.strerror}"})
            await _wait(self._urgent, min(REST_FACTOR * (monotonic() - started), MAX_REST_SECONDS))

    async def close(self) -> None:
        self._changes.close()
        if self._firewall_news:
            self._firewall_news.close()
        configs = self._configs()
        # A start that has failed changes nothing, since another daemon may be running the same file.
        remains = remains_of(self._file) if self._file and self._recorded else None
        if remains:
            await self._record()
        await self._in_worker(lambda: self._installer.close(configs, remains))
        self._worker.shutdown()

    def _on_change(self, routes_too: bool = True) -> None:
        self._changed = True
        self._routes_changed |= routes_too
        self.replan()

    def _set_steady(self, device: Device, steady: bool) -> None:
        was_withdrawn, device.steady = device.withdrawn, steady
        if device.withdrawn != was_withdrawn:
            news = (
                "is steady, so its routes are in force" if steady else "is down, so its routes are withdrawn"
            )
            log.info("%s %s", device.config.device, news)
            self._urgent.set()
            self.replan()

    def _configs(self) -> dict[int, Config]:
        return {index: device.config for index, device in self._devices.items()}

    async def _converge(self, end: End) -> None:
        host = await self._survey(end)
        configs = self._configs()
        withdrawn = {device.config.device for device in self._devices.values() if device.withdrawn}
        plan = Plan(host, configs, remains_of(self._file, withdrawn) if self._file else None)
        for index, config in configs.items():
            plan.connect(index, config.addresses)
            if not self._devices[index].withdrawn:
                versions = {address.version for address in config.addresses}
                plan.carry(index, config.routes, versions, config.route_metric)
        if configs:  # rules are labelled by a device
            end.plan(host, plan)
            plan.withhold(net for each in self._stranded if each.when_down == "drop" for net in each.routes)
        installer = self._installer
        if await self._in_worker(lambda: installer.apply(host, plan, configs)):
            self._changed = True
        self._refused = bool(installer.refusals)
        self._warn(installer.refusals | installer.warnings)
        end.routed()
        await self._record()

    async def _record(self) -> None:
        if (file := self._file) and file is not self._recorded:
            self._recorded = file
            try:
                await self._in_worker(partial(record, remains_of(file), file.state_dir))
            except OSError as error:
                log.warning(
                    "cannot write %s: %s. If the file is wrong at a boot, the kill switch will not match it",
                    error.filename,
                    error.strerror,
                )

    async def _survey(self, end: End) -> Host:
        """Again if a name has been resolved meanwhile, for the routes to its addresses."""
        host = None if self._changed else self._host
        while (remotes := set(end.remotes())) != self._remotes or host is None:
            known = self._host if remotes == self._remotes and not self._routes_changed else None
            self._changes.watch(remotes)
            self._remotes, self._host = remotes, None
            self._changed = self._routes_changed = False
            host = self._host = await self._in_worker(partial(self._installer.netlink.survey, remotes, known))
        return host

    def _warn(self, warnings: set[str]) -> None:
        for warning in sorted(warnings - self._warnings):
            log.warning("%s", warning)
        self._warnings = warnings

    async def _in_worker(self, work: Callable[[], Result]) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._worker, work)

    def _apply_frame_limit(self, index: int, device: Device) -> None:
        if device.applied_frame_limit != device.frame_limit:
            device.applied_frame_limit = device.frame_limit
            with contextlib.suppress(OSError):  # frames are then larger than is best, and still carried
                self._installer.netlink.limit_frames(index, device.applied_frame_limit)


async def _wait(event: asyncio.Event, seconds: float | None) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
