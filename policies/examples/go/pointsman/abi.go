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
func Tables() (tables []string) {
	defer release()
	hostTables(unsafe.Pointer(&answer))
	for _, table := range items[span](answer) {
		tables = append(tables, table.text())
	}
	return tables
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
