//! Stake files, with the harness's own error type.
//!
//! The `stake-file` crate does the reading. It cannot return an [`InputError`], because that holds an error of the
//! compiler, which it does not depend on. So this module repeats its one struct and converts its errors.

use std::path::Path;

use stake::Stake;

use crate::{InputError, StakeHints};

/// The validators in a file, or in several pages of one list.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StakeFile {
    /// Each name with its stake, heaviest first. Those with none are left out. No name holds a
    /// control character, and the stakes have a sum under 2^128.
    pub validators: Vec<(String, Stake)>,
    /// The stakes are the file's numbers times ten to this power, the least that makes all whole.
    pub decimals: u32,
    /// What the reader should know, such as that a page is missing.
    pub warnings: Vec<String>,
}

impl StakeFile {
    /// Reads one file, and tells its shape from its content.
    pub fn read(path: &Path) -> Result<Self, InputError> {
        Self::read_pages(&[path], &StakeHints::default())
    }

    /// Reads the pages of one list. They may overlap, and must have the same shape.
    pub fn read_pages(paths: &[impl AsRef<Path>], hints: &StakeHints) -> Result<Self, InputError> {
        let file = stake_file::StakeFile::read_pages(paths, hints)?;
        Ok(Self { validators: file.validators, decimals: file.decimals, warnings: file.warnings })
    }

    /// A stake, or a sum of stakes, as an exact decimal number in the file's units.
    pub fn in_file_units(&self, stake: Stake) -> String {
        stake_file::internal::unscaled(stake.0, self.decimals)
    }
}
