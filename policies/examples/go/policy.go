// Routes as `standard` does, with one rule of its own: the audit log has its own source.
package main

import (
	"encoding/json"
	"errors"
	"slices"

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
	if query.Hint == nil && query.Tenant == nil && slices.Contains(pointsman.Tables(), "audit_log") {
		if query.Verb == pointsman.Delete {
			return pointsman.Choice{}, errors.New("the audit log is append-only")
		}
		return pointsman.Group(a.Source, "audit log"), nil
	}
	return pointsman.Standard(query), nil
}

func init() { pointsman.Register(&audit{Source: "audit"}) }

func main() {}
