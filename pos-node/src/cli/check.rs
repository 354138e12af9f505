//! The command `check`: a light client that tells whether one transaction is final.
//!
//! It trusts only the genesis, and the relaunches that it is told of. It follows the committees from
//! there through the end of each epoch, and then verifies the entry's certificate and inclusion proof.

use std::path::PathBuf;

use certify::{Certificate, Epoch, EpochId, ExtendError, LightClient, Relaunch, Round, Transition};
use clap::Args;
use epoch_compiler::ChainId;
use log_core::{Digest, Entry, InclusionProof};
use serde::Deserialize;

use super::error::CommandError;
use super::{client::Client, print};
use crate::node::Application;
use crate::relaunches::{self, RelaunchList};
use crate::{error::Error, home::read_genesis};

#[derive(Args)]
pub(super) struct Check {
    /// The chain's genesis, from a source that you trust. A relaunches.json beside it is trusted too
    #[arg(long, value_name = "FILE")]
    genesis: PathBuf,
    /// The id of a further relaunch that you trust; may be repeated
    #[arg(long, value_name = "HEX", value_parser = parse_digest)]
    relaunch: Vec<Digest>,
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
        let genesis = read_genesis::<S>(&self.genesis)?;
        let (chain, mut light) = (genesis.id()?, LightClient::new(genesis.first_epoch()?));
        let node = Client::new(&self.api);
        let trusted = self.trusted_relaunches(chain, &node)?;
        let Proven { mut proof, certificate } =
            node.get(&format!("/v1/proofs/{}", self.position))?;
        // The proof must hold for the position that the user asked about, whatever the node claims.
        proof.position.0 = self.position;
        let checkpoint = certificate.checkpoint();
        for relaunch in &trusted {
            follow(&mut light, relaunch.ended, &node)?;
            light.relaunch(relaunch).map_err(|_| {
                let id = relaunch.id().0;
                CommandError::Refused(format!(
                    "not proven: the node's log does not lead to relaunch {id}"
                ))
            })?;
        }
        // A recovery can undo an epoch until the next one has ended, so follow the chain that far.
        follow(&mut light, checkpoint.epoch.next().next(), &node)?;
        light.verify_certified(&id, &proof, &certificate).map_err(|cause| match cause {
            ExtendError::NotIncluded(_) => CommandError::Refused(format!(
                "not proven: position {} holds another entry, or the node's proof is false. Use the position in the receipt",
                self.position
            )),
            cause => CommandError::Refused(format!("not proven: {cause}{}", hint(&light, chain, &node))),
        })?;
        // If the node has not shown that the next epoch ended, it may be hiding a recovery that undid the entry.
        if light.epoch().final_round() == Round::Confirm
            && light.epoch().number() <= checkpoint.epoch.next()
        {
            return Err(CommandError::OutcomeUnknown(format!(
                "{id} is certified at position {}, but until epoch {} is shown to have ended, a recovery from a fork can undo that{}",
                self.position,
                checkpoint.epoch.next(),
                hint(&light, chain, &node)
            )));
        }
        let signers = certificate.signatures().count();
        print(format_args!(
            "{id} is final at position {}, by {signers} signatures on checkpoint {} of epoch {}",
            self.position, checkpoint.sequence, checkpoint.epoch
        ));
        Ok(())
    }

    /// The relaunches in the file beside the genesis and those that the flags name, oldest first.
    fn trusted_relaunches(
        &self,
        chain: ChainId,
        node: &Client,
    ) -> Result<Vec<Relaunch>, CommandError> {
        let mut trusted = relaunches::read(&relaunches::path_beside(&self.genesis), chain)?;
        for id in self.relaunch.iter().copied().map(EpochId) {
            if !trusted.iter().any(|known| known.id() == id) {
                let listed = fetch_relaunches(chain, node)?.into_iter().find(|it| it.id() == id);
                let unknown = || format!("not proven: the node has not crossed relaunch {}", id.0);
                trusted.push(listed.ok_or_else(|| CommandError::Refused(unknown()))?);
            }
        }
        trusted.sort_by_key(|relaunch| relaunch.epoch);
        Ok(trusted)
    }
}

/// Follows the chain until it is in the epoch `until` or a later one, or the node shows no more.
fn follow(light: &mut LightClient, until: Epoch, node: &Client) -> Result<(), CommandError> {
    while let from = light.epoch().number()
        && from < until
    {
        let page: Page = node.get(&format!("/v1/transitions?from={from}"))?;
        for transition in &page.transitions {
            if light.epoch().number() < until {
                light
                    .follow(transition)
                    .map_err(|cause| CommandError::Refused(format!("not proven: {cause}")))?;
            }
        }
        if light.epoch().number() <= from {
            break;
        }
    }
    Ok(())
}

fn fetch_relaunches(chain: ChainId, node: &Client) -> Result<Vec<Relaunch>, CommandError> {
    let route = "/v1/relaunches";
    node.get::<RelaunchList>(route)?.into_checked(chain).map_err(|cause| node.failed(route, cause))
}

/// What to add to an error if the node says that a relaunch has ended the epoch that `light` is in.
fn hint(light: &LightClient, chain: ChainId, node: &Client) -> String {
    let listed = fetch_relaunches(chain, node).unwrap_or_default();
    let next = listed.iter().find(|relaunch| relaunch.ended_id == light.epoch().id());
    next.map_or_else(String::new, |next| {
        format!(
            ". The node says that the chain was relaunched. If someone whom you trust confirms the id, add --relaunch {}",
            next.id().0
        )
    })
}
