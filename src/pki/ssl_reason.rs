//! The `SSL_R_` reason codes of OpenSSL's `sslerr.h` by which failed handshakes are told apart. The `openssl` crate
//! does not export them.

use std::ffi::c_int;

pub const EXCESSIVE_MESSAGE_SIZE: c_int = 152;
pub const NO_SHARED_CIPHER: c_int = 193;
pub const PACKET_LENGTH_TOO_LONG: c_int = 198;
pub const PEER_DID_NOT_RETURN_A_CERTIFICATE: c_int = 199;
pub const INVALID_ALERT: c_int = 205;
pub const UNKNOWN_ALERT_TYPE: c_int = 246;
pub const UNSUPPORTED_PROTOCOL: c_int = 258;
pub const WRONG_SSL_VERSION: c_int = 266;
pub const WRONG_VERSION_NUMBER: c_int = 267;
pub const VERSION_TOO_LOW: c_int = 396;
pub const TOO_MANY_WARN_ALERTS: c_int = 409;
