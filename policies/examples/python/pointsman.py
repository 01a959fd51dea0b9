"""The usual choices. What a policy can ask the host is in `wit_world.imports.host`."""

from wit_world.imports import host
from wit_world.imports.types import Choice, Query, Target_Group, Target_Source


def source(key: str, reason: str) -> Choice:
    """Exactly this source."""
    return Choice(Target_Source(key), reason)


def group(key: str, reason: str) -> Choice:
    """A ready replica of this source for a read, otherwise the source itself."""
    return Choice(Target_Group(key), reason)


def standard(query: Query) -> Choice:
    """The hint's source, else the tenant's group, else the default group."""
    if query.hint is not None:
        return source(query.hint, "hint")
    if query.tenant is not None:
        return group(query.tenant, "tenant")
    return group(host.default_key(), "default")
