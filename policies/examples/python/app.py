"""Routes as `standard` does, but the audit log has its own source and is append-only.

A policy cannot see into a trigger or a view, so also revoke the right to change the
log in the database.

`pointsman policy build` writes the imported modules to build/bindings, for your editor.
"""

import json

import wit_world
from componentize_py_types import Err
from pointsman import group, standard
from wit_world.imports import host
from wit_world.imports.types import Choice, Query


class WitWorld(wit_world.WitWorld):
    # Each call gets a new object, so the settings are kept on the class.
    audit = "audit"

    def configure(self, settings: str) -> None:
        """Takes `[policy.settings]`. Raise `Err` to refuse them."""
        WitWorld.audit = json.loads(settings).get("audit", "audit")
        if not isinstance(WitWorld.audit, str):
            raise Err("`audit` must be the key of a source")

    def route(self, query: Query) -> Choice:
        """Chooses where a query runs. Raise `Err` to refuse it."""
        if host.may_rewrite("audit_log"):
            raise Err("the audit log is append-only")
        is_shared = query.hint is None and query.tenant is None
        if is_shared and host.names_table("audit_log"):
            return group(self.audit, "audit log")
        return standard(query)
