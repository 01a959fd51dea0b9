// Package pointsman is wit/policy.wit in Go. That file says what each part means.
package pointsman

// Policy is what a routing policy implements.
type Policy interface {
	Configure(settings []byte) error
	Route(query Query) (Choice, error)
}

var registered Policy

// Register makes p the policy that this module exports. Call it from init.
func Register(p Policy) { registered = p }

// Access is what a statement needs from a database.
type Access uint8

// The kinds of access.
const (
	Read Access = iota
	Write
	Unknown
)

// Verb is the kind of statement.
type Verb uint8

// The verbs.
const (
	Select Verb = iota
	Insert
	Update
	Delete
	Merge
	Call
	DDL
	Begin
	Other
)

// Dialect is the SQL that a source speaks.
type Dialect uint8

// The dialects.
const (
	Postgres Dialect = iota
	MySQL
	SQLite
	SQLServer
)

// Query holds the facts that most policies need. What the context does not set is nil.
type Query struct {
	Access               Access
	Verb                 Verb
	Tenant, Hint, Caller *string
}

// Member is a source as it is at this moment.
type Member struct {
	Key              string
	Dialect          Dialect
	Primary, Ready   bool
	LagMs            *uint32
	InFlight, Weight uint32
}

// Choice is where a query runs, and why.
type Choice struct {
	Key, Reason string
	IsGroup     bool
}

// Source chooses exactly this source.
func Source(key, reason string) Choice { return Choice{key, reason, false} }

// Group chooses a ready replica of this source for a read, otherwise the source itself.
func Group(key, reason string) Choice { return Choice{key, reason, true} }

// Standard is the hint's source, else the tenant's group, else the default group.
func Standard(query Query) Choice {
	switch {
	case query.Hint != nil:
		return Source(*query.Hint, "hint")
	case query.Tenant != nil:
		return Group(*query.Tenant, "tenant")
	default:
		return Group(DefaultKey(), "default")
	}
}
