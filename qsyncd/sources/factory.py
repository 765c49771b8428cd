"""From a [[source]] table to its state machines."""

from collections.abc import Sequence

from qsyncd.config.model import AnySource
from qsyncd.sources.base import Context, Source
from qsyncd.sources.ntp.pool import Pool


def build_sources(settings: AnySource, context: Context) -> Sequence[Source]:
    """A protocol's modules are imported only when a source uses it, to keep the daemon small."""
    if settings.kind == "ntp" or settings.kind == "pool":
        return Pool(settings, context).members
    if settings.kind == "nts":
        from qsyncd.sources.nts.client import NtsClient

        return [NtsClient(settings, context)]
    if settings.kind == "ptp":
        from qsyncd.sources.ptp.client import PtpClient

        return [PtpClient(settings, context)]
    if settings.kind == "phc":
        from qsyncd.sources.phc import PhcSource

        return [PhcSource(settings, context)]
    if settings.kind == "pps":
        from qsyncd.sources.pps import PpsSource

        return [PpsSource(settings, context)]
    if settings.kind == "shm":
        from qsyncd.sources.shm import ShmSource

        return [ShmSource(settings, context)]
    from qsyncd.sources.sock import SockSource

    return [SockSource(settings, context)]
