//! The files that one configuration is read from: its own, and those that Spring would read beside it.

use std::path::{Path, PathBuf};

use super::node::{Node, Place, Problem};
use super::{Format, text};

/// A file that names more is refused.
const MAX_FILES: usize = 64;

pub(super) struct Files<'w> {
    /// A [`Place`] has an index into these. There are none for text that came from no file.
    pub(super) paths: Vec<PathBuf>,
    /// Told of each path just before it is read, whether or not a file is there.
    watch: &'w mut dyn FnMut(&Path),
}

impl<'w> Files<'w> {
    pub(super) fn new(own: Option<&Path>, watch: &'w mut dyn FnMut(&Path)) -> Self {
        Self { paths: own.into_iter().map(Path::to_owned).collect(), watch }
    }

    /// The name of the configuration's own file, without its extension.
    pub(super) fn stem(&self) -> Option<&str> {
        self.paths.first()?.file_stem()?.to_str()
    }

    /// The names of the other files in its folder.
    pub(super) fn neighbours(&self) -> Vec<String> {
        let Some(own) = self.paths.first() else { return Vec::new() };
        let entries = std::fs::read_dir(own.with_file_name(".")).into_iter().flatten().flatten();
        let names = entries.map(|entry| entry.file_name()).filter(|name| own.file_name() != Some(name));
        let mut names: Vec<String> = names.filter_map(|name| name.into_string().ok()).collect();
        names.sort_unstable();
        names
    }

    pub(super) fn line(&self, place: Place) -> String {
        line(place, &self.paths)
    }

    /// The text of a neighbour that is only to be told about.
    pub(super) fn peek(&self, name: &str) -> Option<String> {
        Some(text::read_file(&self.paths.first()?.with_file_name(name)).ok()?.text)
    }

    /// The documents of a file that is named at `place`, from the folder of that place's file. Nothing if
    /// there is no such file, and none if it has been read before.
    pub(super) fn read(
        &mut self,
        name: &str,
        format: Option<Format>,
        place: Place,
        warnings: &mut Vec<String>,
    ) -> Result<Option<Vec<Node>>, Problem> {
        let Some(path) = self.paths.get(place.file).map(|beside| beside.with_file_name(name)) else { return Ok(None) };
        (self.watch)(&path);
        let real = |path: &PathBuf| path.canonicalize().ok();
        if !path.exists() {
            return Ok(None);
        } else if self.paths.iter().any(|known| real(known) == real(&path)) {
            return Ok(Some(Vec::new()));
        } else if self.paths.len() == MAX_FILES {
            return Err(place.problem(format!("the configuration is in over {MAX_FILES} files")));
        }
        let decoded = text::read_file(&path).map_err(|cause| place.problem(format!("{} {cause}", path.display())))?;
        warnings.extend(decoded.warning.map(|warning| format!("{}: {warning}", path.display())));
        let (format, file) = (format.unwrap_or_else(|| Format::of(&path, &decoded.text)), self.paths.len());
        self.paths.push(path);
        let mut documents = format.parse(&decoded.text).map_err(|problem| problem.moved_to(file))?;
        documents.iter_mut().for_each(|document| document.move_to(file));
        Ok(Some(documents))
    }
}

/// A line, with its file unless that is the configuration's own.
pub(super) fn line(place: Place, paths: &[PathBuf]) -> String {
    match paths.get(place.file).filter(|_| place.file > 0) {
        Some(path) => format!("line {} of {}", place.line, path.display()),
        None => format!("line {}", place.line),
    }
}
