//! The hashes that a D record may give. The format requires CRC32, and suggests the others.

use sha2::Digest as _;

pub(super) enum Digest {
    Crc32(flate2::Crc),
    Md5(md5::Md5),
    Sha1(sha1::Sha1),
    Sha256(sha2::Sha256),
}

impl Digest {
    pub(super) fn named(algorithm: &str) -> Option<Self> {
        Some(match algorithm.to_ascii_uppercase().replace('-', "").as_str() {
            "CRC32" => Self::Crc32(flate2::Crc::new()),
            "MD5" => Self::Md5(md5::Md5::new()),
            "SHA1" => Self::Sha1(sha1::Sha1::new()),
            "SHA256" => Self::Sha256(sha2::Sha256::new()),
            _ => return None,
        })
    }

    pub(super) fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc32(state) => state.update(bytes),
            Self::Md5(state) => state.update(bytes),
            Self::Sha1(state) => state.update(bytes),
            Self::Sha256(state) => state.update(bytes),
        }
    }

    /// lvdiff leaves out leading zeros.
    pub(super) fn is(self, expected: &str) -> bool {
        let actual = match self {
            Self::Crc32(state) => hex::encode(state.sum().to_be_bytes()),
            Self::Md5(state) => hex::encode(state.finalize()),
            Self::Sha1(state) => hex::encode(state.finalize()),
            Self::Sha256(state) => hex::encode(state.finalize()),
        };
        actual.trim_start_matches('0').eq_ignore_ascii_case(expected.trim_start_matches('0'))
    }
}
