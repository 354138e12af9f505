//! The setup of each local id, with keys that are valid for its instance alone.

use std::sync::Arc;

use certify::{Claim, EpochCommittee, Purpose, SecretKey};
use log_core::Hasher;
use quit_enhance::{Authenticator, Keys, Setup, Signature, Signed};
use stake::{PermissionedId, Roster};

use crate::{StakeFunction, chain::Chain, timing};

pub(super) fn setup<S: StakeFunction>(
    chain: &Chain<S>,
    roster: &Arc<Roster>,
    id: PermissionedId,
    key: &SecretKey,
) -> Setup {
    let keys = Keys::new(InstanceKeys { epoch: chain.epoch.clone(), id, key: key.clone() });
    let mut setup = Setup::new(id, roster.clone(), timing::inner_delta(chain.params.delta), keys);
    setup.genesis = chain.opened.1;
    setup.public_seed = chain.epoch.id().0;
    let context =
        Hasher::new("secret seed").digest(&setup.public_seed).number(id.0.into()).finish();
    *setup.secret_seed = key.derive(&context);
    setup
}

struct InstanceKeys {
    epoch: EpochCommittee,
    id: PermissionedId,
    key: SecretKey,
}

impl InstanceKeys {
    /// One validator's ids share a key, so the signature covers which of them speaks.
    fn signed_bytes(&self, signer: PermissionedId, message: &[u8]) -> Vec<u8> {
        self.epoch.signed_bytes(Purpose::Inner, &[&signer.0.to_be_bytes(), message])
    }
}

impl Authenticator for InstanceKeys {
    fn sign(&self, message: &[u8]) -> Signature {
        Signature(self.key.sign(&self.signed_bytes(self.id, message)).0)
    }

    fn verify_all(&self, claims: &[Signed<'_>]) -> bool {
        let parts = claims.iter().map(|claim| {
            let owner = self.epoch.committee().owner(claim.signer)?;
            Some((
                owner,
                self.signed_bytes(claim.signer, claim.message),
                certify::Signature(claim.signature.0),
            ))
        });
        parts.collect::<Option<Vec<_>>>().is_some_and(|parts| {
            let claims = parts.iter().map(|(signer, message, signature)| Claim {
                signer: *signer,
                message,
                signature,
            });
            self.epoch.verify(&claims.collect::<Vec<_>>())
        })
    }

    fn protocol_key(&self, id: PermissionedId) -> &[u8] {
        let keys =
            self.epoch.committee().owner(id).and_then(|owner| self.epoch.members().keys(owner));
        keys.map_or(&[], |keys| &keys.protocol)
    }
}
