//! Builds the [`Setup`] with which each of this process's permissioned ids starts the inner protocol.
//!
//! The protocol signs with the member's signing key, but every signature also covers the epoch's id, so it is valid in
//! no other instance.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use certify::{EpochCommittee, Purpose, SecretKey};
use log_core::{Digest, Hasher};
use quit_enhance::{Authenticator, Keys, Setup, Signature, Signed};
use stake::{MemberIndex, PermissionedId, Roster};

use crate::{Identity, StakeFunction, chain::Chain, timing};

/// At least this many of the latest valid signatures are remembered for each id on the roster.
const REMEMBERED_PER_ID: usize = 16;

/// One setup for each permissioned id that the members in `seats` own, and the record of the checks that they make.
pub(super) fn setups<S: StakeFunction>(
    chain: &Chain<S>,
    roster: &Arc<Roster>,
    seats: &[(MemberIndex, Identity)],
) -> (Vec<Setup>, Checks) {
    let limit = roster.size() * REMEMBERED_PER_ID;
    let cache = VerifiedCache { limit, generations: Default::default(), failed: Vec::new() };
    let checks = Checks(Arc::new(Mutex::new(cache)));
    let setup = |id: PermissionedId, key: &SecretKey| {
        let (epoch, checks) = (chain.epoch.clone(), checks.clone());
        let keys = Keys::new(InstanceKeys { epoch, id, key: key.clone(), checks });
        let (delta, seed) = (timing::inner_delta(chain.params.delta), chain.epoch.id().0);
        let context = Hasher::new("secret seed").digest(&seed).number(id.0.into()).finish();
        let mut setup = Setup::new(id, roster.clone(), delta, keys, seed, key.derive(&context));
        setup.genesis = chain.opened.head;
        setup
    };
    let ids = seats.iter().flat_map(|(member, identity)| {
        chain.epoch.committee().ids_of(*member).map(move |id| (id, &identity.signing_key))
    });
    (ids.map(|(id, key)| setup(id, key)).collect(), checks)
}

/// What has come of the local ids' checks of signatures.
#[derive(Clone)]
pub(super) struct Checks(Arc<Mutex<VerifiedCache>>);

impl Checks {
    /// How many signatures that are in this encoded message have been in a failed check since the last
    /// [`forget_failures`](Self::forget_failures), and are not known to be valid.
    ///
    /// A protocol may check other members' votes when this message completes a quorum, so a failure alone does not show
    /// who is to blame.
    pub fn failures_in(&self, body: &[u8]) -> usize {
        let cache = self.lock();
        let (valid, suspects): (Vec<_>, Vec<_>) =
            cache.failed.iter().partition(|(_, fingerprint)| cache.contains(fingerprint));
        let mut suspects: BTreeSet<&[u8]> = suspects.iter().map(|(it, _)| &it.0[..]).collect();
        // A forger may claim another member's signature as its own.
        valid.iter().for_each(|(signature, _)| _ = suspects.remove(&signature.0[..]));
        if suspects.is_empty() {
            return 0;
        }
        body.windows(size_of::<Signature>()).filter(|bytes| suspects.contains(bytes)).count()
    }

    pub fn forget_failures(&self) {
        self.lock().failed = Vec::new();
    }

    fn lock(&self) -> MutexGuard<'_, VerifiedCache> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Fingerprints of the signatures that a local id has made or verified lately. All local ids share it, so a process
/// verifies each signature once, however many ids it runs and however many certificates contain the signature.
struct VerifiedCache {
    limit: usize,
    /// The current set, then the previous one. When the current set is full it replaces the previous one.
    generations: [BTreeSet<Digest>; 2],
    /// The signatures in the checks that have failed during the current input, with their fingerprints.
    failed: Vec<(certify::Signature, Digest)>,
}

impl VerifiedCache {
    fn contains(&self, fingerprint: &Digest) -> bool {
        self.generations.iter().any(|generation| generation.contains(fingerprint))
    }

    fn insert(&mut self, fingerprint: Digest) {
        if self.generations[0].len() >= self.limit {
            self.generations[1] = std::mem::take(&mut self.generations[0]);
        }
        self.generations[0].insert(fingerprint);
    }
}

fn fingerprint(Signed { signer, message, signature }: &Signed<'_>) -> Digest {
    Hasher::new("").number(signer.0.into()).bytes(&signature.0).bytes(message).finish()
}

struct InstanceKeys {
    epoch: EpochCommittee,
    id: PermissionedId,
    key: SecretKey,
    checks: Checks,
}

impl InstanceKeys {
    /// The bytes that are really signed for `message`. They include the signer's id, because all of a validator's ids
    /// share one key.
    fn signed_bytes(&self, signer: PermissionedId, message: &[u8]) -> Vec<u8> {
        self.epoch.signed_bytes(Purpose::Inner, &[&signer.0.to_be_bytes(), message])
    }
}

impl Authenticator for InstanceKeys {
    fn sign(&self, message: &[u8]) -> Signature {
        let signature = Signature(self.key.sign(&self.signed_bytes(self.id, message)).0);
        self.checks.lock().insert(fingerprint(&Signed {
            signer: self.id,
            message,
            signature: &signature,
        }));
        signature
    }

    fn verify_all(&self, claims: &[Signed<'_>]) -> bool {
        let (mut valid, mut unknown) = (self.checks.lock(), Vec::new());
        for claim in claims {
            let Some(owner) = self.epoch.committee().owner(claim.signer) else { return false };
            let fingerprint = fingerprint(claim);
            if !valid.contains(&fingerprint) {
                let message = self.signed_bytes(claim.signer, claim.message);
                unknown.push((owner, message, certify::Signature(claim.signature.0), fingerprint));
            }
        }
        let claims = unknown.iter().map(|(signer, message, signature, _)| certify::Signed {
            signer: *signer,
            message,
            signature,
        });
        let holds = self.epoch.verify(&claims.collect::<Vec<_>>());
        if holds {
            unknown.iter().for_each(|(.., fingerprint)| valid.insert(*fingerprint));
        } else {
            valid
                .failed
                .extend(unknown.iter().map(|(_, _, signature, print)| (*signature, *print)));
        }
        holds
    }

    fn protocol_key(&self, id: PermissionedId) -> &[u8] {
        let keys =
            self.epoch.committee().owner(id).and_then(|owner| self.epoch.members().keys(owner));
        keys.map_or(&[], |keys| &keys.protocol)
    }
}
