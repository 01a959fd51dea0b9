//! The `standard` component, called with nothing around it.

use wasmtime::component::{Component, HasSelf, Linker};
use wasmtime::{Engine, Store};

use self::world::pointsman::policy::{host, types};

mod world {
    wasmtime::component::bindgen!({ path: "../wit", world: "policy", ownership: Borrowing { duplicate_if_necessary: true } });
}

/// One instance, on an engine with the host's settings.
pub struct Bare {
    store: Store<Fixed>,
    policy: world::Policy,
}

impl Bare {
    /// Compiles and configures it.
    pub fn new() -> wasmtime::Result<Self> {
        let engine = Engine::new(&pointsman::internals::engine_settings())?;
        let component = Component::new(&engine, include_bytes!("../../host/builtins/standard.wasm"))?;
        let (mut linker, mut store) = (Linker::new(&engine), Store::new(&engine, Fixed));
        world::Policy::add_to_linker::<_, HasSelf<_>>(&mut linker, |fixed| fixed)?;
        store.set_epoch_deadline(1);
        let policy = world::Policy::instantiate(&mut store, &component, &linker)?;
        policy.call_configure(&mut store, "{}")?.map_err(wasmtime::Error::msg)?;
        Ok(Self { store, policy })
    }

    /// Asks it about a read with no context.
    pub fn call(&mut self) {
        let query = types::Query {
            access: types::Access::Read,
            verb: types::Verb::Select,
            tenant: None,
            hint: None,
            caller: None,
        };
        assert!(matches!(self.policy.call_route(&mut self.store, query), Ok(Ok(_))));
    }
}

/// `standard` asks only for the default key.
struct Fixed;

impl types::Host for Fixed {}

impl host::Host for Fixed {
    fn default_key(&mut self) -> String {
        "main".into()
    }

    fn sql(&mut self) -> String {
        String::new()
    }

    fn tables(&mut self) -> Vec<String> {
        Vec::new()
    }

    fn attribute(&mut self, _: String) -> Option<String> {
        None
    }

    fn members(&mut self, _: String) -> Vec<types::Member> {
        Vec::new()
    }

    fn label(&mut self, _: String, _: String) -> Option<String> {
        None
    }

    fn now_ms(&mut self) -> u64 {
        0
    }

    fn log(&mut self, _: String) {}

    fn transaction(&mut self) -> Option<String> {
        None
    }

    fn names_table(&mut self, _: String) -> bool {
        false
    }

    fn may_change(&mut self, _: String) -> bool {
        false
    }

    fn may_rewrite(&mut self, _: String) -> bool {
        false
    }

    fn values(&mut self, _: String, _: String) -> Option<Vec<String>> {
        None
    }

    fn single_value(&mut self, _: String, _: String) -> Option<String> {
        None
    }

    fn known_values(&mut self, _: String, _: String) -> Vec<String> {
        Vec::new()
    }

    fn sets_unknown_value(&mut self, _: String, _: String) -> bool {
        false
    }

    fn lookup(&mut self, _: String, _: String) -> Option<String> {
        None
    }

    fn prefer(&mut self, _: String, _: String) {}

    fn allow_lag(&mut self, _: u32) {}

    fn limit_time(&mut self, _: u32) {}
}
