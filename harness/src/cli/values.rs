//! The library's types as flags. They are repeated here so that no public type implements a trait of clap.

use clap::{Args, ValueEnum};

use crate::{Churn, DecimalMark, StakeHints};

#[derive(Args, Clone, Default)]
pub(super) struct HintFlags {
    /// The column (a name, or a number from 1) or the field that holds the stake
    #[arg(long, value_name = "NAME|N", requires = "stake")]
    stake_column: Option<String>,
    /// The decimal mark of a table, where its numbers leave that open, as 1,500 does
    #[arg(long, value_name = "MARK", requires = "stake")]
    decimal_mark: Option<MarkFlag>,
}

#[derive(Clone, Copy, ValueEnum)]
enum MarkFlag {
    /// As in 1,234.5
    Point,
    /// As in 1.234,5
    Comma,
}

impl HintFlags {
    pub fn hints(&self) -> StakeHints {
        let decimal_mark = self.decimal_mark.map(|mark| match mark {
            MarkFlag::Point => DecimalMark::Point,
            MarkFlag::Comma => DecimalMark::Comma,
        });
        let mut hints = StakeHints::default();
        hints.stake_column = self.stake_column.clone();
        hints.decimal_mark = decimal_mark;
        hints
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum ChurnFlag {
    /// It stays where it is
    None,
    /// Some moves between validators, and the smallest makes way for a newcomer
    Drift,
    /// Each committee is disjoint from the last
    Replace,
}

impl ChurnFlag {
    pub fn churn(self) -> Churn {
        match self {
            Self::None => Churn::None,
            Self::Drift => Churn::Drift,
            Self::Replace => Churn::Replace,
        }
    }
}
