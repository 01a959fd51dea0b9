// Routes as `standard` does, but the audit log has its own source and is append-only.
// A policy cannot see into a trigger or a view, so also revoke the right to change
// the log in the database.
package main

import (
	"encoding/json"
	"errors"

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
	if pointsman.MayRewrite("audit_log") {
		return pointsman.Choice{}, errors.New("the audit log is append-only")
	}
	if query.Hint == nil && query.Tenant == nil && pointsman.NamesTable("audit_log") {
		return pointsman.Group(a.Source, "audit log"), nil
	}
	return pointsman.Standard(query), nil
}

func init() { pointsman.Register(&audit{Source: "audit"}) }

func main() {}
