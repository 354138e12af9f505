use std::{collections::BTreeMap, net::Ipv4Addr};

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{Bounds, DecodeError, take};

/// It can contain itself in each way that serde has.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Tree {
    Leaf,
    Newtype(Box<Tree>),
    TupleVariant(u8, Box<Tree>),
    StructVariant { child: Box<Tree> },
    Option(Option<Box<Tree>>),
    Tuple((u8, Box<Tree>)),
    Sequence(Vec<Tree>),
    Key(BTreeMap<Tree, ()>),
    Value(BTreeMap<u8, Tree>),
    NewtypeStruct(NewtypeStruct),
    TupleStruct(TupleStruct),
    Struct(Struct),
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct NewtypeStruct(Box<Tree>);

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct TupleStruct(u8, Box<Tree>);

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Struct {
    child: Box<Tree>,
}

/// For each variant but the leaf: the bytes before the child, and how many levels the child lies below its parent.
const BRANCHES: [(&[u8], usize); 11] = [
    (&[1], 1),
    (&[2, 0], 1),
    (&[3], 1),
    (&[4, 1], 2),
    (&[5, 0], 2),
    (&[6, 1], 2),
    (&[7, 1], 2),
    (&[8, 1, 0], 2),
    (&[9], 2),
    (&[10, 0], 2),
    (&[11], 2),
];

fn error_of<T: DeserializeOwned>(bytes: &[u8], bounds: Bounds) -> Option<DecodeError> {
    take::<T>(bytes, bounds).err()
}

/// A sequence that claims this length, and then has these bytes.
fn sequence(claimed: usize, rest: &[u8]) -> Vec<u8> {
    [&postcard::to_stdvec(&claimed).unwrap(), rest].concat()
}

#[test]
fn every_way_of_nesting_stops_exactly_at_the_limit() {
    for (bounds, limit) in [(Bounds::PROTOCOL, 128), (Bounds::STATE, 512)] {
        for (branch, levels) in BRANCHES {
            let nested = |times| [branch.repeat(times), vec![0]].concat();
            assert_eq!(error_of::<Tree>(&nested(limit / levels), bounds), None, "{branch:?}");
            for times in [limit / levels + 1, 1 << 20] {
                let error = error_of::<Tree>(&nested(times), bounds);
                assert_eq!(error, Some(DecodeError::TooDeep), "{branch:?}");
            }
        }
    }
}

#[test]
fn elements_that_take_no_bytes_cannot_be_claimed_without_end() {
    let endless = sequence(usize::MAX, &[]);
    let too_large = Some(DecodeError::TooLarge);
    assert_eq!(error_of::<Vec<()>>(&endless, Bounds::PROTOCOL), too_large);
    assert_eq!(error_of::<Vec<Box<[u8; 0]>>>(&endless, Bounds::PROTOCOL), too_large);
    assert_eq!(error_of::<BTreeMap<(), ()>>(&endless, Bounds::PROTOCOL), too_large);
    // All the sequences of one value share the limit.
    let modest = sequence(100_000, &[]);
    assert_eq!(error_of::<Vec<()>>(&modest, Bounds::PROTOCOL), None);
    assert_eq!(error_of::<(Vec<()>, Vec<()>)>(&modest.repeat(2), Bounds::PROTOCOL), too_large);
}

#[test]
fn a_byte_cannot_stand_for_a_large_element_without_end() {
    type Large = Option<[[u8; 32]; 32]>;
    for (len, error) in [(1000, None), (1 << 20, Some(DecodeError::TooLarge))] {
        let nones = sequence(len, &vec![0; len]);
        assert_eq!(error_of::<Vec<Large>>(&nones, Bounds::PROTOCOL), error);
        assert_eq!(error_of::<Vec<Box<Large>>>(&nones, Bounds::PROTOCOL), error);
    }
}

#[test]
fn ordinary_values_decode_as_postcard_decodes_them() {
    let value = (
        (true, 'é', -5i128, u128::MAX, 1.5f64, "text".to_owned()),
        // An address is encoded as text in a format that people read.
        Ipv4Addr::LOCALHOST,
        vec![7u8; 2 << 20],
        vec![Vec::<u8>::new(); 2 << 20],
        BTreeMap::from([(1u64, Some(Tree::Sequence(vec![Tree::Leaf]))), (2, None)]),
    );
    let bytes = [postcard::to_stdvec(&value).unwrap(), vec![9]].concat();
    assert!(take(&bytes, Bounds::PROTOCOL) == Ok((value, &[9][..])));
    let cut_short = Some(postcard::Error::DeserializeUnexpectedEnd.into());
    assert_eq!(error_of::<Vec<u8>>(&sequence(usize::MAX, &[1]), Bounds::PROTOCOL), cut_short);
}
