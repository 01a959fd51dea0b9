//! Tells whose layout a file has, and gives it ours.

use super::files::Files;
use super::node::{Node, Problem};
use super::variables::Variables;
use super::{Format, dotenv, spring};

/// What an operator should know of how a file was read.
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

/// The file in our layout, and what its variables refer to.
pub(super) fn arrange(
    mut documents: Vec<Node>,
    format: Format,
    files: &mut Files,
    remarks: &mut Remarks,
) -> Result<(Node, Variables), Problem> {
    if format == Format::Env {
        return dotenv::rearrange(&format.join(documents), remarks);
    }
    // Otherwise a misspelt `sources` would be taken for some layout, and the rest of the file ignored.
    let has_spring =
        |document: &Node| document.entries().iter().any(|(key, _)| key.folded().split('.').next() == Some("spring"));
    let may_be_spring = matches!(format, Format::Yaml | Format::Properties) || documents.iter().any(has_spring);
    let has_sources = |document: &Node| document.get("sources").is_some();
    if may_be_spring
        && !documents.iter().any(has_sources)
        && let Some(rearranged) = spring::rearrange(&documents, format, files, remarks)?
    {
        return Ok(rearranged);
    }
    documents.retain(|document| {
        let is_skipped = !has_sources(document) && spring::is_for_a_profile(document);
        if is_skipped {
            remarks
                .warn(format!("the document at line {} is for a Spring profile, and is not read", document.place.line));
        }
        !is_skipped
    });
    let root = format.join(documents);
    let variables = Variables::of_own_layout(&root);
    Ok((root, variables))
}
