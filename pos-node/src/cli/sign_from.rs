//! Taking the operator's word for what a node may have signed.
//!
//! It is a command and not a flag of `run`: a flag that stayed in a unit file would vouch for every later loss too.

use std::{num::NonZeroU64, path::PathBuf};

use certify::Epoch;
use clap::Args;

use super::print;
use crate::home::{Home, read_genesis};
use crate::store::{DiskStore, Owner};
use crate::{Application, error::Error};

#[derive(Args)]
pub(super) struct SignFrom {
    /// The node's folder
    #[arg(long, value_name = "DIR")]
    home: PathBuf,
    /// It signs nothing before this. Give two more than another node's current epoch, or 1 if these keys have never
    /// run on this chain
    #[arg(long, value_name = "EPOCH")]
    epoch: NonZeroU64,
}

impl SignFrom {
    pub fn run<S: Application>(&self) -> Result<(), Error> {
        let home = Home(self.home.clone());
        let owner = Owner { id: home.id()?, chain: read_genesis::<S>(&home.genesis_path())?.id()? };
        let _lock = home.lock()?;
        DiskStore::open(&home.0, owner, Some(Epoch(self.epoch.get())))?;
        print(format_args!("the node will sign from epoch {} on", self.epoch));
        Ok(())
    }
}
