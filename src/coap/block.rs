//! The value of a Block1 or Block2 option (RFC 7959 2.2).

use serde::{Deserialize, Serialize};

/// The most bytes that a response needs besides its block, for the header, the token and the options.
const RESPONSE_OVERHEAD: usize = 48;

/// Identifies one block of a body, by the option's fields NUM, M and SZX.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Block {
    pub number: u32,
    /// Whether further blocks follow.
    pub more: bool,
    /// The block's size is `16 << exponent` bytes. The exponent 7 is reserved.
    pub exponent: u8,
}

impl Block {
    pub fn from_value(value: u32) -> Self {
        Self { number: value >> 4, more: value & 8 != 0, exponent: (value & 7) as u8 }
    }

    pub fn value(self) -> u32 {
        self.number << 4 | u32::from(self.more) << 3 | u32::from(self.exponent)
    }

    /// The first block, of the largest size that fits a message of `max_message` bytes.
    pub fn first(max_message: usize) -> Self {
        let exponent =
            (0..=6).rfind(|exponent| (16 << exponent) + RESPONSE_OVERHEAD <= max_message).unwrap_or(0);
        Self { number: 0, more: false, exponent }
    }

    pub fn is_valid(self) -> bool {
        self.exponent < 7
    }

    pub fn size(self) -> usize {
        16 << self.exponent
    }

    pub fn offset(self) -> usize {
        self.number as usize * self.size()
    }

    /// The block at the same offset that is no larger than `limit`.
    pub fn at_most(self, limit: Self) -> Self {
        let exponent = self.exponent.min(limit.exponent);
        Self { number: self.number << (self.exponent - exponent), exponent, ..self }
    }
}
