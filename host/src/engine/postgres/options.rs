//! Makes sqlx's options mean what the same URL and environment mean to libpq.

use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx::{ConnectOptions, Error};

use super::pgpass;
use crate::config::{Address, DriverOptions, Secret};
use crate::engine::driver::{Driver, parameters_url};

pub(super) fn from_address(address: &Address) -> Result<PgConnectOptions, Error> {
    if let Some(given) = address.options.as_ref().and_then(DriverOptions::get) {
        return Ok(complete(given, address));
    }
    // sqlx prefers the variable to any host, so all sources would reach one server.
    if variable("PGHOSTADDR").is_some() && address.host.is_some() && address.parameter("hostaddr").is_none() {
        return Err(Error::Configuration("PGHOSTADDR is set, and would replace its host: unset it".into()));
    }
    let mut url = parameters_url("postgres", address)?;
    let port = address.port.map(|port| port.to_string());
    let parts = [("host", &address.host), ("port", &port), ("dbname", &address.database), ("user", &address.username)];
    url.query_pairs_mut().extend_pairs(parts.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?))));
    // With no password sqlx would read `.pgpass` itself, and log any line that it cannot parse.
    url.query_pairs_mut().append_pair("password", "");
    if address.host.is_none() {
        url.set_host(None).map_err(|error| Error::Configuration(error.into()))?;
    }
    let options = PgConnectOptions::from_url(&url)?;
    let given = address.password.as_ref().map(|password| password.expose().to_owned());
    let password = given.or_else(|| variable("PGPASSWORD")).or_else(|| pgpass::password(&options));
    Ok(check_authority(options.password(&password.unwrap_or_default()), address))
}

/// Adds what a source says beside its options: a login, and the settings that a replica has inherited.
fn complete(options: PgConnectOptions, address: &Address) -> PgConnectOptions {
    let options = address.username.iter().fold(options, |options, name| options.username(name));
    let options = address.password.iter().fold(options, |options, password| options.password(password.expose()));
    address.named_settings().fold(options, |options, setting| options.options([setting]))
}

pub(super) fn address(options: &PgConnectOptions) -> Address {
    let socket = options.get_socket().map(|folder| folder.display().to_string());
    Address {
        host: socket.or_else(|| Some(options.get_host().to_owned())),
        port: Some(options.get_port()),
        database: options.get_database().map(str::to_owned),
        username: Some(options.get_username().to_owned()),
        parameters: options.get_options().map(|text| ("options".into(), Secret::new(text))).into_iter().collect(),
        ..Address::of(<sqlx::Postgres as Driver>::DIALECT)
    }
}

pub(super) fn session_setup(address: &Address) -> Vec<String> {
    // The zone has been checked to hold no quote and no backslash.
    let zone = address.time_zone.iter().filter(|zone| *zone != "UTC").map(|zone| format!("SET TimeZone = '{zone}'"));
    let is_public = address.asks_for_public && !address.settings().contains_key("search_path");
    zone.chain(is_public.then(|| "SET search_path = public".into())).collect()
}

/// sqlx ignores a root certificate under `require`, and takes `system` for the name of a file.
fn check_authority(options: PgConnectOptions, address: &Address) -> PgConnectOptions {
    let authority = address.parameter("ssl-ca").map(str::to_owned).or_else(|| variable("PGSSLROOTCERT"));
    match (authority.as_deref(), options.get_ssl_mode()) {
        (None, _) | (_, PgSslMode::Disable) => options,
        (Some("system"), _) => options.ssl_root_cert_from_pem(Vec::new()).ssl_mode(PgSslMode::VerifyFull),
        (Some(_), PgSslMode::Require) => options.ssl_mode(PgSslMode::VerifyCa),
        (Some(_), _) => options,
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}
