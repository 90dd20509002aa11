"""Drivers: each applies, changes, removes and looks up one flow's QoS on one kind of network."""

from na_adapter.drivers.base import Driver, Host
from na_adapter.drivers.sim import SimDriver
from na_adapter.settings import DomainSettings, NefSettings, PcfSettings, QodSettings


def make_driver(settings: DomainSettings, host: Host) -> Driver:
    """The HTTP stacks are imported only for a real network."""
    if settings.driver == "linux" and settings.linux:
        from na_adapter.drivers.linux import LinuxDriver

        return LinuxDriver(settings.linux, settings, host)
    match network := settings.network:
        case QodSettings():
            from na_adapter.drivers.qod import QodDriver

            return QodDriver(network, settings, host)
        case PcfSettings():
            from na_adapter.drivers.pcf_flavors import FLAVORS

            return FLAVORS[network.flavor](network, settings, host)
        case NefSettings():
            from na_adapter.drivers.nef import NefDriver

            return NefDriver(network, settings, host)
    return SimDriver(settings.sim, host)
