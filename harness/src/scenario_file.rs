//! Scenarios as TOML files.

use std::{fs::File, io::Write, path::Path};

use serde::Deserialize;

use crate::{InputError, Scenario, text_file};

pub(crate) const VERSION: u32 = 1;

/// Read first, so that a later format is refused for its version and not for its keys.
#[derive(Deserialize)]
struct Versioned {
    version: Option<u32>,
}

impl Scenario {
    /// Reads a scenario. A key that is unknown is an error, and one that is absent has its default.
    pub fn load(path: &Path) -> Result<Self, InputError> {
        let refuse = |cause: toml::de::Error| InputError::file(path, cause.to_string().trim_end());
        let text = text_file::read(path)?;
        if text.trim().is_empty() {
            return Err(InputError::file(path, "the file is empty"));
        }
        match toml::from_str::<Versioned>(&text).map_err(refuse)?.version {
            None | Some(VERSION) => toml::from_str(&text).map_err(refuse),
            Some(other) => {
                Err(InputError::file(path, format!("scenario format version {other} is unknown")))
            }
        }
    }

    /// Writes the scenario to a file that must not exist yet.
    pub fn save(&self, path: &Path) -> Result<(), InputError> {
        let text = toml::to_string(self).map_err(|cause| InputError::file(path, cause))?;
        let written = File::create_new(path).and_then(|mut file| file.write_all(text.as_bytes()));
        written.map_err(|cause| InputError::file(path, cause))
    }
}
