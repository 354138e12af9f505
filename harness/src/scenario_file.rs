//! Scenarios as TOML files.

use std::{fs::File, io::Write, path::Path};

use toml::{Table, Value};

use crate::{InputError, Scenario, text_file};

const VERSION: i64 = 1;

impl Scenario {
    /// Reads a scenario. A key that is unknown is an error, and one that is absent has its default.
    pub fn load(path: &Path) -> Result<Self, InputError> {
        let refuse = |cause: toml::de::Error| InputError::file(path, cause.to_string().trim_end());
        let mut table: Table = text_file::read(path)?.parse().map_err(refuse)?;
        match table.remove("version") {
            None | Some(Value::Integer(VERSION)) => table.try_into().map_err(refuse),
            Some(other) => {
                Err(InputError::file(path, format!("scenario format version {other} is unknown")))
            }
        }
    }

    /// Writes the scenario to a file that must not exist yet.
    pub fn save(&self, path: &Path) -> Result<(), InputError> {
        let text = toml::to_string(self).map_err(|cause| InputError::file(path, cause))?;
        let written =
            File::create_new(path).and_then(|mut file| write!(file, "version = {VERSION}\n{text}"));
        written.map_err(|cause| InputError::file(path, cause))
    }
}
