// Routes as `standard` does, but the audit log has its own source and is append-only.
// A policy cannot see into sqlx's own `begin()` or a trigger, so also revoke the
// right to change the log in the database.
package main

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"

	"policy/pointsman"
)

// audit holds the settings, from [policy.settings].
type audit struct {
	Source string `json:"audit"`
}

// Configure takes the settings. An error refuses them.
func (a *audit) Configure(settings []byte) error {
	return json.Unmarshal(settings, a)
}

// Route chooses where a query runs. An error refuses it.
func (a *audit) Route(query pointsman.Query) (pointsman.Choice, error) {
	isAudit := slices.ContainsFunc(pointsman.Tables(), isAuditLog)
	switch query.Verb {
	case pointsman.Update, pointsman.Delete, pointsman.Merge, pointsman.DDL:
		if isAudit {
			return pointsman.Choice{}, errors.New("the audit log is append-only")
		}
	}
	if isAudit && query.Hint == nil && query.Tenant == nil {
		return pointsman.Group(a.Source, "audit log"), nil
	}
	return pointsman.Standard(query), nil
}

// isAuditLog takes a table's name as the statement wrote it, perhaps with its schema.
func isAuditLog(table string) bool {
	return strings.EqualFold(table[strings.LastIndex(table, ".")+1:], "audit_log")
}

func init() { pointsman.Register(&audit{Source: "audit"}) }

func main() {}
