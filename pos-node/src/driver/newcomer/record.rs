//! The file `data/join.json`, which tells whether a node that started from a snapshot has caught up since.
//!
//! It lies in the data folder so that it goes wherever the log goes. A node without it never throws its log away.

use std::path::PathBuf;

use certify::ValidatorId;
use serde::{Deserialize, Serialize};

use crate::{error::Error, files, home::Home};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct JoinRecord {
    version: u32,
    /// Who sent the last snapshot, so that the next request goes to another peer.
    pub sender: ValidatorId,
    pub caught_up: bool,
}

fn path(home: &Home) -> PathBuf {
    home.0.join("data").join("join.json")
}

impl JoinRecord {
    /// The record of a snapshot that `sender` is about to give.
    pub fn new(sender: ValidatorId) -> Self {
        Self { version: VERSION, sender, caught_up: false }
    }

    pub fn read(home: &Home) -> Result<Option<Self>, Error> {
        let path = path(home);
        if !files::exists(&path) {
            return Ok(None);
        }
        let text = files::read_text(&path)?;
        if let Some(version) = files::version_of_json(&text).filter(|version| *version != VERSION) {
            return Err(Error::file(path, files::unknown_version(version)));
        }
        let damaged =
            |cause| Error::file(&path, format!("is damaged, and can be deleted: {cause}"));
        serde_json::from_str(&text).map(Some).map_err(damaged)
    }

    pub fn write(&self, home: &Home) -> Result<(), Error> {
        let text = serde_json::to_string(self).expect("plain data encodes") + "\n";
        files::replace(&path(home), text.as_bytes(), files::PUBLIC).map_err(Error::Disk)
    }

    pub fn note_caught_up(home: &Home) -> Result<(), Error> {
        Self::read(home)?.map_or(Ok(()), |record| Self { caught_up: true, ..record }.write(home))
    }
}
