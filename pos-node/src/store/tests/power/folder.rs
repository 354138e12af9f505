//! Workloads on the small files of a node's folder, as the commands and the address book write them.

use std::path::{Path, PathBuf};
use std::{collections::BTreeMap, rc::Rc};

use super::super::small::HOME;
use super::sweep::{Outcome, Promise, Run, ensure};
use crate::files::{self, simulated::Mount};
use crate::{home::Home, keys::Role, store::SIGNER};

/// Each of these files must have one of these contents. `None` stands for no file.
#[derive(Clone, Default)]
struct Files(BTreeMap<PathBuf, Vec<Option<Vec<u8>>>>);

impl Files {
    fn of(path: &Path, contents: &[Option<&[u8]>]) -> Rc<Self> {
        let contents = contents.iter().map(|bytes| bytes.map(Vec::from)).collect();
        Rc::new(Self([(path.into(), contents)].into()))
    }
}

impl Promise for Files {
    fn recover(&self, _: &Mount) -> Outcome<Rc<dyn Promise>> {
        for (path, allowed) in &self.0 {
            let found = files::read_if_present(path, u64::MAX)?;
            ensure(allowed.contains(&found), || format!("{} holds {found:?}", path.display()))?;
        }
        Ok(Rc::new(self.clone()))
    }
}

/// The command `keygen` has not finished, so any file may be missing, but none may be half there.
struct WholeKeys;

impl Promise for WholeKeys {
    fn recover(&self, _: &Mount) -> Outcome<Rc<dyn Promise>> {
        let home = Home(HOME.into());
        for role in [Role::Identity, Role::Signing] {
            if files::exists(&home.key_path(role)) {
                home.key(role)?;
            }
        }
        Ok(Rc::new(Self))
    }
}

/// Once `keygen` has printed a card, the keys behind it must last.
pub fn making_keys(run: &mut Run) {
    let home = Home(HOME.into());
    run.during(Rc::new(WholeKeys), || {
        home.create_keys().unwrap();
        files::create(&home.config_path(), &[b'#'; 2000], files::PUBLIC).unwrap();
    });
    let names = ["identity.key", "signing.key", SIGNER, "card.txt", "config.toml"];
    let made = names.map(|name| home.0.join(name)).map(|path| {
        let bytes = files::system().read(&path, u64::MAX).unwrap();
        (path, vec![Some(bytes)])
    });
    run.now(Rc::new(Files(made.into())));
}

/// A file of several sectors, such as `peers.json`, is either all old or all new.
pub fn replacing_a_file(run: &mut Run) {
    let path = Path::new("/peers.json");
    let [old, new] = [&[1; 3000][..], &[2; 2000]];
    files::replace(path, old, files::PUBLIC).unwrap();
    let either = Files::of(path, &[Some(old), Some(new)]);
    run.during(either, || files::replace(path, new, files::PUBLIC)).unwrap();
    run.now(Files::of(path, &[Some(new)]));
}

/// A key file is whole, or the next start leaves nothing of it.
struct WholeOrWiped;

const KEY_FILE: &str = "/signing.key";
const KEY: &[u8] = b"a key that has moved into the store";

impl Promise for WholeOrWiped {
    fn recover(&self, mount: &Mount) -> Outcome<Rc<dyn Promise>> {
        files::finish_wiping(Path::new(KEY_FILE))?;
        let sound = match files::read_if_present(Path::new(KEY_FILE), u64::MAX)? {
            Some(found) => found == KEY,
            None => !mount.disk().holds(KEY),
        };
        ensure(sound, || "the key is neither whole nor wiped".into())?;
        Ok(Rc::new(Self))
    }
}

pub fn wiping_a_key_file(run: &mut Run) {
    let path = Path::new(KEY_FILE);
    files::replace(path, KEY, files::SECRET).unwrap();
    run.during(Rc::new(WholeOrWiped), || files::wipe(path)).unwrap();
    run.now(Rc::new(WholeOrWiped));
    run.now(Files::of(path, &[None]));
}
