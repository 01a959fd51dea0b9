//! One running copy of a policy. It is used by one thread at a time, and never again after a trap.

use std::sync::Arc;
use std::time::Duration;

use wasmtime::{Store, Trap, UpdateDeadline};

use super::bindings::{InstanceState, World};
use super::limits::{CpuUse, MemoryUse};
use super::log::Log;
use super::{Choice, Directory, Fault, Program, Question, runtime, sanitize};
use crate::config::Limits;
use crate::context::Context;

/// Starting up may take this many times the limit of one decision, and at least the floor.
const START_UP_FACTOR: u32 = 25;
const START_UP_FLOOR: Duration = Duration::from_millis(250);
/// The most that a guest can make the host copy in one call. Far more than is kept.
const MAX_COPIED_BYTES: usize = 4 << 20;

pub(super) struct Instance {
    store: Store<InstanceState>,
    world: World,
    cpu_limit: Duration,
    /// With more memory than this in use, it should be replaced before it reaches the limit.
    recycle_above: usize,
}

impl Instance {
    /// A refusal is that of the settings.
    pub(super) fn start(
        program: &Program,
        settings: &str,
        limits: Limits,
        log: &Arc<Log>,
        directory: &Arc<dyn Directory>,
    ) -> Result<Self, Fault> {
        let state = InstanceState::new(MemoryUse { limit: limits.memory, used: 0 }, Arc::clone(log), directory);
        let mut store = Store::new(program.world.engine(), state);
        store.limiter(|state| &mut state.memory);
        store.set_hostcall_fuel(MAX_COPIED_BYTES);
        store.epoch_deadline_callback(|mut store| {
            runtime::keep_ticking();
            store.data_mut().cpu.on_tick().map(|()| UpdateDeadline::Continue(1))
        });
        arm(&mut store, (limits.cpu * START_UP_FACTOR).max(START_UP_FLOOR));
        let world = program.world.instantiate(&mut store).map_err(|error| failure("while starting", &error, None))?;
        let outcome = world.call_configure(&mut store, settings);
        let logged = store.data_mut().last_logged.take();
        outcome.map_err(|error| failure("in `configure`", &error, logged))?.map_err(refusal)?;
        let used = store.data().memory.used;
        Ok(Self { store, world, cpu_limit: limits.cpu, recycle_above: used + (limits.memory - used) / 2 })
    }

    #[inline]
    pub(super) fn decide(&mut self, question: Question) -> Result<Choice, Fault> {
        self.store.data_mut().set_question(question);
        arm(&mut self.store, self.cpu_limit);
        let outcome = self.world.call_route(&mut self.store, question.into());
        let state = self.store.data_mut();
        (state.statement, state.context) = (None, Context::new());
        let (preferences, missing_map) = (state.preferences.take(), state.missing_map.take());
        let logged = state.last_logged.take();
        let answer = outcome.map_err(|error| failure("in `route`", &error, logged))?;
        if let Some(mut cause) = missing_map {
            sanitize(&mut cause);
            return Err(Fault::Unavailable(cause));
        }
        let mut chosen = answer.map_err(refusal)?;
        sanitize(&mut chosen.reason);
        Ok(Choice { target: chosen.target, reason: chosen.reason, preferences })
    }

    pub(super) fn memory(&self) -> usize {
        self.store.data().memory.used
    }

    pub(super) fn needs_recycling(&self) -> bool {
        self.memory() > self.recycle_above
    }
}

#[inline]
fn arm(store: &mut Store<InstanceState>, limit: Duration) {
    store.data_mut().cpu = CpuUse::new(limit);
    store.set_epoch_deadline(1);
    runtime::keep_ticking();
}

fn refusal(mut message: String) -> Fault {
    sanitize(&mut message);
    Fault::Refused(message)
}

#[cold]
fn failure(when: &str, error: &wasmtime::Error, logged: Option<String>) -> Fault {
    let mut message = match error.downcast_ref::<Trap>() {
        Some(Trap::UnreachableCodeReached) => {
            let said = logged.map(|line| format!(", after it logged: {line}")).unwrap_or_default();
            format!("the policy failed {when}: it panicked or aborted{said}")
        }
        Some(Trap::StackOverflow) => format!("the policy failed {when}: it ran out of stack"),
        _ => format!("the policy failed {when}: {}", error.root_cause()),
    };
    sanitize(&mut message);
    Fault::Failed(message)
}
