//! Opening the validator, from a snapshot if it is new.

use std::{ops::ControlFlow, time::Duration};

use certify::ValidatorId;
use epoch_compiler::{Genesis, Identity, Join, JoinError, Options, Registry, Validator};

use super::Clock;
use crate::config::{Config, Start};
use crate::{Application, error::Error, files, net::Network, store::DiskStore};
use crate::{home::Home, keys::Role};

const BETWEEN_TRIES: Duration = Duration::from_secs(1);

pub(crate) struct Launch<S> {
    pub home: Home,
    pub config: Config,
    pub id: ValidatorId,
    pub genesis: std::sync::Arc<Genesis<S>>,
    pub registry: Registry,
    pub store: DiskStore,
}

impl<S: Application> Launch<S> {
    /// `None` if the node was told to stop first. `rest` waits, and returns whether it was.
    pub(super) fn open(
        &mut self,
        network: &Network,
        clock: &mut Clock,
        rest: impl Fn(Duration) -> bool,
    ) -> Result<Option<Validator<S>>, Error> {
        let (erasure, key_file) =
            (self.genesis.params.key_erasure, self.home.key_path(Role::Signing));
        if erasure {
            files::finish_wiping(&key_file).map_err(Error::Disk)?;
        }
        let options = self.options(erasure && !key_file.exists())?;
        let founder = self.genesis.first_epoch()?.committee().member(&self.id).is_some();
        let start = self.config.start_from.unwrap_or(if founder {
            Start::Genesis
        } else {
            Start::Snapshot
        });
        let peers = options.bootstrap.iter().cycle().take_while(|_| start == Start::Snapshot);
        for (tries, peer) in peers.enumerate() {
            match self.join(*peer, network, clock, &rest) {
                Ok(true) => break,
                Ok(false) => return Ok(None),
                Err(JoinError::Local(error)) => return Err(error.into()),
                // The first try comes before any link is up.
                Err(cause) if tries == 0 => {
                    tracing::debug!(%peer, "cannot start from this node yet: {cause}")
                }
                Err(cause) => tracing::warn!(%peer, "cannot start from this node yet: {cause}"),
            }
            if rest(BETWEEN_TRIES) {
                return Ok(None);
            }
        }
        let validator =
            Validator::open(&self.genesis, &self.registry, options, &mut self.store, clock.now())?;
        if erasure && key_file.exists() {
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
        options.bootstrap = self
            .config
            .bootstrap
            .iter()
            .map(|contact| contact.id)
            .filter(|id| *id != self.id)
            .collect();
        options.retention = self.config.retain_epochs.map(u64::from);
        (options.sign_from, options.limits.pool) = (self.store.sign_from(), self.config.pool());
        Ok(options)
    }

    /// Does nothing if the store has a chain already. Returns false if the node was told to stop.
    fn join(
        &mut self,
        peer: ValidatorId,
        network: &Network,
        clock: &mut Clock,
        rest: impl Fn(Duration) -> bool,
    ) -> Result<bool, JoinError> {
        let Some(mut join) = Join::begin(&self.genesis, &mut self.store)? else {
            return Ok(true);
        };
        let mut pieces = network.snapshot(peer);
        while let Some(piece) = pieces.blocking_recv() {
            if rest(Duration::ZERO) {
                return Ok(false);
            }
            join = match join.take(&piece, clock.now(), &mut self.store)? {
                ControlFlow::Continue(join) => join,
                ControlFlow::Break(epoch) => {
                    tracing::info!(%peer, %epoch, "starting from a snapshot");
                    return Ok(true);
                }
            };
        }
        Err(JoinError::Invalid("did not arrive"))
    }
}
