//! Keeps other web pages, which a user's browser runs on the same machine, away from the node.
//!
//! A page of another origin gives itself away by `Origin` or `Sec-Fetch-Site`. A page whose host
//! name was rebound to loopback is of the same origin to the browser, and gives itself away by
//! `Host`. Programs other than browsers send neither of the first two.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{Method, Request};

use crate::error::{Code, Result};

/// `names` are the host names allowed beside the built-in ones, or `None` to allow any.
pub(super) fn check<B>(request: &Request<B>, names: Option<&[String]>) -> Result<()> {
    let header = |name| request.headers().get(name).map(|it| it.to_str().unwrap_or("?"));
    let host = header("host");
    if let Some((host, _)) = host.zip(names).filter(|(host, names)| !is_ours(host, names)) {
        return Err(Code::Forbidden.because(format!(
            "a node on loopback does not answer to the host name {host:?}; \
             use localhost or an IP address, or allow the name with --http-host"
        )));
    }
    let is_own = |origin: &str| {
        let authority = origin.strip_prefix("http://").or(origin.strip_prefix("https://"));
        authority.zip(host).is_some_and(|(theirs, ours)| theirs.eq_ignore_ascii_case(ours))
    };
    let is_link_to_dashboard = request.method() == Method::GET
        && request.uri().path() == "/"
        && header("sec-fetch-dest") == Some("document");
    let is_foreign = header("origin").is_some_and(|origin| !is_own(origin))
        || header("sec-fetch-site").is_some_and(|site| !matches!(site, "same-origin" | "none"));
    if is_foreign && !is_link_to_dashboard {
        return Err(Code::Forbidden.because("a web page of another origin may not use this node"));
    }
    Ok(())
}

/// Whether no stranger's DNS server can have pointed `host` here.
fn is_ours(host: &str, names: &[String]) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host();
    let name = name.strip_suffix('.').unwrap_or(name);
    let mut known = names.iter().map(String::as_str).chain(["localhost"]);
    !host.contains('@')
        && (name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || known.any(|known| known.eq_ignore_ascii_case(name)))
}
