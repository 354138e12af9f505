//! The text formats of keys: secret keys in their files, and public keys as ids and cards.
//!
//! A node has two keys, so that the one that signs votes can be replaced while its id stays the same.

use std::{fmt, path::Path, str::FromStr};

use certify::{PublicKey, SecretKey, ValidatorId};
use zeroize::Zeroizing;

use crate::{error::Error, files};

const VERSION: &str = "1";
const CARD_PREFIX: &str = "pos-card-";

/// What a secret key is for. Its file is `pos-ROLE-key-1`, a space, the RFC 8032 secret in hex, and a newline.
#[derive(Clone, Copy)]
pub(crate) enum Role {
    /// Authenticates the node's links, and signs for its account. Its public key is the node's id.
    Identity,
    /// Signs votes.
    Signing,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Identity => "identity",
            Self::Signing => "signing",
        }
    }

    fn prefix(self) -> String {
        format!("pos-{}-key-", self.name())
    }

    /// Makes a key, in a file that must not exist yet.
    pub fn create(self, path: &Path) -> Result<PublicKey, Error> {
        let key = SecretKey::from_seed(files::random().map_err(Error::System)?);
        let hex = Zeroizing::new(hex::encode(key.seed()));
        let text = Zeroizing::new(format!("{}{VERSION} {}\n", self.prefix(), *hex));
        files::create(path, text.as_bytes(), files::SECRET).map(|()| key.public())
    }

    pub fn read(self, path: &Path) -> Result<SecretKey, Error> {
        let metadata = files::system().metadata(path).map_err(|cause| Error::file(path, cause))?;
        if metadata.mode & 0o077 != 0 {
            return Err(Error::file(path, "can be read by other users; `chmod 600` it"));
        }
        let text = Zeroizing::new(files::read_text(path)?);
        let mut seed = Zeroizing::new([0; 32]);
        let parts = text.trim().strip_prefix(&self.prefix()).and_then(|rest| rest.split_once(' '));
        match parts {
            Some((VERSION, hex)) if hex::decode_to_slice(hex, &mut *seed).is_ok() => {
                Ok(SecretKey::from_seed(*seed))
            }
            Some((version, _)) if version != VERSION && version.parse::<u32>().is_ok() => {
                Err(Error::file(path, files::unknown_version(version)))
            }
            _ => Err(Error::file(path, format!("holds no {} key", self.name()))),
        }
    }
}

pub(crate) fn parse_id(text: &str) -> Result<ValidatorId, String> {
    let mut id = ValidatorId([0; 32]);
    hex::decode_to_slice(text, &mut id.0)
        .map_err(|_| format!("{text:?} is no id, which has 64 hex digits"))?;
    id.key().map(|_| id).map_err(|cause| format!("{text} is no id: {cause}"))
}

/// What a validator tells those who make a genesis: its id, and the key that it first signs with.
///
/// As text it is `pos-card-1:ID:KEY:CRC`, in hex, with the CRC-32 of the two keys' bytes. The checksum
/// is needed because about half of all mistyped keys are still valid keys.
#[derive(Clone, Copy)]
pub(crate) struct Card {
    pub id: ValidatorId,
    pub signing: PublicKey,
}

impl Card {
    fn checksum(&self) -> String {
        format!("{:08x}", crc32fast::hash([self.id.0, *self.signing.as_bytes()].as_flattened()))
    }
}

impl fmt::Display for Card {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let signing = ValidatorId::of(&self.signing);
        write!(f, "{CARD_PREFIX}{VERSION}:{}:{signing}:{}", self.id, self.checksum())
    }
}

impl FromStr for Card {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts: Vec<_> = text.strip_prefix(CARD_PREFIX).unwrap_or_default().split(':').collect();
        match parts[..] {
            [VERSION, id, signing, checksum] => {
                let signing = parse_id(signing)?.key().map_err(|cause| cause.to_string())?;
                let card = Self { id: parse_id(id)?, signing };
                let intact = card.checksum().eq_ignore_ascii_case(checksum);
                intact.then_some(card).ok_or("the card was altered: its checksum is wrong".into())
            }
            [version, _, ..] if version != VERSION => Err(files::unknown_version(version)),
            _ => Err(format!("expected {CARD_PREFIX}{VERSION}:ID:KEY:CRC, as `keygen` prints it")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_card_with_one_wrong_character_is_read() {
        let [id, signing] = [1, 2].map(|seed| SecretKey::from_seed([seed; 32]).public());
        let text = Card { id: id.into(), signing }.to_string();
        assert_eq!(text.parse::<Card>().unwrap().to_string(), text);
        for place in 0..text.len() {
            let mut typo = text.clone();
            typo.replace_range(place..=place, if &text[place..=place] == "7" { "8" } else { "7" });
            assert!(typo.parse::<Card>().is_err(), "{typo}");
        }
    }
}
