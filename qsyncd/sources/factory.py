"""From a [[source]] table to its state machines."""

from collections.abc import Sequence

from qsyncd.config.model import AnySource
from qsyncd.errors import ConfigError
from qsyncd.sources.base import Context, Source
from qsyncd.sources.ntp.pool import Pool


def build_sources(settings: AnySource, context: Context) -> Sequence[Source]:
    """A protocol's modules are imported only when a source uses it, to keep the daemon small."""
    if settings.kind == "ntp" or settings.kind == "pool":
        return Pool(settings, context).members
    raise ConfigError(f"sources of kind {settings.kind} are not supported")
