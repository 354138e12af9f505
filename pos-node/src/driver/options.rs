//! Turns a node's folder into the validator's [`Options`], for a start and for a relaunch alike.

use epoch_compiler::{Genesis, Identity, Options, StakeFunction};

use crate::{config::Config, error::Error, files, home::Home, keys::Role, relaunches};

/// The options of the node in `home`, which must be locked. The first epoch that it may sign in is left to the store.
pub(crate) fn read_options<S: StakeFunction>(
    home: &Home,
    config: &Config,
    genesis: &Genesis<S>,
) -> Result<Options, Error> {
    let (id, key_file) = (home.id()?, home.key_path(Role::Signing));
    let mut options = Options::new([]).with_entropy(files::random().map_err(Error::System)?);
    if genesis.params.key_erasure {
        files::finish_wiping(&key_file).map_err(Error::Disk)?;
    }
    if genesis.params.key_erasure && !files::exists(&key_file) {
        options.stored.push(id);
    } else {
        options.identities.push(Identity::new(id, home.key(Role::Signing)?));
    }
    let bootstrap = config.bootstrap.iter().map(|contact| contact.id);
    options.bootstrap = bootstrap.filter(|peer| *peer != id).collect();
    options.retention = config.retain_epochs.map(u64::from);
    options.limits.pool = config.pool_bytes();
    options.relaunches = relaunches::read(&home.relaunches_path(), genesis.id()?)?;
    Ok(options)
}
