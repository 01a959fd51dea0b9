//! Gathers what Spring would read, from the lowest precedence to the highest: the file's documents, each
//! followed by its imports; then the files of the active profiles; then the environment.

use std::borrow::Cow;
use std::path::Path;

use super::profiles::{Profiles, is_conditional};
use super::{environment, words};
use crate::config::files::Files;
use crate::config::node::{Node, Place, Problem};
use crate::config::property_tree::Property;
use crate::config::variables::Variables;
use crate::config::{Format, Remarks};
use crate::error::quoted;

/// Of files with one name, Spring lets the last of these win.
const EXTENSIONS: [&str; 3] = ["yaml", "yml", "properties"];
const APPLICATION: &str = "application";

struct Document<'a> {
    node: Cow<'a, Node>,
    /// Its `spring.profiles` and `spring.config`, among the rest.
    own: Property,
    is_conditional: bool,
    has_imported: bool,
}

impl<'a> Document<'a> {
    fn new(node: Cow<'a, Node>) -> Self {
        let own = Property::merge([&*node]);
        Self { is_conditional: is_conditional(&own), own, node, has_imported: false }
    }
}

struct Documents<'a, 'w> {
    all: Vec<Document<'a>>,
    /// The names of the imported files, each with the place that names it.
    imported: Vec<(String, Place)>,
    files: &'a mut Files<'w>,
    remarks: &'a mut Remarks,
}

pub(super) fn merge<'a>(
    own: &'a [Node],
    format: Format,
    files: &'a mut Files,
    remarks: &'a mut Remarks,
) -> Result<Property, Problem> {
    let mut documents = Documents {
        all: own.iter().map(Cow::Borrowed).map(Document::new).collect(),
        imported: Vec::new(),
        files,
        remarks,
    };
    // A .properties file with one document has always been read whole.
    if let ([only], Format::Properties) = (&mut documents.all[..], format) {
        only.is_conditional = false;
    }
    let base = documents.settle(None)?;
    let implied = documents.files.stem().and_then(|stem| stem.strip_prefix("application-"));
    let mut profiles = Profiles::new(&base, implied)?;
    let mut read = 0;
    let in_use = loop {
        profiles.names[read..].iter().try_for_each(|profile| documents.add_imports_for(profile))?;
        profiles.names[read..].iter().try_for_each(|profile| documents.add_files_of(profile))?;
        read = profiles.names.len();
        let in_use = documents.settle(Some((&profiles, &base)))?;
        if !profiles.add_included(&in_use)? {
            break in_use;
        }
    };
    let mut merged = in_use.into_properties();
    documents.report(&profiles, &base, &merged)?;
    let overrides = environment::overrides(&merged, documents.files, documents.remarks);
    merged.add(&overrides, usize::MAX);
    Ok(merged)
}

impl Documents<'_, '_> {
    /// Merges the documents that hold, once all that they import has been read. Until the profiles
    /// are known, those are the documents with no condition.
    fn settle(&mut self, known: Option<(&Profiles, &Variables)>) -> Result<Variables, Problem> {
        loop {
            let holds = self.all.iter().map(|document| holds(document, known)).collect::<Result<Vec<_>, _>>()?;
            let in_use = self.all.iter().zip(&holds).filter(|(_, holds)| **holds);
            let variables = Variables::of_spring(Property::merge(in_use.map(|(document, _)| &*document.node)));
            let count = self.all.len();
            for (mut document, holds) in std::mem::take(&mut self.all).into_iter().zip(holds) {
                let is_due = holds && !std::mem::replace(&mut document.has_imported, true);
                document.has_imported &= holds;
                let imported = if is_due { self.imports(&document.own, &variables)? } else { Vec::new() };
                self.all.push(document);
                self.all.extend(imported.into_iter().map(Cow::Owned).map(Document::new));
            }
            if self.all.len() == count {
                return Ok(variables);
            }
        }
    }

    fn imports(&mut self, document: &Property, variables: &Variables) -> Result<Vec<Node>, Problem> {
        let Some(property) = document.at("spring.config.import") else { return Ok(Vec::new()) };
        let (mut imported, place) = (Vec::new(), property.place());
        let unread = format!("an import at {} is not read, so any datasource in it is missed", self.files.line(place));
        let Ok(locations) = words(property, variables) else {
            self.remarks.pass_over_with_warning(format!("{unread}: it names a variable that is not set"));
            return Ok(Vec::new());
        };
        for location in locations {
            let required = location.strip_prefix("optional:").unwrap_or(&location);
            let name = match required.split_once(':') {
                Some(("file", path)) => path,
                Some(("classpath", path)) => path.trim_start_matches('/'),
                Some(_) => "",
                None => required,
            };
            // `.env[.properties]` says how to read a file whose name does not.
            let hint = name.strip_suffix(']').and_then(|name| name.rsplit_once('['));
            let format = hint.map(|(_, extension)| Format::of(Path::new(&format!("file{extension}")), ""));
            let name = hint.map_or(name, |(name, _)| name);
            if name.is_empty() || name.ends_with('/') {
                self.remarks.pass_over_with_warning(format!("{unread}: only single files are"));
                continue;
            }
            match self.files.read(name, format, place, &mut self.remarks.warnings)? {
                Some(documents) => {
                    self.imported.extend((!documents.is_empty()).then(|| (name.to_owned(), place)));
                    imported.extend(documents);
                }
                None if required.len() < location.len() => {}
                None => self.remarks.pass_over_with_warning(format!("{unread}: there is no file {}", quoted(name))),
            }
        }
        Ok(imported)
    }

    /// An imported `db.yml` has its `db-prod.yml` too.
    fn add_imports_for(&mut self, profile: &str) -> Result<(), Problem> {
        for (name, place) in &self.imported {
            let Some((stem, extension)) = name.rsplit_once('.').filter(|(_, end)| EXTENSIONS.contains(end)) else {
                continue;
            };
            let documents =
                self.files.read(&format!("{stem}-{profile}.{extension}"), None, *place, &mut self.remarks.warnings)?;
            self.all.extend(documents.into_iter().flatten().map(Cow::Owned).map(Document::new));
        }
        Ok(())
    }

    /// They are named after the file itself, or else as Spring's usually are.
    fn add_files_of(&mut self, profile: &str) -> Result<(), Problem> {
        let Some(own) = self.files.stem().map(str::to_owned) else { return Ok(()) };
        let is_spring_s = self.all.iter().any(|document| document.own.child("spring").is_some());
        for stem in std::iter::once(&*own).chain((is_spring_s && !own.starts_with(APPLICATION)).then_some(APPLICATION))
        {
            let count = self.all.len();
            for name in EXTENSIONS.map(|extension| format!("{stem}-{profile}.{extension}")) {
                let documents = self.files.read(&name, None, Place::START, &mut self.remarks.warnings)?;
                self.all.extend(documents.into_iter().flatten().map(Cow::Owned).map(Document::new));
            }
            if self.all.len() > count {
                break;
            }
        }
        Ok(())
    }

    fn warn_of_unread(&mut self, name: &str) {
        self.remarks.pass_over_with_warning(format!("Spring also reads {name}, which is not read here"));
    }

    /// Says what has been left out.
    fn report(&mut self, profiles: &Profiles, base: &Variables, in_use: &Property) -> Result<(), Problem> {
        let own = self.files.stem().unwrap_or_default().to_owned();
        let (mut is_any_left_out, active) = (false, profiles.names.join(", "));
        for document in &self.all {
            if !holds(document, Some((profiles, base)))? {
                let line = self.files.line(document.node.place);
                let cause =
                    format!("the document at {line} is for a Spring profile that is not active (active: {active})");
                self.remarks.pass_over_with_warning(cause);
                is_any_left_out = true;
            }
        }
        let endings = std::iter::once(String::new()).chain(profiles.names.iter().map(|name| format!("-{name}")));
        for name in endings.flat_map(|ending| EXTENSIONS.map(|extension| format!("config/{own}{ending}.{extension}"))) {
            self.files.peek(&name).into_iter().for_each(|_| self.warn_of_unread(&name));
        }
        let mut unread = self.files.neighbours();
        unread.retain(|name| !self.files.paths.iter().any(|path| path.ends_with(name)));
        for name in &unread {
            let stem = name.rsplit_once('.').filter(|(_, end)| EXTENSIONS.contains(end)).map(|(stem, _)| stem);
            let is_about =
                |words: &[&str]| self.files.peek(name).is_some_and(|text| words.iter().any(|word| text.contains(word)));
            match stem.map(|stem| (stem, stem.strip_prefix(&own))) {
                // What it has can fill in this one's variables.
                Some((APPLICATION, None)) if own.starts_with("application-") => self.warn_of_unread(name),
                Some((APPLICATION | "bootstrap", _)) if own == APPLICATION && is_about(&["datasource", "profiles"]) => {
                    self.warn_of_unread(name);
                }
                Some((_, Some(rest))) if rest.starts_with('-') && is_about(&["datasource", "dbc", "url", "host"]) => {
                    let cause = format!(
                        "{name} is for a Spring profile that is not active: choose it with SPRING_PROFILES_ACTIVE"
                    );
                    self.remarks.pass_over(cause);
                    is_any_left_out = true;
                }
                _ => {}
            }
        }
        if let Some(place) = profiles.unfilled.filter(|_| is_any_left_out) {
            return Err(place.problem(
                "the profile is left for a build or a variable to fill in, and may choose the database: \
                 set SPRING_PROFILES_ACTIVE, or write its name here",
            ));
        }
        if in_use.child("spring").is_some() && profiles.names != ["default"] {
            self.remarks.profiles.clone_from(&profiles.names);
        }
        Ok(())
    }
}

fn holds(document: &Document, known: Option<(&Profiles, &Variables)>) -> Result<bool, Problem> {
    match known {
        Some((profiles, base)) if document.is_conditional => profiles.admit(&document.own, base),
        _ => Ok(!document.is_conditional),
    }
}
