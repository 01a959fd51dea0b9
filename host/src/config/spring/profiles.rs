//! Which of Spring's profiles are active, and which documents are for them.

use super::profile_expression::holds;
use super::{texts, word, words};
use crate::config::node::{Node, Place, Problem};
use crate::config::property_tree::Property;
use crate::config::variables::Variables;
use crate::error::quoted;

const MAX_PROFILES: usize = 64;
/// The second is Spring Boot's spelling before 2.4.
const CONDITIONS: [&str; 2] = ["spring.config.activate.on-profile", "spring.profiles"];
const PLATFORM: &str = "spring.config.activate.on-cloud-platform";

/// In rising order of precedence.
pub(super) struct Profiles {
    pub(super) names: Vec<String>,
    /// Where the file has a blank for its build to fill in, such as `@profile@`.
    pub(super) unfilled: Option<Place>,
}

impl Profiles {
    /// `base` has the documents that are for no profile. `implied` is the profile in the file's own name.
    pub(super) fn new(base: &Variables, implied: Option<&str>) -> Result<Self, Problem> {
        let mut profiles = Self { names: Vec::new(), unfilled: None };
        let mut active = profiles.setting("active", base)?;
        active.extend(implied.filter(|_| active.is_empty()).map(str::to_owned));
        let mut wanted = Self::from_file("include", base)?.0;
        wanted.extend(from_environment("include").into_iter().flatten().chain(active));
        if wanted.is_empty() {
            wanted = profiles.setting("default", base)?;
        }
        if wanted.is_empty() {
            wanted.push("default".into());
        }
        profiles.add(wanted, base)?;
        Ok(profiles)
    }

    fn setting(&mut self, name: &str, base: &Variables) -> Result<Vec<String>, Problem> {
        if let Some(names) = from_environment(name) {
            return Ok(names);
        }
        let (names, unfilled) = Self::from_file(name, base)?;
        self.unfilled = self.unfilled.or(unfilled);
        Ok(names)
    }

    fn from_file(name: &str, base: &Variables) -> Result<(Vec<String>, Option<Place>), Problem> {
        let Some(property) = base.properties().at(&format!("spring.profiles.{name}")) else {
            return Ok(Default::default());
        };
        // Maven and Gradle fill in `${name}` too.
        let names = words(property, base).ok().filter(|names| !names.iter().any(|name| name.starts_with(['@', '#'])));
        Ok(names.map_or((Vec::new(), Some(property.place())), |names| (names, None)))
    }

    /// Adds those that the documents in use include, as they could before Spring Boot 2.4. True if any is new.
    pub(super) fn add_included(&mut self, in_use: &Variables) -> Result<bool, Problem> {
        let count = self.names.len();
        self.add(Self::from_file("include", in_use)?.0, in_use)?;
        Ok(self.names.len() > count)
    }

    /// Each is followed by the members of its group.
    fn add(&mut self, mut wanted: Vec<String>, variables: &Variables) -> Result<(), Problem> {
        let root = variables.properties();
        let place = root.at("spring.profiles").map_or(Place::START, Property::place);
        wanted.reverse();
        while let Some(name) = wanted.pop() {
            if self.names.contains(&name) {
                continue;
            } else if !name.chars().all(|c| c.is_alphanumeric() || "-_.+@".contains(c)) {
                return Err(place.problem(format!("{} cannot be the name of a Spring profile", quoted(&name))));
            } else if self.names.len() == MAX_PROFILES {
                return Err(place.problem(format!("over {MAX_PROFILES} Spring profiles are active")));
            }
            if let Some(group) = root.at("spring.profiles.group").and_then(|groups| groups.at(&name)) {
                wanted.extend(words(group, variables)?.into_iter().rev());
            }
            self.names.push(name);
        }
        Ok(())
    }

    /// Whether a document, merged on its own, is to be read.
    pub(super) fn admit(&self, document: &Property, base: &Variables) -> Result<bool, Problem> {
        if let Some(platform) = document.at(PLATFORM)
            && word(platform, base)?.is_some_and(|name| !name.eq_ignore_ascii_case(cloud_platform()))
        {
            return Ok(false);
        }
        let Some(condition) = condition(document) else { return Ok(true) };
        words(condition, base)?.iter().try_fold(false, |any, expression| {
            let malformed = || condition.place().problem("this is not a valid condition on Spring's profiles");
            Ok(holds(expression, &self.names).ok_or_else(malformed)? || any)
        })
    }
}

fn from_environment(setting: &str) -> Option<Vec<String>> {
    let value = std::env::var(format!("SPRING_PROFILES_{}", setting.to_uppercase())).ok()?;
    let names: Vec<String> = value.split(',').map(str::trim).filter(|name| !name.is_empty()).map(Into::into).collect();
    (!names.is_empty()).then_some(names)
}

/// By the variables that Spring goes by.
fn cloud_platform() -> &'static str {
    let signs = [
        ("kubernetes", "KUBERNETES_SERVICE_HOST"),
        ("heroku", "DYNO"),
        ("cloud_foundry", "VCAP_APPLICATION"),
        ("azure_app_service", "WEBSITE_SITE_NAME"),
        ("nomad", "NOMAD_ALLOC_ID"),
    ];
    signs.into_iter().find(|(_, variable)| std::env::var_os(variable).is_some()).map_or("none", |(name, _)| name)
}

fn condition(document: &Property) -> Option<&Property> {
    CONDITIONS.into_iter().filter_map(|path| document.at(path)).find(|property| !texts(property).is_empty())
}

pub(super) fn is_conditional(document: &Property) -> bool {
    condition(document).is_some() || document.at(PLATFORM).is_some()
}

pub(in crate::config) fn is_for_a_profile(document: &Node) -> bool {
    is_conditional(&Property::merge([document]))
}
