//! Ed25519 as a scheme for quorums. A certificate lists its signatures, and they are checked as one batch.

use alloc::{sync::Arc, vec::Vec};

use log_core::{Digest, Hasher};
use stake::Weight;

use super::key::{Key, Message, Sealed};
use crate::{PublicKey, Signature, SignatureCache, Signed, batch::KeyTable};

/// The voters' keys, and a simulator's cache of the signatures that are known to be valid.
#[derive(Clone)]
pub struct Keys {
    table: Arc<KeyTable>,
    pub(crate) cache: Option<Arc<dyn SignatureCache>>,
}

impl Keys {
    pub(crate) fn verify(&self, claims: &[Signed]) -> bool {
        match self.cache {
            None => self.table.verify(claims),
            Some(_) => self.false_claims(claims).is_empty(),
        }
    }

    pub(crate) fn false_claims(&self, claims: &[Signed]) -> Vec<usize> {
        let Some(cache) = &self.cache else { return self.table.false_claims(claims) };
        let (mut unknown, mut origins) = (Vec::new(), Vec::new());
        for (index, claim) in claims.iter().enumerate() {
            let fingerprint = self.fingerprint(claim);
            if !fingerprint.is_some_and(|fingerprint| cache.recall(&fingerprint)) {
                unknown.push(*claim);
                origins.push((index, fingerprint));
            }
        }
        let forged = self.table.false_claims(&unknown);
        for (place, (_, fingerprint)) in origins.iter().enumerate() {
            if let Some(fingerprint) = fingerprint.filter(|_| forged.binary_search(&place).is_err())
            {
                cache.remember(fingerprint);
            }
        }
        forged.into_iter().map(|place| origins[place].0).collect()
    }

    fn fingerprint(&self, claim: &Signed) -> Option<Digest> {
        let parts = [self.table.key(claim.signer)?, &claim.signature.0[..], claim.message];
        Some(parts.into_iter().fold(&mut Hasher::new(""), Hasher::bytes).finish())
    }
}

fn claims<'a>(messages: &[Message<'a>], signatures: &'a [Signature]) -> Vec<Signed<'a>> {
    let pairs = messages.iter().zip(signatures);
    pairs.map(|(&(signer, message), signature)| Signed { signer, message, signature }).collect()
}

impl Sealed for PublicKey {}

impl Key for PublicKey {
    type Signature = Signature;
    type Combined = Vec<Signature>;
    type Table = Keys;

    const AGGREGATES: bool = false;

    fn encoding(&self) -> &[u8] {
        self.as_bytes()
    }

    fn table(members: Vec<(Self, Weight)>) -> Keys {
        Keys { table: Arc::new(KeyTable::of_members(&members)), cache: None }
    }

    fn forged(table: &Keys, messages: &[Message], signatures: &[Signature]) -> Vec<usize> {
        table.false_claims(&claims(messages, signatures))
    }

    fn combine(signatures: &[Signature]) -> Option<Vec<Signature>> {
        Some(signatures.to_vec())
    }

    fn verify_combined(table: &Keys, messages: &[Message], combined: &Vec<Signature>) -> bool {
        messages.len() == combined.len() && table.verify(&claims(messages, combined))
    }
}
