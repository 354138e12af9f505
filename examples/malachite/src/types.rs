//! The types that Malachite requires an application to define. They hold data only, and make no consensus decisions.

use std::{array::TryFromSliceError, fmt, sync::Arc};

use malachite_types::{self as mal, NilOrVal, Round, SignedExtension, VoteType, VotingPower};
use quit_enhance::{Digest, PermissionedId, Roster};

/// Malachite's `Context`, and its validator set, which is the same at every height.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct App {
    roster: Arc<Roster>,
    validators: Arc<[Validator]>,
    total: VotingPower,
}

impl App {
    pub fn new(roster: Arc<Roster>) -> Self {
        let power = |id| roster.weight(id).0.try_into().expect("the host keeps to max_weight");
        let validators: Arc<[_]> =
            roster.ids().map(|id| Validator { address: Address(id), power: power(id) }).collect();
        let total = validators.iter().map(|validator| validator.power).sum();
        Self { roster, validators, total }
    }

    pub fn leader(&self, height: Number, round: Round) -> Address {
        let round = round.as_u32().unwrap_or_default();
        Address(self.roster.leader((height.0 - 1).wrapping_add(round.into())))
    }
}

impl mal::Context for App {
    type Address = Address;
    type Height = Number;
    type ProposalPart = NoPart;
    type Proposal = Proposal;
    type Validator = Validator;
    type ValidatorSet = Self;
    type Timeouts = mal::LinearTimeouts;
    type Value = Value;
    type Vote = Vote;
    type Extension = ();
    type SigningScheme = HostKeys;

    fn select_proposer<'a>(&self, set: &'a Self, height: Number, round: Round) -> &'a Validator {
        &set.validators[set.leader(height, round).0.index()]
    }

    fn new_proposal(
        &self,
        height: Number,
        round: Round,
        value: Value,
        pol_round: Round,
        leader: Address,
    ) -> Proposal {
        Proposal { height, round, value, pol_round, leader }
    }

    fn new_prevote(&self, height: Number, round: Round, value: Choice, voter: Address) -> Vote {
        Vote { kind: VoteType::Prevote, height, round, value, voter }
    }

    fn new_precommit(&self, height: Number, round: Round, value: Choice, voter: Address) -> Vote {
        Vote { kind: VoteType::Precommit, height, round, value, voter }
    }
}

impl mal::ValidatorSet<App> for App {
    fn count(&self) -> usize {
        self.validators.len()
    }
    fn total_voting_power(&self) -> VotingPower {
        self.total
    }
    fn get_by_address(&self, address: &Address) -> Option<&Validator> {
        self.validators.get(address.0.index())
    }
    fn get_by_index(&self, index: usize) -> Option<&Validator> {
        self.validators.get(index)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Validator {
    address: Address,
    power: VotingPower,
}

impl mal::Validator<App> for Validator {
    fn address(&self) -> &Address {
        &self.address
    }
    fn public_key(&self) -> &PermissionedId {
        &self.address.0
    }
    fn voting_power(&self) -> VotingPower {
        self.power
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Address(pub PermissionedId);

impl mal::Address for Address {}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The number of a height.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Number(pub u64);

impl mal::Height for Number {
    const ZERO: Self = Self(0);
    const INITIAL: Self = Self(1);

    fn increment_by(&self, n: u64) -> Self {
        Self(self.0 + n)
    }
    fn decrement_by(&self, n: u64) -> Option<Self> {
        self.0.checked_sub(n).map(Self)
    }
    fn as_u64(&self) -> u64 {
        self.0
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The value that Malachite orders, which is only the digest of a block. Malachite keeps every proposal until the
/// height ends, so giving it whole blocks would take too much memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Value(pub Digest);

impl mal::Value for Value {
    type Id = Digest;

    fn id(&self) -> Digest {
        self.0
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Proposal {
    pub height: Number,
    pub round: Round,
    pub value: Value,
    pub pol_round: Round,
    pub leader: Address,
}

impl mal::Proposal<App> for Proposal {
    fn height(&self) -> Number {
        self.height
    }
    fn round(&self) -> Round {
        self.round
    }
    fn value(&self) -> &Value {
        &self.value
    }
    fn take_value(self) -> Value {
        self.value
    }
    fn pol_round(&self) -> Round {
        self.pol_round
    }
    fn validator_address(&self) -> &Address {
        &self.leader
    }
}

/// The type of a proposal's parts, which Malachite requires. It has no values, because proposals travel whole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum NoPart {}

impl mal::ProposalPart<App> for NoPart {
    fn is_first(&self) -> bool {
        match *self {}
    }
    fn is_last(&self) -> bool {
        match *self {}
    }
}

type Choice = NilOrVal<Digest>;

/// A prevote or precommit, as Malachite handles it. It carries none of Malachite's optional vote extensions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Vote {
    pub kind: VoteType,
    pub height: Number,
    pub round: Round,
    pub value: Choice,
    pub voter: Address,
}

impl mal::Vote<App> for Vote {
    fn height(&self) -> Number {
        self.height
    }
    fn round(&self) -> Round {
        self.round
    }
    fn value(&self) -> &Choice {
        &self.value
    }
    fn take_value(self) -> Choice {
        self.value
    }
    fn vote_type(&self) -> VoteType {
        self.kind
    }
    fn validator_address(&self) -> &Address {
        &self.voter
    }
    fn extension(&self) -> Option<&SignedExtension<App>> {
        None
    }
    fn take_extension(&mut self) -> Option<SignedExtension<App>> {
        None
    }
    fn extend(self, _: SignedExtension<App>) -> Self {
        self
    }
}

/// The signing scheme. The host holds the real keys, so a public key here is just a permissioned id.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct HostKeys;

impl mal::SigningScheme for HostKeys {
    type DecodingError = TryFromSliceError;
    type Signature = [u8; 64];
    type PublicKey = PermissionedId;
    type PrivateKey = ();

    fn decode_signature(bytes: &[u8]) -> Result<[u8; 64], TryFromSliceError> {
        bytes.try_into()
    }
    fn encode_signature(signature: &[u8; 64]) -> Vec<u8> {
        signature.to_vec()
    }
    fn decode_public_key(bytes: &[u8]) -> Result<PermissionedId, TryFromSliceError> {
        bytes.try_into().map(u32::from_be_bytes).map(PermissionedId)
    }
    fn encode_public_key(id: &PermissionedId) -> Vec<u8> {
        id.0.to_be_bytes().to_vec()
    }
}
