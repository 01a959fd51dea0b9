//! What one instance has used of its CPU time and its memory.

use std::time::Duration;

use cpu_time::ThreadTime;
use wasmtime::{ResourceLimiter, Result, bail};

use super::runtime::TICK;

/// Room for Python, which links a dozen modules. Memories and tables also share one byte limit.
const MAX_CORE_INSTANCES: usize = 128;
const MAX_MEMORIES: usize = 4;
const MAX_TABLES: usize = 32;

/// The CPU time of one call.
///
/// Reading the thread's clock costs as much as a whole decision, so it is only read on a tick.
/// Time in which the thread was not running is not on that clock, and so is never charged.
#[derive(Default)]
pub(super) struct CpuUse {
    limit: Duration,
    spent: Duration,
    last_reading: Option<Duration>,
    /// What host calls have cost since then, in bytes copied.
    copied: usize,
}

impl CpuUse {
    pub(super) fn new(limit: Duration) -> Self {
        Self { limit, ..Self::default() }
    }

    /// A tick only stops a guest at a checkpoint. Calls to the host can cost far more than the
    /// instructions between two of those, so they are counted here.
    pub(super) fn on_host_call(&mut self, bytes: usize) -> Result<()> {
        self.copied += bytes + 256;
        if self.copied < 64 << 10 {
            return Ok(());
        }
        self.copied = 0;
        self.on_tick()
    }

    pub(super) fn on_tick(&mut self) -> Result<()> {
        let now = ThreadTime::try_now()?.as_duration();
        if let Some(last) = self.last_reading.replace(now) {
            // A virtual machine that was paused can bill the pause to whatever was running.
            self.spent += now.saturating_sub(last).min(TICK.max(self.limit / 3));
        }
        if self.spent > self.limit {
            bail!("it ran past its CPU limit of {}", humantime::format_duration(self.limit));
        }
        Ok(())
    }
}

/// The bytes in all of an instance's memories and tables, and those that the host holds for it.
pub(super) struct MemoryUse {
    pub(super) limit: usize,
    pub(super) used: usize,
}

impl MemoryUse {
    pub(super) fn charge(&mut self, bytes: usize) -> Result<()> {
        // A trap says what happened. A refused `memory.grow` would end as a puzzling abort.
        if bytes > self.limit - self.used {
            bail!("it asked for more than its memory limit of {} MiB", self.limit as f64 / f64::from(1 << 20));
        }
        self.used += bytes;
        Ok(())
    }
}

impl ResourceLimiter for MemoryUse {
    fn memory_growing(&mut self, current: usize, desired: usize, _maximum: Option<usize>) -> Result<bool> {
        self.charge(desired.saturating_sub(current)).map(|()| true)
    }

    fn table_growing(&mut self, current: usize, desired: usize, _maximum: Option<usize>) -> Result<bool> {
        self.charge(desired.saturating_sub(current).saturating_mul(size_of::<usize>())).map(|()| true)
    }

    fn instances(&self) -> usize {
        MAX_CORE_INSTANCES
    }

    fn memories(&self) -> usize {
        MAX_MEMORIES
    }

    fn tables(&self) -> usize {
        MAX_TABLES
    }
}
