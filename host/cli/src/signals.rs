//! Ctrl-C, and the signal with which a service manager stops a process.

use std::fmt;

use anyhow::Result;
use tokio::sync::mpsc;

/// As an error, it makes the exit status what a shell would report for the signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Signal {
    Interrupt = 2,
    #[cfg_attr(not(unix), allow(dead_code, reason = "only Unix has it"))]
    Terminate = 15,
}

impl fmt::Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Interrupt { "interrupted" } else { "told to stop" })
    }
}

impl std::error::Error for Signal {}

/// From when this is made, the signals no longer end the process.
pub(crate) struct Signals(mpsc::UnboundedReceiver<Signal>);

impl Signals {
    pub(crate) fn listen() -> Result<Self> {
        let (sender, received) = mpsc::unbounded_channel();
        #[cfg(unix)]
        let sources = {
            use tokio::signal::unix::{SignalKind, signal};
            [
                (signal(SignalKind::interrupt())?, Signal::Interrupt),
                (signal(SignalKind::terminate())?, Signal::Terminate),
            ]
        };
        #[cfg(windows)]
        let sources = [(tokio::signal::windows::ctrl_c()?, Signal::Interrupt)];
        for (mut source, signal) in sources {
            let sender = sender.clone();
            tokio::spawn(async move { while source.recv().await.is_some() && sender.send(signal).is_ok() {} });
        }
        Ok(Self(received))
    }

    pub(crate) async fn next(&mut self) -> Signal {
        self.0.recv().await.unwrap_or(Signal::Terminate)
    }
}
