//! Random bytes from the operating system.

use ring::rand::{SecureRandom, SystemRandom};

/// Returns `N` random bytes that are fit for keys.
#[expect(clippy::expect_used, reason = "no input causes this, and no key may be made without randomness")]
pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the operating system gives no random numbers");
    bytes
}
