//! Opens the validator for the driver. A new node may first have to fetch a snapshot from a peer.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use certify::ValidatorId;
use epoch_compiler::{Genesis, Join, JoinError, Options, Registry, StakeFunction, Validator};

use super::newcomer::{Newcomer, record::JoinRecord};
use super::{clock::Clock, options::read_options};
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

/// A validator that has been opened.
pub(super) struct Opened<S> {
    pub validator: Validator<S>,
    /// It is there if the validator's snapshot may yet turn out to be too old.
    pub newcomer: Option<Newcomer>,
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
    /// Returns `None` if the node was told to stop while it waited for a snapshot. It asks the
    /// bootstrap nodes for one, and also `other_senders`.
    pub(super) fn open(
        &mut self,
        other_senders: &[ValidatorId],
        network: &Network,
        inbox: &Inbox,
        clock: &mut Clock,
    ) -> Result<Option<Opened<S>>, Error> {
        let options = read_options(self.home, self.config, self.genesis)?;
        let bootstrap = options.bootstrap.clone();
        let joins = self.start_from()? == Start::Snapshot && !bootstrap.is_empty();
        if joins {
            let senders = self.senders_in_turn(&bootstrap, other_senders)?;
            if self.join(&senders, &options, network, inbox, clock)? == Joining::Stopped {
                return Ok(None);
            }
        }
        let validator =
            self.store.open_validator(self.genesis, self.registry, options, clock.now())?;
        let key_file = self.home.key_path(Role::Signing);
        if self.genesis.params.key_erasure && files::exists(&key_file) {
            files::wipe(&key_file).map_err(Error::Disk)?;
            tracing::info!(
                "signing.key has moved into the folder keys, to be erased once it is replaced"
            );
        }
        let is_new = joins && JoinRecord::read(self.home)?.is_some_and(|record| !record.caught_up);
        let newcomer =
            is_new.then(|| Newcomer::new(bootstrap, self.genesis.params.delta, clock.now()));
        Ok(Some(Opened { validator, newcomer }))
    }

    /// The first validators begin at the genesis by default, since no peer may have a snapshot yet.
    fn start_from(&self) -> Result<Start, Error> {
        let is_founder = self.genesis.first_epoch()?.committee().member(&self.id).is_some();
        let default = if is_founder { Start::Genesis } else { Start::Snapshot };
        Ok(self.config.start_from.unwrap_or(default))
    }

    /// Whom to ask for a snapshot, in order. Whoever sent the last one comes last.
    fn senders_in_turn(
        &self,
        bootstrap: &[ValidatorId],
        others: &[ValidatorId],
    ) -> Result<Vec<ValidatorId>, Error> {
        let others = others.iter().filter(|peer| !bootstrap.contains(peer));
        let mut senders: Vec<_> = bootstrap.iter().chain(others).copied().collect();
        let last = JoinRecord::read(self.home)?.map(|record| record.sender);
        let turn = senders.iter().position(|peer| Some(*peer) == last).map_or(0, |last| last + 1);
        senders.rotate_left(turn);
        Ok(senders)
    }

    /// Asks each of `senders` in turn until one gives a valid snapshot.
    fn join(
        &mut self,
        senders: &[ValidatorId],
        options: &Options,
        network: &Network,
        inbox: &Inbox,
        clock: &mut Clock,
    ) -> Result<Joining, Error> {
        for (tries, peer) in senders.iter().cycle().enumerate() {
            let Some(join) = Join::begin(self.genesis, self.store)? else { break };
            let join = join.across(&options.relaunches)?;
            (self.on_started)();
            match self.join_from(*peer, join, network, inbox, clock)? {
                Ok(joining) => return Ok(joining),
                Err(JoinError::Local(error)) => return Err(error.into()),
                Err(cause @ JoinError::Relaunched(_)) => tracing::warn!(
                    %peer,
                    "cannot start from this node: {cause}. Copy relaunches.json from an operator whom you trust into \
                     this node's folder, and start the node again"
                ),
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
        mut join: Join<S>,
        network: &Network,
        inbox: &Inbox,
        clock: &mut Clock,
    ) -> Result<Result<Joining, JoinError>, Error> {
        let mut pieces = network.fetch_snapshot(peer);
        let mut record = Some(JoinRecord::new(peer));
        while let Some(piece) = pieces.blocking_recv() {
            if is_stopped_within(Duration::ZERO, inbox) {
                return Ok(Ok(Joining::Stopped));
            }
            // The first piece may complete the snapshot, so the record must be durable before it.
            record.take().map_or(Ok(()), |record| record.write(self.home))?;
            join = match join.take(&piece, clock.now(), self.store) {
                Ok(ControlFlow::Continue(join)) => join,
                Ok(ControlFlow::Break(epoch)) => {
                    tracing::info!(%peer, %epoch, "starting from a snapshot");
                    return Ok(Ok(Joining::Done));
                }
                Err(cause) => return Ok(Err(cause)),
            };
        }
        Ok(Err(JoinError::Invalid("did not arrive")))
    }
}

/// Waits up to `time` for a request to stop. Other requests and packets are dropped, since there is no
/// validator to take them yet.
fn is_stopped_within(time: Duration, inbox: &Inbox) -> bool {
    drop(inbox.packets.take());
    inbox.submissions.try_iter().for_each(drop);
    let deadline = Instant::now() + time;
    std::iter::from_fn(|| inbox.requests.recv_deadline(deadline).ok())
        .any(|request| matches!(request, Request::Stop))
}
