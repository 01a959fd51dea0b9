//! Real components, written in WebAssembly's text format so that they can do what no compiler would.

use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER,
};
use wit_component::{ComponentEncoder, StringEncoding};

/// A policy that acts like `standard` with `main` for its default, but for what is set here.
#[derive(Clone, Copy, Debug, Default)]
pub struct Guest<'a> {
    /// Imports.
    pub imports: &'a str,
    /// Functions, tables and memories.
    pub items: &'a str,
    /// Runs in `configure`.
    pub configure: &'a str,
    /// Runs in `route`, but only for a query with a caller. It may return an answer of its own:
    /// `$source` and `$group` take a key's address and length.
    pub with_caller: &'a str,
    /// The reason that it gives, which also makes it a module of its own.
    pub reason: &'a str,
}

/// An endless loop.
pub const LOOP: &str = "(loop $again (br $again))";

impl Guest<'_> {
    /// A policy that differs from others only in the reason that it gives.
    pub fn named(reason: &str) -> Vec<u8> {
        Guest { reason, ..Guest::default() }.build()
    }

    /// A policy that runs `code` for a query with a caller.
    pub fn on_caller(code: &str) -> Vec<u8> {
        Guest { with_caller: code, ..Guest::default() }.build()
    }

    /// A policy that answers with the caller's name as its key: as a `source` if that starts with
    /// `=`, and otherwise as a `group`.
    pub fn puppet() -> Vec<u8> {
        Self::on_caller(
            "(if (i32.eq (i32.load8_u (local.get $caller)) (i32.const 61))
               (then (return (call $source (i32.add (local.get $caller) (i32.const 1)) (i32.sub (local.get $caller_length) (i32.const 1))))))
             (return (call $group (local.get $caller) (local.get $caller_length)))",
        )
    }

    /// The component's bytes.
    pub fn build(self) -> Vec<u8> {
        self.build_for(include_str!("../../wit/policy.wit"))
    }

    /// The same for another version of the WIT.
    pub fn build_for(self, wit: &str) -> Vec<u8> {
        let Self { imports, items, configure, with_caller, reason } = self;
        let length = reason.len();
        let text = format!(
            r#"(module {imports}
              (memory (export "memory") 2)
              (data (i32.const 64) "main") (data (i32.const 1024) "{reason}")
              {items}
              (global $slot (mut i32) (i32.const 0))
              (func (export "cabi_realloc") (param i32 i32 i32 i32) (result i32)
                (global.set $slot (i32.and (i32.add (global.get $slot) (i32.const 1)) (i32.const 7)))
                (i32.shl (i32.add (global.get $slot) (i32.const 8)) (i32.const 13)))
              (func $answer (param $tag i32) (param $key i32) (param $length i32) (result i32)
                (i32.store (i32.const 4) (local.get $tag))
                (i32.store (i32.const 8) (local.get $key)) (i32.store (i32.const 12) (local.get $length))
                (i32.store (i32.const 16) (i32.const 1024)) (i32.store (i32.const 20) (i32.const {length}))
                (i32.const 0))
              (func $source (param i32 i32) (result i32) (call $answer (i32.const 0) (local.get 0) (local.get 1)))
              (func $group (param i32 i32) (result i32) (call $answer (i32.const 1) (local.get 0) (local.get 1)))
              (func (export "configure") (param i32 i32) (result i32) {configure} (i32.const 32))
              (func (export "route") (param $access i32) (param $verb i32)
                (param $has_tenant i32) (param $tenant i32) (param $tenant_length i32)
                (param $has_hint i32) (param $hint i32) (param $hint_length i32)
                (param $has_caller i32) (param $caller i32) (param $caller_length i32) (result i32)
                (if (local.get $has_caller) (then {with_caller}))
                (if (local.get $has_hint) (then (return (call $source (local.get $hint) (local.get $hint_length)))))
                (if (local.get $has_tenant) (then (return (call $group (local.get $tenant) (local.get $tenant_length)))))
                (call $group (i32.const 64) (i32.const 4))))"#
        );
        let mut module = wat::parse_str(text).unwrap();
        let mut resolve = wit_parser::Resolve::default();
        let package = resolve.push_str("policy.wit", wit).unwrap();
        let world = resolve.select_world(&[package], Some("policy")).unwrap();
        wit_component::embed_component_metadata(&mut module, &resolve, world, StringEncoding::UTF8).unwrap();
        let encode = || {
            (ComponentEncoder::default().validate(true).realloc_via_memory_grow(true).module(&module)?)
                .adapter(WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER)?
                .encode()
        };
        encode().unwrap()
    }
}
