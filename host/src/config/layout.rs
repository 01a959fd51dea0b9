//! Tells whose layout a file has, and gives it ours.

use super::files::Files;
use super::node::{Node, Problem};
use super::variables::Variables;
use super::{Format, Remarks, dotenv, spring};

/// The file in our layout, and what its variables refer to.
pub(super) fn arrange(
    mut documents: Vec<Node>,
    format: Format,
    files: &mut Files,
    remarks: &mut Remarks,
) -> Result<(Node, Variables), Problem> {
    if format == Format::Env {
        return Ok(dotenv::rearrange(&format.join(documents), remarks));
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
