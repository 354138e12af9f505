//! A node's folder: where its config, genesis and keys are, and how they are read and made.
//!
//! The rest of the folder belongs to [`store`](crate::store).

use std::path::{Path, PathBuf};

use certify::{PublicKey, SecretKey, ValidatorId};
use epoch_compiler::{Genesis, StakeFunction};

use crate::keys::{Card, Role};
use crate::{config::Config, error::Error, files, relaunches, store::DiskStore};

#[derive(Clone)]
pub(crate) struct Home(pub PathBuf);

impl Home {
    pub fn config_path(&self) -> PathBuf {
        self.0.join("config.toml")
    }

    pub fn genesis_path(&self) -> PathBuf {
        self.0.join("genesis.json")
    }

    pub fn relaunches_path(&self) -> PathBuf {
        relaunches::path_beside(&self.genesis_path())
    }

    pub fn key_path(&self, role: Role) -> PathBuf {
        self.0.join(format!("{}.key", role.name()))
    }

    pub fn key(&self, role: Role) -> Result<SecretKey, Error> {
        role.read(&self.key_path(role))
    }

    pub fn id(&self) -> Result<ValidatorId, Error> {
        Ok(self.key(Role::Identity)?.public().into())
    }

    pub fn peers_path(&self) -> PathBuf {
        self.0.join("peers.json")
    }

    /// Makes the folder, both keys, the first signer's record and the card. It overwrites nothing.
    pub fn create_keys(&self) -> Result<Card, Error> {
        let paths =
            [self.key_path(Role::Identity), self.key_path(Role::Signing), self.config_path()];
        if let Some(taken) = paths.iter().find(|path| files::exists(path)) {
            return Err(Error::file(taken, "exists already, and is not overwritten"));
        }
        files::create_folder(&self.0).map_err(|cause| Error::file(&self.0, cause))?;
        let create = |role: Role| role.create(&self.key_path(role));
        let card = Card { id: create(Role::Identity)?.into(), signing: create(Role::Signing)? };
        DiskStore::init(&self.0, card.id)?;
        files::create(&self.card_path(), format!("{card}\n").as_bytes(), files::PUBLIC)
            .map(|()| card)
    }

    fn card_path(&self) -> PathBuf {
        self.0.join("card.txt")
    }

    /// The public key that this node first signs with. Under key erasure `signing.key` is gone after the
    /// first run, so the key is then read from the card.
    pub fn first_signing_key(&self) -> Result<PublicKey, Error> {
        if files::exists(&self.key_path(Role::Signing)) {
            return self.key(Role::Signing).map(|key| key.public());
        }
        let card: Result<Card, _> = files::read_text(&self.card_path())?.trim().parse();
        card.map(|card| card.signing).map_err(|cause| Error::file(self.card_path(), cause))
    }

    pub fn config(&self) -> Result<Config, Error> {
        if !files::exists(&self.config_path()) {
            return Err(Error::file(
                self.config_path(),
                "not found; `init` or `keygen` makes a node's folder",
            ));
        }
        Config::read(&self.config_path())
    }
}

/// Reads a genesis, and checks that it gives a first committee.
pub(crate) fn read_genesis<S: StakeFunction>(path: &Path) -> Result<Genesis<S>, Error> {
    let text = files::read_text(path)?;
    let genesis: Genesis<S> =
        serde_json::from_str(&text).map_err(|cause| match files::version_of_json(&text) {
            Some(version @ 3..) => {
                Error::file(path, epoch_compiler::GenesisError::Version(version))
            }
            _ => Error::file(path, format!("is no genesis of this binary: {cause}")),
        })?;
    genesis.first_epoch().map_err(|cause| Error::file(path, cause))?;
    Ok(genesis)
}
