//! Opens the validator for the driver. A new node may first have to fetch a snapshot from a peer.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use certify::ValidatorId;
use epoch_compiler::{
    Genesis, Identity, Join, JoinError, Options, Registry, StakeFunction, Validator,
};

use super::clock::Clock;
use crate::config::{Config, Start};
use crate::mailbox::{Inbox, Request};
use crate::{error::Error, files, home::Home, keys::Role, net::Network, store::DiskStore};

const SNAPSHOT_RETRY_DELAY: Duration = Duration::from_secs(1);

/// What the driver needs to open the validator.
pub(crate) struct Launch<'a, S> {
    pub home: &'a Home,
    pub config: &'a Config,
    pub id: ValidatorId,
    pub genesis: &'a Genesis<S>,
    pub registry: &'a Registry,
    pub store: &'a mut DiskStore,
    /// Called when the start has gone as far as it can without a peer: after the first step, and
    /// before each request for a snapshot.
    pub on_started: &'a mut dyn FnMut(),
}

/// How the fetching of a snapshot ended.
#[derive(PartialEq)]
enum Joining {
    /// The store holds a chain now, or did so already.
    Done,
    /// The node was told to stop.
    Stopped,
}

impl<S: StakeFunction> Launch<'_, S> {
    /// Returns `None` if the node was told to stop while it waited for a snapshot.
    pub(super) fn open(
        &mut self,
        network: &Network,
        inbox: &Inbox,
        clock: &mut Clock,
    ) -> Result<Option<Validator<S>>, Error> {
        let erases_keys = self.genesis.params.key_erasure;
        let key_file = self.home.key_path(Role::Signing);
        if erases_keys {
            files::finish_wiping(&key_file).map_err(Error::Disk)?;
        }
        let options = self.options(erases_keys && !files::exists(&key_file))?;
        if self.start_from()? == Start::Snapshot
            && self.join(&options.bootstrap, network, inbox, clock)? == Joining::Stopped
        {
            return Ok(None);
        }
        let validator =
            self.store.open_validator(self.genesis, self.registry, options, clock.now())?;
        if erases_keys && files::exists(&key_file) {
            files::wipe(&key_file).map_err(Error::Disk)?;
            tracing::info!(
                "signing.key has moved into the folder keys, to be erased once it is replaced"
            );
        }
        Ok(Some(validator))
    }

    fn options(&self, key_is_stored: bool) -> Result<Options, Error> {
        let mut options = Options::new([]).with_entropy(files::random().map_err(Error::System)?);
        if key_is_stored {
            options.stored.push(self.id);
        } else {
            options.identities.push(Identity::new(self.id, self.home.key(Role::Signing)?));
        }
        let bootstrap = self.config.bootstrap.iter().map(|contact| contact.id);
        options.bootstrap = bootstrap.filter(|id| *id != self.id).collect();
        options.retention = self.config.retain_epochs.map(u64::from);
        options.limits.pool = self.config.pool_bytes();
        Ok(options)
    }

    /// The first validators begin at the genesis by default, since no peer may have a snapshot yet.
    fn start_from(&self) -> Result<Start, Error> {
        let is_founder = self.genesis.first_epoch()?.committee().member(&self.id).is_some();
        let default = if is_founder { Start::Genesis } else { Start::Snapshot };
        Ok(self.config.start_from.unwrap_or(default))
    }

    /// Asks each of `peers` in turn until one gives a valid snapshot. With no peers it does nothing,
    /// and the node begins at the genesis.
    fn join(
        &mut self,
        peers: &[ValidatorId],
        network: &Network,
        inbox: &Inbox,
        clock: &mut Clock,
    ) -> Result<Joining, Error> {
        for (tries, peer) in peers.iter().cycle().enumerate() {
            match self.join_from(*peer, network, inbox, clock) {
                Ok(joining) => return Ok(joining),
                Err(JoinError::Local(error)) => return Err(error.into()),
                // The first try comes before any link is up, so its failure is no news.
                Err(cause) if tries == 0 => {
                    tracing::debug!(%peer, "cannot start from this node yet: {cause}")
                }
                Err(cause) => tracing::warn!(%peer, "cannot start from this node yet: {cause}"),
            }
            if is_stopped_within(SNAPSHOT_RETRY_DELAY, inbox) {
                return Ok(Joining::Stopped);
            }
        }
        Ok(Joining::Done)
    }

    fn join_from(
        &mut self,
        peer: ValidatorId,
        network: &Network,
        inbox: &Inbox,
        clock: &mut Clock,
    ) -> Result<Joining, JoinError> {
        let Some(mut join) = Join::begin(self.genesis, self.store)? else {
            return Ok(Joining::Done);
        };
        (self.on_started)();
        let mut pieces = network.fetch_snapshot(peer);
        while let Some(piece) = pieces.blocking_recv() {
            if is_stopped_within(Duration::ZERO, inbox) {
                return Ok(Joining::Stopped);
            }
            join = match join.take(&piece, clock.now(), self.store)? {
                ControlFlow::Continue(join) => join,
                ControlFlow::Break(epoch) => {
                    tracing::info!(%peer, %epoch, "starting from a snapshot");
                    return Ok(Joining::Done);
                }
            };
        }
        Err(JoinError::Invalid("did not arrive"))
    }
}

/// Waits up to `time` for a request to stop. Other requests and packets are dropped, since there is no
/// validator to take them yet.
fn is_stopped_within(time: Duration, inbox: &Inbox) -> bool {
    drop(inbox.packets.take());
    let deadline = Instant::now() + time;
    std::iter::from_fn(|| inbox.requests.recv_deadline(deadline).ok())
        .any(|request| matches!(request, Request::Stop))
}
