//! The versions in use, and which of them answers a query.

use std::sync::Arc;

use tokio::sync::Notify;

use super::version::DecisionCounts;
use super::{Choice, Fault, Question, Shadow, Version};
use crate::config::OnFailure;
use crate::context::{Context, stable_hash};

/// As many as the history remembers.
const MAX_RETIRED: usize = 32;

#[derive(Clone)]
pub(crate) struct Deployment {
    pub(crate) live: Arc<Version>,
    /// The one that was live before it, kept ready for `on_failure` and for rolling back.
    pub(crate) previous: Option<Arc<Version>>,
    pub(crate) candidate: Option<Candidate>,
    pub(crate) on_failure: OnFailure,
    /// Notified when a decision fails.
    pub(crate) failed: Arc<Notify>,
    /// What versions had done when they were unloaded, latest first, each with its module's hash and its settings.
    retired: Arc<[(Arc<str>, String, DecisionCounts)]>,
}

#[derive(Clone)]
pub(crate) struct Candidate {
    pub(crate) version: Arc<Version>,
    pub(crate) trial: Trial,
}

#[derive(Clone)]
pub(crate) enum Trial {
    Shadow(Arc<Shadow>),
    Canary { percent: u8 },
}

/// Which side of a canary's split a query is on. All statements of a transaction are on the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CanarySide {
    Live,
    Canary,
}

impl Deployment {
    pub(crate) fn of(live: Arc<Version>) -> Self {
        Self {
            live,
            previous: None,
            candidate: None,
            on_failure: OnFailure::Error,
            failed: Arc::default(),
            retired: Arc::default(),
        }
    }

    pub(crate) fn versions(&self) -> impl Iterator<Item = &Arc<Version>> {
        [Some(&self.live), self.previous.as_ref(), self.candidate.as_ref().map(|candidate| &candidate.version)]
            .into_iter()
            .flatten()
    }

    pub(crate) fn canary(&self) -> Option<&Arc<Version>> {
        let candidate = self.candidate.as_ref()?;
        matches!(candidate.trial, Trial::Canary { .. }).then_some(&candidate.version)
    }

    /// Whether the live version or a canary [is failing](Version::is_failing).
    #[cfg(feature = "admin")]
    pub(crate) fn is_failing(&self) -> bool {
        self.live.is_failing() || self.canary().is_some_and(|canary| canary.is_failing())
    }

    /// Keeps the counts of the versions that `before` has and this has not.
    pub(crate) fn inherit_counts(&mut self, before: &Self) {
        let unloaded = before.versions().filter(|old| !self.versions().any(|kept| Arc::ptr_eq(kept, old)));
        let unloaded = unloaded.map(|old| (Arc::clone(&old.program.sha256), old.settings.clone(), old.counts()));
        self.retired = unloaded.chain(before.retired.iter().cloned()).take(MAX_RETIRED).collect();
    }

    pub(crate) fn retired_counts(&self, sha256: &str, settings: &str) -> Option<DecisionCounts> {
        self.retired.iter().find(|old| (&*old.0, &*old.1) == (sha256, settings)).map(|old| old.2)
    }

    #[inline]
    pub(crate) fn share_of(&self, context: &Context) -> CanarySide {
        match &self.candidate {
            Some(Candidate { trial: Trial::Canary { percent }, .. }) if percentile(context) < *percent => {
                CanarySide::Canary
            }
            _ => CanarySide::Live,
        }
    }

    /// The answer, and the version that gave it.
    #[inline]
    pub(crate) fn decide(&self, question: Question, share: CanarySide) -> (Result<Choice, Fault>, &Arc<Version>) {
        let (first, second) = match &self.candidate {
            Some(Candidate { version, .. }) if share == CanarySide::Canary => (version, Some(&self.live)),
            _ => (&self.live, self.previous.as_ref()),
        };
        let answer = first.decide(question);
        if let Some(Candidate { trial: Trial::Shadow(shadow), .. }) = &self.candidate {
            shadow.offer(question, &answer);
        }
        if let Err(Fault::Failed(_)) = answer {
            self.failed.notify_one();
            if let (OnFailure::Previous, Some(second)) = (self.on_failure, second) {
                return (second.decide(question), second);
            }
        }
        (answer, first)
    }
}

/// A number below 100 that is the same for a tenant or a session key on every host, and for a session all its life.
fn percentile(context: &Context) -> u8 {
    let hash = match (context.get_tenant(), context.session_key(), context.get_session()) {
        (Some(tenant), ..) => stable_hash(tenant),
        (None, Some(key), _) => key.0,
        (None, None, Some(session)) => session.id(),
        (None, None, None) => fastrand::u64(..),
    };
    (hash % 100) as u8
}
