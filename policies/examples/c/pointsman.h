// The usual choices and questions. All that a policy can ask the host is in build/policy.h.

#pragma once

#include <string.h>

#include "policy.h"

// Borrows `text`, to pass it to the host or to the functions below.
static inline policy_string_t pointsman_text(const char *text) {
  return (policy_string_t){(uint8_t *)text, strlen(text)};
}

// Whether the statement names this table, in any schema and any case. `*` stands for any text.
static inline bool pointsman_names_table(const char *pattern) {
  policy_string_t text = pointsman_text(pattern);
  return pointsman_policy_host_names_table(&text);
}

// Whether it may change such a table in any way, as a call may.
static inline bool pointsman_may_change(const char *pattern) {
  policy_string_t text = pointsman_text(pattern);
  return pointsman_policy_host_may_change(&text);
}

// The same, less a statement that can only add rows to it.
static inline bool pointsman_may_rewrite(const char *pattern) {
  policy_string_t text = pointsman_text(pattern);
  return pointsman_policy_host_may_rewrite(&text);
}

// Each of the rest copies its arguments, and gives what `exports_policy_route` has to return.

static inline bool pointsman_refuse(policy_string_t *refusal, const char *message) {
  policy_string_dup(refusal, message);
  return false;
}

// Exactly this source.
static inline bool pointsman_source(policy_choice_t *choice, policy_string_t key, const char *reason) {
  choice->target.tag = POINTSMAN_POLICY_TYPES_TARGET_SOURCE;
  policy_string_dup_n(&choice->target.val.source, (const char *)key.ptr, key.len);
  policy_string_dup(&choice->reason, reason);
  return true;
}

// A ready replica of this source for a read, otherwise the source itself.
static inline bool pointsman_group(policy_choice_t *choice, policy_string_t key, const char *reason) {
  choice->target.tag = POINTSMAN_POLICY_TYPES_TARGET_GROUP;
  policy_string_dup_n(&choice->target.val.group, (const char *)key.ptr, key.len);
  policy_string_dup(&choice->reason, reason);
  return true;
}

// The hint's source, else the tenant's group, else the default group.
static inline bool pointsman_standard(policy_choice_t *choice, const policy_query_t *query) {
  if (query->hint.is_some) return pointsman_source(choice, query->hint.val, "hint");
  if (query->tenant.is_some) return pointsman_group(choice, query->tenant.val, "tenant");
  policy_string_t key;
  pointsman_policy_host_default_key(&key);
  pointsman_group(choice, key, "default");
  policy_string_free(&key);
  return true;
}
