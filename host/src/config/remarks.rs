//! What an operator should know of how a file was read.

#[derive(Default)]
pub(super) struct Remarks {
    pub(super) warnings: Vec<String>,
    /// What looked like a source and is none, with the reason. An error has these if no source is left.
    pub(super) passed_over: Vec<String>,
    /// Spring's active profiles.
    pub(super) profiles: Vec<String>,
}

impl Remarks {
    pub(super) fn warn(&mut self, warning: String) {
        self.warnings.push(warning);
    }

    pub(super) fn pass_over(&mut self, cause: String) {
        self.passed_over.push(cause);
    }

    pub(super) fn pass_over_with_warning(&mut self, cause: String) {
        self.warn(cause.clone());
        self.pass_over(cause);
    }
}
