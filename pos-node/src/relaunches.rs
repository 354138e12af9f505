//! The file `relaunches.json`, which lists a chain's relaunches. The route `/v1/relaunches` has the same format.
//!
//! Like the genesis beside it, the file is trusted: a node and the command `check` cross what it lists, and nothing else.

use std::path::{Path, PathBuf};

use certify::{EpochId, Relaunch};
use epoch_compiler::ChainId;
use serde::{Deserialize, Serialize};

use crate::{error::Error, files};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RelaunchList {
    version: u32,
    chain: ChainId,
    /// Oldest first.
    relaunches: Vec<Listed>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Listed {
    /// It follows from the relaunch, and is spelled out for people to compare.
    id: EpochId,
    relaunch: Relaunch,
}

impl RelaunchList {
    pub fn new(chain: ChainId, relaunches: Vec<Relaunch>) -> Self {
        let listed = |relaunch: Relaunch| Listed { id: relaunch.id(), relaunch };
        Self { version: VERSION, chain, relaunches: relaunches.into_iter().map(listed).collect() }
    }

    /// The relaunches, or why this is no sound list for `chain`.
    pub fn into_checked(self, chain: ChainId) -> Result<Vec<Relaunch>, String> {
        if self.version != VERSION {
            return Err(files::unknown_version(self.version));
        }
        if self.chain != chain {
            return Err(format!("belongs to another chain, {}, than the genesis", self.chain.0));
        }
        if let Some(altered) = self.relaunches.iter().find(|it| it.id != it.relaunch.id()) {
            return Err(format!(
                "relaunch {} was altered, and no longer has that id",
                altered.id.0
            ));
        }
        let relaunches: Vec<_> = self.relaunches.into_iter().map(|it| it.relaunch).collect();
        let is_ordered =
            relaunches.is_sorted_by(|a, b| a.epoch <= b.ended && a.sequence < b.sequence);
        is_ordered
            .then_some(relaunches)
            .ok_or("has relaunches that do not follow one another".into())
    }
}

/// Where the relaunches of the chain with this genesis file are.
pub(crate) fn path_beside(genesis: &Path) -> PathBuf {
    genesis.with_file_name("relaunches.json")
}

/// Reads the file. A chain that has never been relaunched has none.
pub(crate) fn read(path: &Path, chain: ChainId) -> Result<Vec<Relaunch>, Error> {
    if !files::exists(path) {
        return Ok(Vec::new());
    }
    let text = files::read_text(path)?;
    let list =
        serde_json::from_str::<RelaunchList>(&text).map_err(|cause| match files::version_of_json(
            &text,
        )
        .filter(|version| *version != VERSION)
        {
            Some(version) => files::unknown_version(version),
            None => format!("is no list of relaunches: {cause}"),
        });
    list.and_then(|list| list.into_checked(chain)).map_err(|reason| Error::file(path, reason))
}

/// Writes the file durably, in place of any that is there.
pub(crate) fn write(path: &Path, chain: ChainId, relaunches: Vec<Relaunch>) -> Result<(), Error> {
    let text = serde_json::to_string_pretty(&RelaunchList::new(chain, relaunches));
    let text = text.expect("plain data encodes") + "\n";
    files::replace(path, text.as_bytes(), files::PUBLIC).map_err(Error::Disk)
}
