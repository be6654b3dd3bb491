//! Reads a fuzz input as a sequence of choices.

/// The unread rest of an input. A stateful target takes one byte with [`Self::next_step`] to choose what to do,
/// and then the step's arguments with the other methods. Those give zeros past the end, so every input is valid.
pub struct FuzzInput<'a> {
    rest: &'a [u8],
}

impl<'a> FuzzInput<'a> {
    pub fn new(input: &'a [u8]) -> Self {
        Self { rest: input }
    }

    /// Takes one byte, or returns `None` at the end of the input.
    pub fn next_step(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    pub fn byte(&mut self) -> u8 {
        self.next_step().unwrap_or(0)
    }

    /// Takes one byte, and uses it as an index into `choices`, modulo their number.
    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.byte()) % choices.len()]
    }

    /// Takes a 10-bit length in two little-endian bytes, and then that many bytes, or as many as are left.
    pub fn bytes(&mut self) -> &'a [u8] {
        let length = usize::from(u16::from_le_bytes([self.byte(), self.byte() & 3]));
        self.rest.split_off(..length.min(self.rest.len())).unwrap()
    }
}
