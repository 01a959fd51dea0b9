"""Routes as `standard` does, but the audit log has its own source and is append-only.

A policy cannot see into sqlx's own `begin()` or a trigger, so also revoke the right
to change the log in the database.

`pointsman policy build` writes the imported modules to build/bindings, for your editor.
"""

import json

import wit_world
from componentize_py_types import Err
from wit_world.imports import host
from wit_world.imports.types import Choice, Query, Target_Group, Target_Source, Verb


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
        # A table is named as the statement wrote it, perhaps with its schema.
        is_audit = "audit_log" in [t.lower().split(".")[-1] for t in host.tables()]
        if is_audit and query.verb in (Verb.UPDATE, Verb.DELETE, Verb.MERGE, Verb.DDL):
            raise Err("the audit log is append-only")
        if query.hint is not None:
            return Choice(Target_Source(query.hint), "hint")
        if query.tenant is not None:
            return Choice(Target_Group(query.tenant), "tenant")
        if is_audit:
            return Choice(Target_Group(self.audit), "audit log")
        return Choice(Target_Group(host.default_key()), "default")
