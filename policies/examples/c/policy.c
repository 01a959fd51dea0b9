// Routes as `standard` does, but the audit log has its own source and is append-only.
// A policy cannot see into a trigger or a view, so also revoke the right to change
// the log in the database.
//
// `pointsman policy build` writes build/policy.h from the WIT. What the host passes in is ours to
// free, and what we return must come from malloc.

#include "pointsman.h"

#include <stdio.h>

static bool decide(const policy_query_t *query, policy_choice_t *choice, policy_string_t *refusal) {
  if (pointsman_may_rewrite("audit_log")) {
    return pointsman_refuse(refusal, "the audit log is append-only");
  }
  if (!query->hint.is_some && !query->tenant.is_some && pointsman_names_table("audit_log")) {
    return pointsman_group(choice, pointsman_text("audit"), "audit log");
  }
  return pointsman_standard(choice, query);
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
