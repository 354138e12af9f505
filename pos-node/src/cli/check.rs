//! The command `check`: a light client that tells whether one transaction is final.
//!
//! It trusts only the genesis. It follows the committees from there through the end of each epoch, and
//! then verifies the entry's certificate and inclusion proof.

use std::path::PathBuf;

use certify::{Certificate, ExtendError, LightClient, Round, Transition};
use clap::Args;
use log_core::{Digest, Entry, InclusionProof};
use serde::Deserialize;

use super::error::CommandError;
use super::{client::Client, print};
use crate::node::Application;
use crate::{error::Error, home::read_genesis};

#[derive(Args)]
pub(super) struct Check {
    /// The chain's genesis, from a source that you trust
    #[arg(long, value_name = "FILE")]
    genesis: PathBuf,
    /// A node, which need not be trusted
    #[arg(long, value_name = "URL")]
    api: String,
    /// Where the transaction is said to be
    #[arg(long, value_name = "N")]
    position: u64,
    /// Its id, as it was given on submission
    #[arg(long, value_name = "HEX", value_parser = parse_digest, required_unless_present = "file")]
    id: Option<Digest>,
    /// Or a file with its bytes
    #[arg(long, value_name = "FILE", conflicts_with = "id")]
    file: Option<PathBuf>,
}

fn parse_digest(text: &str) -> Result<Digest, &'static str> {
    let mut id = Digest::default();
    hex::decode_to_slice(text, &mut id.0).map(|()| id).map_err(|_| "expected 64 hex digits")
}

#[derive(Deserialize)]
struct Proven {
    proof: InclusionProof,
    certificate: Certificate,
}

#[derive(Deserialize)]
struct Page {
    transitions: Vec<Transition>,
}

impl Check {
    pub fn run<S: Application>(&self) -> Result<(), CommandError> {
        let hash = |path: &PathBuf| {
            std::fs::read(path)
                .map(|bytes| Entry::client(&bytes).id())
                .map_err(|cause| Error::file(path, cause))
        };
        let id = self.file.as_ref().map(hash).transpose()?.or(self.id).unwrap_or_default();
        let mut light = LightClient::new(read_genesis::<S>(&self.genesis)?.first_epoch()?);
        let node = Client::new(&self.api);
        let Proven { mut proof, certificate } =
            node.get(&format!("/v1/proofs/{}", self.position))?;
        // The proof must hold for the position that the user asked about, whatever the node claims.
        proof.position.0 = self.position;
        let unproven = |cause| match cause {
            ExtendError::NotIncluded(_) => CommandError::Refused(format!(
                "not proven: position {} holds another entry, or the node's proof is false. Use the position in the receipt",
                self.position
            )),
            cause => CommandError::Refused(format!("not proven: {cause}")),
        };
        let checkpoint = certificate.checkpoint();
        // A recovery can undo an epoch until the next one has ended, so follow the chain that far.
        let mut more = true;
        while more && light.epoch().number() <= checkpoint.epoch.next() {
            let before = light.epoch().number();
            let page: Page = node.get(&format!("/v1/transitions?from={before}"))?;
            page.transitions
                .iter()
                .try_for_each(|transition| light.follow(transition))
                .map_err(unproven)?;
            more = light.epoch().number() > before;
        }
        light.verify_certified(&id, &proof, &certificate).map_err(unproven)?;
        // If the node has not shown that the next epoch ended, it may be hiding a recovery that undid the entry.
        if light.epoch().final_round() == Round::Confirm
            && light.epoch().number() <= checkpoint.epoch.next()
        {
            return Err(CommandError::OutcomeUnknown(format!(
                "{id} is certified at position {}, but until epoch {} is shown to have ended, a recovery from a fork can undo that",
                self.position,
                checkpoint.epoch.next()
            )));
        }
        let signers = certificate.signatures().count();
        print(format_args!(
            "{id} is final at position {}, by {signers} signatures on checkpoint {} of epoch {}",
            self.position, checkpoint.sequence, checkpoint.epoch
        ));
        Ok(())
    }
}
