//! `quoit credentials`: a cluster's authority, its certificates and its tokens.
//!
//! It makes what the folder lacks and keeps the rest, so it also renews and is safe to run again.

use std::fmt::Display;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use quoit::internal::{NODE_NAME, Right, Tokens};
use rcgen::ExtendedKeyUsagePurpose::{self, ClientAuth, ServerAuth};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};
use tokio_rustls::rustls::pki_types::ServerName;

use crate::exit::{Exit, Outcome};
use crate::{output, text};

const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

/// A node keeps a token's digest, from which a short token could be guessed.
const TOKEN_BYTES: std::ops::RangeInclusive<usize> = 20..=512;

#[derive(clap::Args)]
pub(crate) struct Credentials {
    /// The folder to keep them in
    folder: PathBuf,

    /// Every name or IP address by which HTTPS clients reach a node, beside localhost; *.example.com
    /// works too. Nodes and other clients need none
    #[arg(long, value_name = "HOST,..", value_delimiter = ',', value_parser = host)]
    host: Vec<String>,

    /// Also make tokens of these names, each ROLE.NAME, such as read-only.metrics
    #[arg(long, value_name = "ROLE.NAME,..", value_delimiter = ',', value_parser = token_name)]
    token: Vec<String>,
}

fn host(text: &str) -> Result<String, &'static str> {
    let name = text.trim().trim_matches(['[', ']']).trim_end_matches('.').to_lowercase();
    match ServerName::try_from(name.strip_prefix("*.").unwrap_or(&name)) {
        Err(_) => Err("it must be a host name or an IP address, with no port"),
        Ok(_) if name.ends_with(".invalid") => Err("names that end in .invalid are for nodes"),
        Ok(_) => Ok(name),
    }
}

fn right_of(name: &str) -> Result<Right, &'static str> {
    let right = Right::OF_TOKENS.into_iter().find(|it| name.split('.').next() == Some(it.role()));
    right.ok_or("a token's name must begin with admin, read-write or read-only, and then a dot")
}

fn token_name(name: &str) -> Result<String, &'static str> {
    if !name.chars().all(|it| it.is_ascii_alphanumeric() || "-_.".contains(it)) {
        return Err("a token's name may hold letters, digits, dots, - and _");
    }
    right_of(name).map(|_| name.to_owned())
}

impl Credentials {
    pub(crate) fn run(self) -> Outcome {
        let mut folders = fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut folders, 0o700);
        let node = self.folder.join("node");
        folders.recursive(true).create(&node).map_err(|cause| trouble(&node, cause))?;

        let authority = self.authority()?;
        write(&node.join("ca.pem"), &read(&self.folder.join("ca.pem"))?)?;
        let lacks =
            |name| ["pem", "key"].iter().any(|it| !node.join(name).with_extension(it).exists());
        if lacks("node") {
            certify(
                &node.join("node"),
                vec![NODE_NAME.into()],
                &[ServerAuth, ClientAuth],
                &authority,
            )?;
        }
        if lacks("https") || !self.host.is_empty() {
            let names = self.host.iter().cloned().chain(LOOPBACK.map(String::from)).collect();
            certify(&node.join("https"), names, &[ServerAuth], &authority)?;
        }
        self.make_tokens()?;
        write(&node.join("tokens"), &self.list_tokens()?)?;
        output::progress(format_args!(
            "Give each node a copy of {node:?} as --credentials, and each client ca.pem and a token.\n\
             Keep ca.key away from both."
        ));
        Ok(())
    }

    fn authority(&self) -> Outcome<Issuer<'static, KeyPair>> {
        let (certificate, key_file) = (self.folder.join("ca.pem"), self.folder.join("ca.key"));
        let in_use = certificate.exists() || self.folder.join("node/node.pem").exists();
        if !key_file.exists() && in_use {
            return Err(trouble(&key_file, "it is missing; for a new authority, use a new folder"));
        } else if !key_file.exists() {
            write(&key_file, &KeyPair::generate().map_err(Exit::failed)?.serialize_pem())?;
        }
        let key = KeyPair::from_pem(&read(&key_file)?);
        let key = key.map_err(|_| trouble(&key_file, "it holds no private key in PEM"))?;
        let mut params = CertificateParams::default();
        // The name follows from the key, so no two clusters share one.
        let id = BASE64_URL_SAFE_NO_PAD.encode(&params.key_identifier(&key)[..9]);
        params.distinguished_name.push(DnType::CommonName, format!("Quoit authority {id}"));
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        if !certificate.exists() {
            write(&certificate, &params.self_signed(&key).map_err(Exit::failed)?.pem())?;
        }
        Ok(Issuer::new(params, key))
    }

    fn make_tokens(&self) -> Outcome {
        let roles = Right::OF_TOKENS.map(Right::role);
        for name in roles.into_iter().chain(self.token.iter().map(String::as_str)) {
            let (path, mut secret) = (self.folder.join(format!("{name}.token")), [0; 32]);
            if !path.exists() {
                getrandom::fill(&mut secret).map_err(Exit::failed)?;
                write(&path, &format!("quoit_{}\n", BASE64_URL_SAFE_NO_PAD.encode(secret)))?;
            }
        }
        Ok(())
    }

    /// The nodes' list of every token in the folder.
    fn list_tokens(&self) -> Outcome<String> {
        let mut lines = Vec::<(String, String)>::new();
        for entry in fs::read_dir(&self.folder).map_err(|cause| trouble(&self.folder, cause))? {
            let (path, file) = entry.map(|it| (it.path(), it.file_name()))?;
            let file = file.to_string_lossy();
            let Some(name) = file.strip_suffix(".token") else { continue };
            let right = token_name(name).and(right_of(name)).map_err(|why| trouble(&path, why))?;
            let text = read(&path)?;
            let token = text.trim();
            if !TOKEN_BYTES.contains(&token.len()) || !token.bytes().all(|it| it.is_ascii_graphic())
            {
                return Err(trouble(&path, "a token is 20 to 512 ASCII characters, with no space"));
            }
            if let Some((other, _)) = lines.iter().find(|(_, it)| it == token) {
                return Err(trouble(&path, format!("its token is listed already, as {other}")));
            }
            lines.push((format!("{} # {file}", Tokens::line(right, token)), token.to_owned()));
        }
        lines.sort();
        Ok(lines.into_iter().map(|(line, _)| line + "\n").collect())
    }
}

/// Writes a new key and its certificate, to `path` with `.key` and `.pem`.
fn certify(
    path: &Path,
    names: Vec<String>,
    uses: &[ExtendedKeyUsagePurpose],
    authority: &Issuer<'_, KeyPair>,
) -> Outcome {
    let key = KeyPair::generate().map_err(Exit::failed)?;
    let mut params = CertificateParams::new(names).map_err(Exit::usage)?;
    params.distinguished_name.push(DnType::CommonName, "Quoit node");
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = uses.to_vec();
    params.use_authority_key_identifier_extension = true;
    let certificate = params.signed_by(&key, authority).map_err(Exit::failed)?;
    write(&path.with_extension("key"), &key.serialize_pem())?;
    write(&path.with_extension("pem"), &certificate.pem())
}

fn trouble(path: &Path, cause: impl Display) -> Exit {
    Exit::failed(format!("cannot use {path:?}: {cause}"))
}

fn read(path: &Path) -> Outcome<String> {
    text::read(path).map_err(|why| trouble(path, format!("it {why}")))
}

/// The file is never seen half written, and on Unix only its owner can read it.
fn write(path: &Path, text: &str) -> Outcome {
    if text::read(path).is_ok_and(|old| old == text) {
        return Ok(());
    }
    let folder = path.parent().unwrap_or(Path::new("."));
    let written = tempfile::NamedTempFile::new_in(folder).and_then(|mut file| {
        file.write_all(text.as_bytes())?;
        file.persist(path)?.sync_all()
    });
    written.map_err(|cause| trouble(path, cause))?;
    output::progress(format_args!("wrote {path:?}"));
    Ok(())
}
