"""Drivers: each applies, changes, removes and looks up one flow's QoS on one kind of network."""

from na_adapter.drivers.base import Driver, Host
from na_adapter.drivers.sim import SimDriver
from na_adapter.settings import DomainSettings


def make_driver(settings: DomainSettings, host: Host) -> Driver:
    return SimDriver(settings.sim, host)
