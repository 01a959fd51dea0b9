//! Each TLS mode, with a right and a wrong authority and host name, beside the engine's own client.

use std::process::Command;
use std::sync::LazyLock;

use pointsman_tests::servers::{Yard, program};

use crate::support::*;

on_both_servers!(
    each_mode_does_what_the_engine_s_own_client_does,
    tls_is_used_and_verified_when_asked_for,
    a_url_that_names_an_authority_never_connects_in_plain_text,
);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Outcome {
    Refused,
    Plain,
    Encrypted,
}

impl Outcome {
    /// From what a client printed for [`cipher`].
    fn of(client: &mut Command, input: &str) -> Self {
        let ran = Finished::of(client, input);
        match ran.status {
            0 if ran.out.contains("AES") => Self::Encrypted,
            0 => Self::Plain,
            _ => {
                assert!(["certificate", "TLS", "SSL"].iter().any(|word| ran.err.contains(word)), "{ran:?}");
                assert!(!ran.err.contains("panicked"), "{ran:?}");
                Self::Refused
            }
        }
    }
}

fn cipher(engine: Engine) -> &'static str {
    match engine {
        Engine::Postgres => "select cipher from pg_stat_ssl where pid = pg_backend_pid()",
        Engine::MariaDb => {
            "select variable_value from /*M! information_schema.session_status */ \
             /*!80000 performance_schema.session_status */ where variable_name = 'ssl_cipher'"
        }
    }
}

/// A server whose certificate is for 127.0.0.1, from `authority.crt`. `stranger.crt` is another authority.
fn secured(engine: Engine) -> &'static Cluster {
    static CLUSTERS: LazyLock<[Cluster; 2]> =
        LazyLock::new(|| [Engine::Postgres, Engine::MariaDb].map(|engine| start(engine, Yard::new(), "")));
    &CLUSTERS[engine as usize]
}

fn start(engine: Engine, yard: Yard, more_settings: &str) -> Cluster {
    let certificate = |name: &str, rest: &str| {
        let words = format!(
            "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN={name} -keyout {name}.key -out {name}.crt {rest}"
        );
        yard.run(&words.split_whitespace().collect::<Vec<_>>());
    };
    certificate("authority", "");
    certificate("stranger", "");
    // MySQL's and MariaDB's clients look for an address among the names.
    certificate(
        "server",
        "-CA authority.crt -CAkey authority.key -addext subjectAltName=IP:127.0.0.1,DNS:127.0.0.1 -addext basicConstraints=CA:FALSE",
    );
    let settings = match engine {
        Engine::Postgres => "--ssl=on --ssl_cert_file=@/server.crt --ssl_key_file=@/server.key",
        Engine::MariaDb => "--ssl-cert=@/server.crt --ssl-key=@/server.key",
    };
    let settings = format!("{settings} {more_settings}").replace('@', &yard.path.display().to_string());
    Cluster::start_in(yard, engine, 0, &settings.split_whitespace().map(str::to_owned).collect::<Vec<_>>())
}

/// The command line, so that each attempt is a process with no TLS provider installed yet.
fn ours(folder: &TempDir, url: &str) -> Command {
    save(&folder.path().join("pointsman.toml"), format!("sources.main.url = '{url}'"));
    pointsman(folder.path(), "sql")
}

/// The engine's own client, asked for the same. Nothing if it has no such mode.
fn theirs(engine: Engine, url: &str, host: &str, mode: &str, authority: Option<&str>) -> Option<Command> {
    if engine == Engine::Postgres {
        let mut psql = Command::new(program("psql"));
        psql.args(["-XAt", url]).env("HOME", &secured(engine).yard.path);
        return Some(psql);
    }
    let mut client = match std::env::var("POINTSMAN_TEST_MYSQL") {
        Ok(folder) => Command::new(format!("{folder}/mysql")),
        Err(_) => Command::new(program("mariadb")),
    };
    let port = secured(engine).primary.port;
    client.args(["--no-defaults", "--comments", "--protocol=tcp", "-uapp"]);
    client.args([format!("-p{PASSWORD}"), format!("-h{host}"), format!("-P{port}")]);
    client.args(authority.map(|file| format!("--ssl-ca={file}")));
    match (mode, authority) {
        ("", _) => &mut client,
        // MySQL's client only warns that it will not check. MariaDB's checks, and so do we.
        ("required", Some(_)) if is_mysql() => return None,
        _ if is_mysql() => client.arg(format!("--ssl-mode={mode}")),
        ("disabled", _) => client.arg("--skip-ssl"),
        ("preferred", None) | ("required", _) | ("verify_ca", Some(_)) => client.arg("--ssl"),
        ("verify_identity", _) => client.arg("--ssl-verify-server-cert"),
        _ => return None,
    };
    Some(client)
}

async fn each_mode_does_what_the_engine_s_own_client_does(engine: Engine) {
    use Outcome::{Encrypted, Plain, Refused};
    let (cluster, folder) = (secured(engine), TempDir::new().unwrap());
    // With no authority, the right one and a wrong one; and with the right one and a wrong host name.
    let (parameter, modes): (_, &[_]) = match engine {
        Engine::Postgres => (
            "sslrootcert",
            &[
                ("disable", [Plain; 4]),
                ("allow", [Plain; 4]),
                ("", [Encrypted; 4]),
                ("prefer", [Encrypted; 4]),
                ("require", [Encrypted, Encrypted, Refused, Encrypted]),
                ("verify-ca", [Refused, Encrypted, Refused, Encrypted]),
                ("verify-full", [Refused, Encrypted, Refused, Refused]),
            ],
        ),
        Engine::MariaDb => (
            "ssl-ca",
            &[
                ("disabled", [Plain; 4]),
                ("preferred", [Encrypted; 4]),
                ("", [Encrypted, Encrypted, Refused, Encrypted]),
                ("required", [Encrypted, Encrypted, Refused, Encrypted]),
                ("verify_ca", [Refused, Encrypted, Refused, Encrypted]),
                ("verify_identity", [Refused, Encrypted, Refused, Refused]),
            ],
        ),
    };
    let database = cluster.database("");
    let tries = [
        (None, "127.0.0.1"),
        (Some("authority"), "127.0.0.1"),
        (Some("stranger"), "127.0.0.1"),
        (Some("authority"), "localhost"),
    ];
    for &(mode, outcomes) in modes {
        for ((authority, host), wanted) in tries.into_iter().zip(outcomes) {
            let file = authority.map(|name| format!("{}/{name}.crt", cluster.yard.path.display()));
            let parameters = [
                (!mode.is_empty()).then(|| format!("sslmode={mode}")),
                file.as_ref().map(|file| format!("{parameter}={file}")),
            ];
            let parameters = parameters.into_iter().flatten().collect::<Vec<_>>().join("&");
            let url = format!("{}?{parameters}", cluster.primary.url(&database).replace("127.0.0.1", host));
            assert_eq!(Outcome::of(&mut ours(&folder, &url), cipher(engine)), wanted, "{url}");

            // When it only prefers TLS and the authority is wrong, psql tries again without.
            let wanted = if engine == Engine::Postgres && wanted == Encrypted && authority == Some("stranger") {
                Plain
            } else {
                wanted
            };
            if let Some(mut client) = theirs(engine, &url, host, mode, file.as_deref()) {
                assert_eq!(Outcome::of(&mut client, cipher(engine)), wanted, "{client:?}");
            }
        }
    }
}

async fn tls_is_used_and_verified_when_asked_for(engine: Engine) {
    let cluster = secured(engine);
    let (url, folder) = (cluster.primary.url(&cluster.database("")), cluster.yard.path.display());
    let spellings = match engine {
        Engine::Postgres => [
            "ssl=true&sslrootcert",
            "sslmode=verify-ca&sslrootcert",
            "sslmode=verify-full&channel_binding=prefer&sslrootcert",
        ],
        Engine::MariaDb => {
            ["sslMode=VERIFY_IDENTITY&serverSslCert", "useSSL=true&serverSslCert", "sslaccept=strict&sslcert"]
        }
    };
    std::fs::create_dir_all(format!("{folder}/folder.crt")).unwrap();
    for asks in spellings {
        let connect = |authority: &str| {
            Router::builder().source("main", format!("{url}?{asks}={folder}/{authority}.crt")).build()
        };
        let (router, query) = (connect("authority").await.unwrap(), cipher(engine));
        let used: String = match engine {
            Engine::Postgres => sqlx::query_scalar(query).fetch_one(&router.postgres()).await.unwrap(),
            Engine::MariaDb => sqlx::query_scalar(query).fetch_one(&router.mysql()).await.unwrap(),
        };
        assert_has(used, "AES");
        assert_has(connect("stranger").await.unwrap_err(), "certificate");
        assert_has(connect("missing").await.unwrap_err(), "missing.crt cannot be read");
        assert_has(connect("folder").await.unwrap_err(), "folder.crt cannot be read");
    }
}

async fn a_url_that_names_an_authority_never_connects_in_plain_text(engine: Engine) {
    let (plain, authority) = (Cluster::shared(engine), secured(engine).yard.path.join("authority.crt"));
    let spellings = match engine {
        Engine::Postgres => ["ssl=true&sslrootcert", "sslmode=require&sslrootcert"],
        Engine::MariaDb => ["sslMode=VERIFY_IDENTITY&serverSslCert", "ssl-ca"],
    };
    // MySQL makes itself a certificate when it is given none.
    let cause = if engine == Engine::MariaDb && is_mysql() { "certificate" } else { "TLS" };
    for asks in spellings {
        let url = format!("{}?{asks}={}", plain.primary.url(&plain.database("")), authority.display());
        assert_has(Router::builder().source("main", url).build().await.unwrap_err(), cause);
    }
}

#[test]
fn postgres_s_variables_and_the_system_s_roots_count_too() {
    use Outcome::{Encrypted, Refused};
    let (cluster, folder) = (secured(Engine::Postgres), TempDir::new().unwrap());
    let (url, at) = (cluster.primary.url(&cluster.database("")), format!("{}/", cluster.yard.path.display()));
    for (parameters, (variable, value), wanted) in [
        ("sslmode=require", ("PGSSLROOTCERT", "@stranger.crt"), Refused),
        ("sslmode=require", ("PGSSLROOTCERT", "@authority.crt"), Encrypted),
        ("sslrootcert=@stranger.crt", ("PGSSLMODE", "require"), Refused),
        ("sslrootcert=system", ("SSL_CERT_FILE", "@stranger.crt"), Refused),
        ("sslrootcert=system", ("SSL_CERT_FILE", "@authority.crt"), Encrypted),
        // The manual's warning: an authority is added to the system's, and does not replace them.
        ("sslmode=verify-ca&sslrootcert=@stranger.crt", ("SSL_CERT_FILE", "@authority.crt"), Encrypted),
    ] {
        let mut command = ours(&folder, &format!("{url}?{}", parameters.replace('@', &at)));
        let found = Outcome::of(command.env(variable, value.replace('@', &at)), cipher(Engine::Postgres));
        assert_eq!(found, wanted, "{parameters} with {variable}={value}");
    }
}

/// As a cloud's tokens do, PAM needs the password itself. pam_wrapper gives the server a configuration of its own.
#[test]
fn the_cleartext_plugin_can_be_turned_on_over_tls_only() {
    let (mut yard, folder) = (Yard::new(), TempDir::new().unwrap());
    let mut libraries = std::fs::read_dir("/usr/lib").unwrap().map(|entry| entry.unwrap().path());
    let libraries = libraries.find(|of| of.join("libpam_wrapper.so").exists()).expect("libpam-wrapper is installed");
    let (services, libraries) = (yard.path.join("pam"), libraries.display());
    std::fs::create_dir(&services).unwrap();
    let module = format!("required {libraries}/pam_wrapper/pam_matrix.so passdb={}/tokens", yard.path.display());
    save(&services.join("mariadb"), format!("auth {module}\naccount {module}\n"));
    save(&yard.path.join("tokens"), "cloud:a-token:mariadb\n");
    yard.variables = vec![
        ("LD_PRELOAD", format!("{libraries}/libpam_wrapper.so")),
        ("PAM_WRAPPER", "1".into()),
        ("PAM_WRAPPER_SERVICE_DIR", services.display().to_string()),
    ];
    let cluster = start(Engine::MariaDb, yard, "--plugin-load-add=auth_pam_v1 --pam-use-cleartext-plugin");
    cluster.primary.admin("mysql", "create user cloud identified via pam using 'mariadb'");
    let attempt = |token: &str, parameters: &str| {
        let url = format!("{}?{parameters}", cluster.primary.url_for("cloud", token, ""));
        Finished::of(&mut ours(&folder, &url), cipher(Engine::MariaDb))
    };
    let authority = format!("ssl-ca={}/authority.crt", cluster.yard.path.display());
    for tls in ["ssl-mode=REQUIRED", &authority] {
        assert_has(attempt("a-token", &format!("{tls}&enable-cleartext-plugin=true")).ok(), "AES");
    }
    assert_has(attempt("another", "ssl-mode=REQUIRED&enable-cleartext-plugin=true").err, "Access denied");
    assert_has(attempt("a-token", "ssl-mode=REQUIRED").err, "add `enable-cleartext-plugin=true`");
    for plain in ["", "ssl-mode=PREFERRED&", "useSSL=false&", &format!("ssl-mode=DISABLED&{authority}&")] {
        let refused = attempt("a-token", &format!("{plain}enable_cleartext_plugin=true"));
        assert!(refused.status == 2 && refused.err.contains("it needs TLS"), "{refused:?}");
    }
    cluster.primary.shut_down();
}
