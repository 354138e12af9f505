//! Scenarios as TOML files.

use std::{fs::File, io::Write, path::Path};

use stake_file::internal::read_text;

use crate::{InputError, Scenario, versioned::Versioned};

pub(crate) const VERSION: u32 = 1;

impl Scenario {
    /// Reads a scenario. A key that is unknown is an error, and one that is absent has its default.
    pub fn load(path: &Path) -> Result<Self, InputError> {
        let refuse = |cause: toml::de::Error| InputError::file(path, cause.to_string().trim_end());
        let text = read_text(path)?;
        if text.trim().is_empty() {
            return Err(InputError::file(path, "the file is empty"));
        }
        let stated: Versioned = toml::from_str(&text).map_err(refuse)?;
        stated
            .check(VERSION)
            .map_err(|cause| InputError::file(path, format!("scenario {cause}")))?;
        toml::from_str(&text).map_err(refuse)
    }

    /// Writes the scenario to a file that must not exist yet.
    pub fn save(&self, path: &Path) -> Result<(), InputError> {
        let text = toml::to_string(self).map_err(|cause| InputError::file(path, cause))?;
        let written = File::create_new(path).and_then(|mut file| file.write_all(text.as_bytes()));
        written.map_err(|cause| InputError::file(path, cause))
    }
}
