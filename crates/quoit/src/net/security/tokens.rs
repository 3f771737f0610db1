//! Clients' tokens. A node keeps only their SHA-256 digests.

use std::fmt;
use std::path::Path;

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use super::Right;

/// It must fit in a handshake.
const TOKEN_BYTES: usize = 512;

/// A client's secret. It is empty if the client has none.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Token(String);

impl Token {
    /// Space around it, as a file's last line end, is no part of it.
    pub(super) fn new(text: &str) -> Result<Self, String> {
        match text.trim_start_matches('\u{feff}').trim() {
            token if token.len() <= TOKEN_BYTES => Ok(Self(token.to_owned())),
            token => Err(format!("the token is {} bytes; the limit is {TOKEN_BYTES}", token.len())),
        }
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

/// Why a client has no right at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unknown {
    /// It gave no token.
    #[error("the node needs a token, and none was given")]
    NoToken,
    /// Its token is not listed.
    #[error("the token is not one of this cluster's")]
    WrongToken,
}

/// The tokens that a node accepts, by their digests in hex.
#[derive(Clone)]
pub struct Tokens(Vec<(Right, String)>);

fn hex_digest(token: &[u8]) -> String {
    let digits = |byte: &u8| [byte >> 4, byte & 15];
    let digest = digest(&SHA256, token);
    digest
        .as_ref()
        .iter()
        .flat_map(digits)
        .filter_map(|it| char::from_digit(it.into(), 16))
        .collect()
}

impl Tokens {
    /// The line of the file `tokens` that gives `right` to `token`.
    pub fn line(right: Right, token: &str) -> String {
        format!("{} {}", right.role(), hex_digest(token.as_bytes()))
    }

    pub(super) fn load(folder: &Path) -> crate::Result<Self> {
        super::read(&folder.join("tokens"), Self::parse)
    }

    fn parse(text: &str) -> Result<Self, String> {
        let mut tokens = Vec::new();
        for (number, line) in (1..).zip(text.replace("\r\n", "\n").split(['\n', '\r'])) {
            let bad = |what| format!("has a bad line {number}: {what}");
            let line = line.split('#').next().unwrap_or_default();
            let (role, digest) = match line.split_whitespace().collect::<Vec<_>>()[..] {
                [] => continue,
                [role, digest] => (role, digest.to_ascii_lowercase()),
                _ => return Err(bad("write a role, a space and the token's SHA-256")),
            };
            let right = Right::OF_TOKENS.into_iter().find(|right| right.role() == role);
            let right = right.ok_or_else(|| bad("a role is admin, read-write or read-only"))?;
            if digest.len() != 64 || !digest.bytes().all(|digit| digit.is_ascii_hexdigit()) {
                return Err(bad("a SHA-256 is 64 hex digits"));
            }
            if tokens.iter().any(|(_, known)| *known == digest) {
                return Err(bad("the token is listed twice"));
            }
            tokens.push((right, digest));
        }
        Ok(Self(tokens))
    }

    /// The right of `token`. Every entry is compared, each in constant time.
    pub fn right_of(&self, token: &[u8]) -> Result<Right, Unknown> {
        if token.is_empty() {
            return Err(Unknown::NoToken);
        }
        let given = hex_digest(token);
        let matches = self.0.iter().filter(|(_, it)| it.as_bytes().ct_eq(given.as_bytes()).into());
        matches.map(|(right, _)| *right).max().ok_or(Unknown::WrongToken)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first example of FIPS 180.
    const OF_ABC: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";

    #[test]
    fn a_listed_token_has_its_right_and_its_digest_has_none() {
        for end in ["\n", "\r\n", "\r"] {
            let admin = Tokens::line(Right::Admin, "xyz");
            let file = ["# ours", "", &format!("read-only {OF_ABC} # web"), &admin].join(end);
            let tokens = Tokens::parse(&file).unwrap();
            assert_eq!(tokens.right_of(b"abc"), Ok(Right::Read));
            assert_eq!(tokens.right_of(b"xyz"), Ok(Right::Admin));
            assert_eq!(tokens.right_of(OF_ABC.as_bytes()), Err(Unknown::WrongToken));
            assert_eq!(tokens.right_of(b""), Err(Unknown::NoToken));
        }
    }

    #[test]
    fn a_bad_line_is_named_and_no_token_is_shown() {
        let twice = format!("admin {OF_ABC}\nread-only {OF_ABC}");
        for file in ["\nsecret", "\nadmin secret", "\r\nsecret admin", &twice] {
            let message = Tokens::parse(file).err().unwrap();
            assert!(message.contains("line 2") && !message.contains("secret"), "{message}");
        }
        assert_eq!(format!("{:?}", Token::new("secret").unwrap()), "Token(..)");
    }
}
