;; The demo's bad policy: it loops for ever on a query with a caller. Other queries go to the
;; tenant's group, or to "main".
(module
  (memory (export "memory") 1)
  (data (i32.const 64) "maintenantdefault")

  ;; No argument is read after its call, so all can share one buffer's slots in turn.
  (global $next (mut i32) (i32.const 0))
  (func (export "cabi_realloc") (param i32 i32 i32 i32) (result i32)
    (global.set $next (i32.rem_u (i32.add (global.get $next) (i32.const 1)) (i32.const 4)))
    (i32.mul (i32.add (global.get $next) (i32.const 1)) (i32.const 8192)))

  (func (export "configure") (param i32 i32) (result i32) (i32.const 32))

  (func (export "route")
    (param $access i32) (param $verb i32)
    (param $has_tenant i32) (param $tenant i32) (param $tenant_length i32)
    (param $has_hint i32) (param i32 i32)
    (param $has_caller i32) (param i32 i32)
    (result i32)
    (loop $for_ever (br_if $for_ever (local.get $has_caller)))
    (i32.store (i32.const 4) (i32.const 1))
    (i32.store (i32.const 8) (select (local.get $tenant) (i32.const 64) (local.get $has_tenant)))
    (i32.store (i32.const 12) (select (local.get $tenant_length) (i32.const 4) (local.get $has_tenant)))
    (i32.store (i32.const 16) (select (i32.const 68) (i32.const 74) (local.get $has_tenant)))
    (i32.store (i32.const 20) (select (i32.const 6) (i32.const 7) (local.get $has_tenant)))
    (i32.const 0)))
