//! The process's one wasmtime engine, and the thread that lets it interrupt a policy.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, OnceLock};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmtime::{Config, Engine};

/// How often a running policy is stopped to have its CPU time checked.
pub(super) const TICK: Duration = Duration::from_millis(2);
/// After this many ticks with no policy running, the ticker rests.
const TICKS_BEFORE_REST: u32 = 100;
/// It still ticks at rest, so that a wake-up that is lost in a race costs no more than this.
const RESTING_TICK: Duration = Duration::from_millis(250);
/// A guest runs on its caller's stack, and a tokio worker has 2 MiB for both.
const MAX_GUEST_STACK: usize = 512 << 10;

static IN_USE: AtomicBool = AtomicBool::new(false);
static TICKER: OnceLock<Thread> = OnceLock::new();

pub(crate) fn settings() -> Config {
    let mut config = Config::new();
    config
        .epoch_interruption(true)
        // Another crate may turn the feature on, and it more than doubles the cost of a call.
        .concurrency_support(false)
        .max_wasm_stack(MAX_GUEST_STACK)
        .wasm_backtrace_max_frames(None)
        .generate_address_map(false);
    config
}

pub(super) fn engine() -> Result<&'static Engine, String> {
    static ENGINE: LazyLock<Result<Engine, String>> = LazyLock::new(|| {
        let engine = Engine::new(&settings()).map_err(|error| format!("WebAssembly cannot run here: {error:#}"))?;
        let ticked = engine.clone();
        let ticker = thread::Builder::new().name("pointsman-ticker".into()).spawn(move || tick(&ticked));
        let ticker = ticker.map_err(|error| format!("a thread cannot be started: {error}"))?;
        TICKER.get_or_init(|| ticker.thread().clone());
        Ok(engine)
    });
    ENGINE.as_ref().map_err(Clone::clone)
}

fn tick(engine: &Engine) -> ! {
    loop {
        IN_USE.store(false, Ordering::Relaxed);
        for _ in 0..TICKS_BEFORE_REST {
            thread::sleep(TICK);
            engine.increment_epoch();
        }
        while !IN_USE.load(Ordering::Relaxed) {
            thread::park_timeout(RESTING_TICK);
            engine.increment_epoch();
        }
    }
}

/// Says that a policy is running. Nearly always this only reads, so threads do not contend.
#[inline]
pub(super) fn keep_ticking() {
    if !IN_USE.load(Ordering::Relaxed) {
        IN_USE.store(true, Ordering::Relaxed);
        TICKER.get().inspect(|ticker| ticker.unpark());
    }
}
