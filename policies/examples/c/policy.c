// Routes as `standard` does, but the audit log has its own source and is append-only.
// A policy cannot see into sqlx's own `begin()` or a trigger, so also revoke the
// right to change the log in the database.
//
// `pointsman policy build` writes build/policy.h from the WIT. What the host passes in is ours to
// free, and what we return must come from malloc.

#include "policy.h"

#include <stdio.h>
#include <string.h>
#include <strings.h>

// A table is named as the statement wrote it, perhaps with its schema.
static bool names_table(const char *wanted) {
  policy_list_string_t tables;
  pointsman_policy_host_tables(&tables);
  bool found = false;
  for (size_t i = 0; i < tables.len && !found; i++) {
    const char *start = (const char *)tables.ptr[i].ptr, *end = start + tables.ptr[i].len, *name = end;
    while (name > start && name[-1] != '.') name--;
    found = (size_t)(end - name) == strlen(wanted) && !strncasecmp(name, wanted, strlen(wanted));
  }
  policy_list_string_free(&tables);
  return found;
}

static bool changes_rows(uint8_t verb) {
  return verb == POINTSMAN_POLICY_TYPES_VERB_UPDATE || verb == POINTSMAN_POLICY_TYPES_VERB_DELETE ||
         verb == POINTSMAN_POLICY_TYPES_VERB_MERGE || verb == POINTSMAN_POLICY_TYPES_VERB_DDL;
}

// Takes over `key`, and leaves it empty.
static bool choose(policy_choice_t *choice, uint8_t tag, policy_string_t *key, const char *reason) {
  choice->target.tag = tag;
  *(tag == POINTSMAN_POLICY_TYPES_TARGET_GROUP ? &choice->target.val.group : &choice->target.val.source) = *key;
  *key = (policy_string_t){0};
  policy_string_dup(&choice->reason, reason);
  return true;
}

static bool decide(policy_query_t *query, policy_choice_t *choice, policy_string_t *refusal) {
  bool is_audit = names_table("audit_log");
  if (is_audit && changes_rows(query->verb)) {
    policy_string_dup(refusal, "the audit log is append-only");
    return false;
  }
  if (query->hint.is_some) {
    return choose(choice, POINTSMAN_POLICY_TYPES_TARGET_SOURCE, &query->hint.val, "hint");
  }
  if (query->tenant.is_some) {
    return choose(choice, POINTSMAN_POLICY_TYPES_TARGET_GROUP, &query->tenant.val, "tenant");
  }
  policy_string_t key;
  if (!is_audit) {
    pointsman_policy_host_default_key(&key);
    return choose(choice, POINTSMAN_POLICY_TYPES_TARGET_GROUP, &key, "default");
  }
  policy_string_dup(&key, "audit");
  return choose(choice, POINTSMAN_POLICY_TYPES_TARGET_GROUP, &key, "audit log");
}

// `settings` is a JSON object, which this policy does not read. Return false to refuse it.
bool exports_policy_configure(policy_string_t *settings, policy_string_t *refusal) {
  setvbuf(stdout, NULL, _IOLBF, 0); // so that each printed line reaches the host's log at once
  policy_string_free(settings);
  return true;
}

// Chooses where a query runs. Return false to refuse it.
bool exports_policy_route(policy_query_t *query, policy_choice_t *choice, policy_string_t *refusal) {
  bool is_chosen = decide(query, choice, refusal);
  pointsman_policy_types_query_free(query);
  return is_chosen;
}
