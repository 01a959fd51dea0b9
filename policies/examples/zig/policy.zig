//! Routes as `standard` does, but the audit log has its own source and is append-only.
//! It uses no SDK: docs/other-languages.md explains each part, and how to build it.

const String = extern struct { address: [*]const u8, length: usize };

const host = struct {
    extern "pointsman:policy/host@1.0.0" fn @"names-table"(address: [*]const u8, length: usize) bool;
    extern "pointsman:policy/host@1.0.0" fn @"may-rewrite"(address: [*]const u8, length: usize) bool;
    extern "pointsman:policy/host@1.0.0" fn @"default-key"(answer: *String) void;
};

const Target = enum(u8) { source, group };

/// `result<choice, string>`. The result of `configure` is the same, with no choice.
const Answer = extern struct {
    is_error: bool,
    payload: extern union {
        choice: extern struct { target: Target, key: String, reason: String },
        message: String,
    },
};

var answer: Answer = undefined;

fn string(text: []const u8) String {
    return .{ .address = text.ptr, .length = text.len };
}

fn choose(target: Target, key: String, reason: []const u8) *Answer {
    answer = .{ .is_error = false, .payload = .{ .choice = .{ .target = target, .key = key, .reason = string(reason) } } };
    return &answer;
}

fn refuse(message: []const u8) *Answer {
    answer = .{ .is_error = true, .payload = .{ .message = string(message) } };
    return &answer;
}

export fn configure(_: [*]const u8, _: usize) *Answer {
    answer.is_error = false;
    return &answer;
}

export fn route(
    _: u32, // access
    _: u32, // verb
    has_tenant: bool,
    tenant: [*]const u8,
    tenant_length: usize,
    has_hint: bool,
    hint: [*]const u8,
    hint_length: usize,
    _: bool, // caller
    _: [*]const u8,
    _: usize,
) *Answer {
    const log = "audit_log";
    if (host.@"may-rewrite"(log, log.len)) return refuse("the audit log is append-only");
    if (has_hint) return choose(.source, string(hint[0..hint_length]), "hint");
    if (has_tenant) return choose(.group, string(tenant[0..tenant_length]), "tenant");
    if (host.@"names-table"(log, log.len)) return choose(.group, string("audit"), "audit log");
    var default_key: String = undefined;
    host.@"default-key"(&default_key);
    return choose(.group, default_key, "default");
}

const page_size = 64 * 1024;

/// Memory for what the host passes in: pages after those that the module starts with, used again for each call.
var arena_start: usize = 0;
var arena_used: usize = 0;

export fn cabi_realloc(_: usize, _: usize, alignment: usize, size: usize) usize {
    if (arena_start == 0) arena_start = @wasmMemorySize(0) * page_size;
    const address = (arena_start + arena_used + alignment - 1) / alignment * alignment;
    const pages = (address + size) / page_size + 1;
    if (pages > @wasmMemorySize(0) and @wasmMemoryGrow(0, pages - @wasmMemorySize(0)) < 0) @trap();
    arena_used = address + size - arena_start;
    return address;
}

export fn cabi_post_route(_: *Answer) void {
    arena_used = 0;
}
