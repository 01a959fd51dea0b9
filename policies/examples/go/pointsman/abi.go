//go:build wasip1

package pointsman

// The canonical ABI of the component model, by hand.

import "unsafe"

// The host writes its arguments and answers here. They cannot come from Go's heap, since a
// collection inside cabi_realloc traps. Each is copied out at once, and the arena is used again.
var (
	arena     [(2 << 20) / 8]uint64
	arenaUsed uintptr
	arenaKept uintptr
)

// What was taken while the runtime started is the WASI adapter's stack and state, which last.
func init() { arenaKept = arenaUsed }

//go:wasmexport cabi_realloc
func realloc(_, _, _, size uint32) unsafe.Pointer {
	block := unsafe.Pointer(&arena[arenaUsed])
	arenaUsed += (uintptr(size) + 7) / 8
	if arenaUsed >= uintptr(len(arena)) {
		panic("the host passed in over 2 MiB")
	}
	return block
}

// span is a string or a list: its address and its length.
type span struct{ address, length uint32 }

type optional struct {
	isSome uint8
	value  span
}

type member struct {
	key                     span
	dialect                 Dialect
	primary, ready          bool
	_                       uint8
	hasLag                  bool
	lagMs, inFlight, weight uint32
}

func items[T any](s span) []T {
	if s.length == 0 {
		return nil
	}
	offset := uintptr(s.address) - uintptr(unsafe.Pointer(&arena))
	return unsafe.Slice((*T)(unsafe.Add(unsafe.Pointer(&arena), offset)), s.length)
}

func (s span) text() string { return string(items[byte](s)) }

func (s span) texts() (texts []string) {
	for _, item := range items[span](s) {
		texts = append(texts, item.text())
	}
	return texts
}

func (o optional) text() *string {
	if o.isSome == 0 {
		return nil
	}
	text := o.value.text()
	return &text
}

func release() { arenaUsed = arenaKept }

// The host reads a result after the call has returned, so it and its strings are kept here.
var (
	result [6]uint32
	kept   [2]string
)

func keep(slot int, text string) (address, length uint32) {
	kept[slot] = text
	return uint32(uintptr(unsafe.Pointer(unsafe.StringData(kept[slot])))), uint32(len(text))
}

func refuse(err error) unsafe.Pointer {
	result[0] = 1
	result[1], result[2] = keep(0, err.Error())
	return unsafe.Pointer(&result)
}

//go:wasmexport configure
func configure(address, length uint32) unsafe.Pointer {
	settings := []byte(span{address, length}.text())
	release()
	if err := registered.Configure(settings); err != nil {
		return refuse(err)
	}
	result[0] = 0
	return unsafe.Pointer(&result)
}

//go:wasmexport route
func route(access, verb, hasTenant, tenant, tenantLength, hasHint, hint, hintLength, hasCaller, caller, callerLength uint32) unsafe.Pointer {
	query := Query{
		Access: Access(access),
		Verb:   Verb(verb),
		Tenant: optional{uint8(hasTenant), span{tenant, tenantLength}}.text(),
		Hint:   optional{uint8(hasHint), span{hint, hintLength}}.text(),
		Caller: optional{uint8(hasCaller), span{caller, callerLength}}.text(),
	}
	release()
	choice, err := registered.Route(query)
	if err != nil {
		return refuse(err)
	}
	result[0], result[1] = 0, 0
	if choice.IsGroup {
		result[1] = 1
	}
	result[2], result[3] = keep(0, choice.Key)
	result[4], result[5] = keep(1, choice.Reason)
	return unsafe.Pointer(&result)
}

//go:wasmimport pointsman:policy/host@1.0.0 sql
func hostSQL(out unsafe.Pointer)

//go:wasmimport pointsman:policy/host@1.0.0 tables
func hostTables(out unsafe.Pointer)

//go:wasmimport pointsman:policy/host@1.0.0 attribute
func hostAttribute(name string, out unsafe.Pointer)

//go:wasmimport pointsman:policy/host@1.0.0 members
func hostMembers(key string, out unsafe.Pointer)

//go:wasmimport pointsman:policy/host@1.0.0 label
func hostLabel(key, name string, out unsafe.Pointer)

//go:wasmimport pointsman:policy/host@1.0.0 default-key
func hostDefaultKey(out unsafe.Pointer)

//go:wasmimport pointsman:policy/host@1.0.0 transaction
func hostTransaction(out unsafe.Pointer)

// NowMs is the milliseconds since the Unix epoch.
//
//go:wasmimport pointsman:policy/host@1.0.0 now-ms
func NowMs() uint64

// Log writes to the host's log.
//
//go:wasmimport pointsman:policy/host@1.0.0 log
func Log(message string)

//go:wasmimport pointsman:policy/host@1.0.0 values
func hostValues(table, column string, out unsafe.Pointer)

//go:wasmimport pointsman:policy/host@1.0.0 single-value
func hostSingleValue(pattern, column string, out unsafe.Pointer)

//go:wasmimport pointsman:policy/host@1.0.0 known-values
func hostKnownValues(table, column string, out unsafe.Pointer)

//go:wasmimport pointsman:policy/host@1.0.0 lookup
func hostLookup(name, key string, out unsafe.Pointer)

// NamesTable is whether the statement names this table, in any schema and any case. A * stands for any text.
//
//go:wasmimport pointsman:policy/host@1.0.0 names-table
func NamesTable(pattern string) bool

// MayChange is whether it may change such a table in any way, as a call may.
//
//go:wasmimport pointsman:policy/host@1.0.0 may-change
func MayChange(pattern string) bool

// MayRewrite is the same, less a statement that can only add rows to it.
//
//go:wasmimport pointsman:policy/host@1.0.0 may-rewrite
func MayRewrite(pattern string) bool

// SetsUnknownValue is whether it may give a key a value that is not among the known ones.
//
//go:wasmimport pointsman:policy/host@1.0.0 sets-unknown-value
func SetsUnknownValue(table, column string) bool

// Prefer uses the replicas with this label, if any of them can answer.
//
//go:wasmimport pointsman:policy/host@1.0.0 prefer
func Prefer(label, value string)

// AllowLag lets a replica be this many milliseconds behind, in place of its max_lag.
//
//go:wasmimport pointsman:policy/host@1.0.0 allow-lag
func AllowLag(ms uint32)

// LimitTime gives the statement a deadline, in milliseconds.
//
//go:wasmimport pointsman:policy/host@1.0.0 limit-time
func LimitTime(ms uint32)

// Answers land in these, since a goroutine's stack can move while the host calls cabi_realloc.
var (
	answer         span
	optionalAnswer optional
)

// SQL is the statement's text, without its bound values.
func SQL() string {
	defer release()
	hostSQL(unsafe.Pointer(&answer))
	return answer.text()
}

// Tables are the tables that the statement names.
func Tables() []string {
	defer release()
	hostTables(unsafe.Pointer(&answer))
	return answer.texts()
}

// Attribute is a value that the service put in the context, or nil.
func Attribute(name string) *string {
	defer release()
	hostAttribute(name, unsafe.Pointer(&optionalAnswer))
	return optionalAnswer.text()
}

// Members are the source with this key, followed by its replicas.
func Members(key string) (members []Member) {
	defer release()
	hostMembers(key, unsafe.Pointer(&answer))
	for _, m := range items[member](answer) {
		found := Member{m.key.text(), m.dialect, m.primary, m.ready, nil, m.inFlight, m.weight}
		if m.hasLag {
			found.LagMs = &m.lagMs
		}
		members = append(members, found)
	}
	return members
}

// Label is one of a source's labels, or nil.
func Label(key, name string) *string {
	defer release()
	hostLabel(key, name, unsafe.Pointer(&optionalAnswer))
	return optionalAnswer.text()
}

// DefaultKey is the key of the default source.
func DefaultKey() string {
	defer release()
	hostDefaultKey(unsafe.Pointer(&answer))
	return answer.text()
}

// Transaction is the key of the group that the statement's transaction is already on, or nil.
func Transaction() *string {
	defer release()
	hostTransaction(unsafe.Pointer(&optionalAnswer))
	return optionalAnswer.text()
}

// Values are all that a key has in the rows which the statement can reach, or nil if it does not show that.
func Values(table, column string) []string {
	defer release()
	hostValues(table, column, unsafe.Pointer(&optionalAnswer))
	if optionalAnswer.isSome == 0 {
		return nil
	}
	return optionalAnswer.value.texts()
}

// SingleValue is the one value that a key has in all the tables that match, or nil.
func SingleValue(pattern, column string) *string {
	defer release()
	hostSingleValue(pattern, column, unsafe.Pointer(&optionalAnswer))
	return optionalAnswer.text()
}

// KnownValues are the values that it does show, even where there may be others.
func KnownValues(table, column string) []string {
	defer release()
	hostKnownValues(table, column, unsafe.Pointer(&answer))
	return answer.texts()
}

// Lookup is the value for a key in the map with this name, or nil.
func Lookup(name, key string) *string {
	defer release()
	hostLookup(name, key, unsafe.Pointer(&optionalAnswer))
	return optionalAnswer.text()
}
