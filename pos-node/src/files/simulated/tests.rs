//! The simulated file system must lose whatever a real one may, or the tests on it would prove nothing.

use std::{collections::BTreeSet, path::Path};

use super::{Cut, Disk, Mount};
use crate::files::{self, Access, PUBLIC, system};

/// Everything that power cuts can leave under `path`.
fn outcomes(mount: &Mount, path: &str) -> BTreeSet<Option<Vec<u8>>> {
    let read = |seed| {
        let _mount = Mount::new(mount.disk().after(Cut::Random(seed)));
        files::read_if_present(Path::new(path), u64::MAX).unwrap()
    };
    (0..200).map(read).collect()
}

#[test]
fn a_name_lasts_only_once_its_folder_and_every_folder_above_are_synced() {
    let mount = Mount::new(Disk::default());
    system().create_folder(Path::new("/a")).unwrap();
    files::replace(Path::new("/a/file"), b"new", PUBLIC).unwrap();
    assert_eq!(outcomes(&mount, "/a/file"), [None, Some(b"new".into())].into());
    system().fsync_folder(Path::new("/")).unwrap();
    assert_eq!(outcomes(&mount, "/a/file"), [Some(b"new".into())].into());
    system().remove(Path::new("/a/file")).unwrap();
    assert_eq!(outcomes(&mount, "/a/file"), [None, Some(b"new".into())].into());
}

#[test]
fn until_a_file_is_synced_its_length_and_each_sector_are_kept_or_lost_alone() {
    let mount = Mount::new(Disk::default());
    let file = system().open(Path::new("/file"), Access::UpdateOrCreate).unwrap();
    file.write_all_at(&[1; 1024], 0).unwrap();
    system().fsync_folder(Path::new("/")).unwrap();
    let torn = [[0, 0], [0, 1], [1, 0], [1, 1]].map(|bytes| bytes.map(|it| [it; 512]).concat());
    assert_eq!(outcomes(&mount, "/file"), torn.into_iter().chain([vec![]]).map(Some).collect());
    file.fsync().unwrap();
    assert_eq!(outcomes(&mount, "/file"), [Some(vec![1; 1024])].into());
}

#[test]
fn bytes_stay_on_the_medium_unless_they_are_overwritten() {
    let mount = Mount::new(Disk::default());
    for name in ["/removed", "/emptied", "/wiped"] {
        files::replace(Path::new(name), name.as_bytes(), PUBLIC).unwrap();
    }
    system().remove(Path::new("/removed")).unwrap();
    system().open(Path::new("/emptied"), Access::Overwrite { mode: PUBLIC }).unwrap();
    files::wipe(Path::new("/wiped")).unwrap();
    let disk = mount.disk().after(Cut::KeepAll);
    assert!(disk.holds(b"/removed") && disk.holds(b"/emptied") && !disk.holds(b"/wiped"));
}
