//! Files that come with a request.

use anyhow::{Context, ensure};
use openssl::x509::X509;
use zeroize::Zeroizing;

use super::error::{AdminError, Result};
use crate::{pki, util::text};

/// The most certificates in a file that an operator gives. They are compared in pairs, so the time grows with the
/// square of their number.
const MAX_CERTIFICATES: usize = 100;

/// The bytes of a file, with the label by which messages name it.
pub struct Upload {
    label: String,
    /// The bytes are wiped on drop, since a certificate's file may hold its key too.
    content: anyhow::Result<Zeroizing<Vec<u8>>>,
}

impl Upload {
    /// `content` may be the error with which reading the file has failed. A use case reports that error only when it
    /// needs the bytes, so its checks come in the same order whatever is wrong with a file.
    pub fn new(label: String, content: anyhow::Result<Vec<u8>>) -> Self {
        Self { label, content: content.map(Zeroizing::new) }
    }

    pub(super) fn label(&self) -> String {
        self.label.clone()
    }

    /// Calls `parser` with the label and the bytes. A file of more than `limit` bytes is invalid.
    pub(super) fn parse<T>(
        self,
        limit: usize,
        parser: impl FnOnce(&str, &[u8]) -> anyhow::Result<T>,
    ) -> Result<T> {
        let bytes = self.content.map_err(AdminError::Invalid)?;
        if bytes.len() > limit {
            return Err(AdminError::invalid(format!(
                "{} is larger than the limit of {limit} bytes",
                self.label
            )));
        }
        parser(&self.label, &bytes).map_err(AdminError::Invalid)
    }

    /// Parses the file's certificates, and returns them in its order.
    pub(super) fn into_certificates(self) -> Result<Vec<X509>> {
        self.parse(pki::MAX_FILE_BYTES, |label, bytes| {
            let certificates = pki::parse_certificates(label, bytes)?;
            ensure!(
                certificates.len() <= MAX_CERTIFICATES,
                "{label} holds more than the limit of {MAX_CERTIFICATES} certificates"
            );
            Ok(certificates)
        })
    }

    /// Decodes the file as text, in any of the encodings that editors save.
    pub(super) fn into_text(self, limit: usize) -> Result<String> {
        self.parse(limit, |label, bytes| text::decode(bytes).with_context(|| format!("cannot read {label}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_is_too_large_or_unreadable_is_invalid_input() {
        let upload = |content| Upload::new("list.csv".into(), content);
        assert_eq!(upload(Ok(b"a\r\n".to_vec())).into_text(3).unwrap(), "a\n");
        for (content, message) in [
            (Ok(b"abcd".to_vec()), "list.csv is larger than the limit of 3 bytes"),
            (Ok(b"\xfc".to_vec()), "cannot read list.csv"),
            (Err(anyhow::anyhow!("no such file")), "no such file"),
        ] {
            let error = upload(content).into_text(3).unwrap_err();
            assert!(matches!(error, AdminError::Invalid(_)), "{error:?}");
            assert_eq!(error.to_string(), message);
        }
    }
}
