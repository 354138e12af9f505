//! The command `sign-from`, by which an operator vouches for a node whose `signer.record` is lost.
//!
//! It is a command and not a flag of `run`, because a flag that stayed in a unit file would vouch for
//! every later loss too.

use std::{num::NonZeroU64, path::PathBuf};

use certify::Epoch;
use clap::Args;

use super::error::CommandError;
use super::print;
use crate::home::{Home, read_genesis};
use crate::node::Application;
use crate::store::DiskStore;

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
    pub fn run<S: Application>(&self) -> Result<(), CommandError> {
        let home = Home(self.home.clone());
        let id = home.id()?;
        let chain = read_genesis::<S>(&home.genesis_path())?.id()?;
        DiskStore::set_sign_from(&home.0, id, chain, Epoch(self.epoch.get()))?;
        print(format_args!("the node will sign from epoch {} on", self.epoch));
        Ok(())
    }
}
