//! The definition of one source.

use std::any::Any;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;

use super::credentials::Provider;
use super::key::PLACEHOLDER;
use super::{Address, Credentials, Notes, Secret, Tenancy};
use crate::error::BoxError;

/// A database that queries can be routed to: its address, its place in the table, and its pool.
///
/// Each method matches the configuration key of the same name.
///
/// ```
/// # use pointsman::Source;
/// let replica = Source::new("postgres://app@db2/shop")
///     .password_file("/run/secrets/db")
///     .replica_of("main")
///     .max_connections(20);
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Source {
    /// Empty with `within`, `address` or an adopted pool.
    pub(crate) url: Secret,
    /// From sqlx's connect options.
    pub(crate) address: Option<Box<Address>>,
    pub(crate) within: Option<String>,
    pub(crate) tenancy: Tenancy,
    pub(crate) username: Option<String>,
    pub(crate) password: Option<Password>,
    /// Secret, since a statement can hold a key. A replica with `None` takes its primary's.
    pub(crate) on_connect: Option<Vec<Secret>>,
    pub(crate) pool: PoolSettings,
    /// Zero for none. A replica with `None` takes its primary's.
    pub(crate) timeout: Option<Duration>,
    pub(crate) replica_of: Option<String>,
    pub(crate) weight: u32,
    pub(crate) max_lag: Duration,
    pub(crate) assume_lag: Option<Duration>,
    pub(crate) follow_primary: bool,
    pub(crate) pooler: Option<Pooler>,
    pub(crate) labels: BTreeMap<String, String>,
    pub(crate) tenant: Option<String>,
    pub(crate) lazy: bool,
    pub(crate) driver_log: bool,
    pub(crate) adopted: Option<Adopted>,
}

/// How a pooler in front of a server, such as PgBouncer, shares that server's sessions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pooler {
    /// Each client keeps one session for as long as it is connected.
    Session,
    /// Clients take turns on a session, so nothing may be set on it.
    Transaction,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Password {
    Text(Secret),
    File(PathBuf),
    Variable(String),
    Provider(Arc<Provider>),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PoolSettings {
    pub(crate) max: u32,
    pub(crate) min: u32,
    pub(crate) acquire_timeout: Duration,
    /// Zero for none, here and in `max_lifetime`.
    pub(crate) idle_timeout: Duration,
    pub(crate) max_lifetime: Duration,
    pub(crate) always_ping: bool,
    pub(crate) reset: bool,
}

/// The defaults of a sqlx pool, so that a ported service keeps its limits.
impl Default for PoolSettings {
    fn default() -> Self {
        Self {
            max: 10,
            min: 0,
            acquire_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(10 * 60),
            max_lifetime: Duration::from_secs(30 * 60),
            always_ping: false,
            reset: true,
        }
    }
}

/// A `sqlx::Pool` that the service opened.
#[derive(Clone, Debug)]
pub(crate) struct Adopted {
    pub(crate) pool: Arc<dyn Any + Send + Sync>,
    pub(crate) address: Address,
    /// Gives the `size` and the `num_idle` of `pool`.
    pub(crate) count: fn(&dyn Any) -> (usize, usize),
}

impl Adopted {
    pub(crate) fn size_and_idle(&self) -> (usize, usize) {
        (self.count)(&*self.pool)
    }
}

impl PartialEq for Adopted {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.pool, &other.pool)
    }
}

impl Source {
    /// A source at this URL: `postgres`, `mysql`, `mariadb`, `sqlite`, `sqlserver`, or another driver's form.
    /// It can also be a connection string of libpq's or ADO.NET's.
    pub fn new(url: impl Into<String>) -> Self {
        let (url, pool) = (url.into(), PoolSettings::default());
        Self {
            pool: PoolSettings { max: pool_size_in(&url).unwrap_or(pool.max), ..pool },
            url: Secret::new(url),
            address: None,
            within: None,
            tenancy: Tenancy::default(),
            username: None,
            password: None,
            on_connect: None,
            timeout: None,
            replica_of: None,
            weight: 1,
            // With the time that a probe takes, a lagging replica leaves within two seconds.
            max_lag: Duration::from_secs(1),
            assume_lag: None,
            follow_primary: false,
            pooler: None,
            labels: BTreeMap::new(),
            tenant: None,
            lazy: false,
            driver_log: false,
            adopted: None,
        }
    }

    /// A source that borrows the connections of the source with this key, and of its replicas.
    ///
    /// Its [`schema`](Self::schema), [`role`](Self::role) and [settings](Self::set) are put on each before use.
    /// [`max_connections`](Self::max_connections) is the most that it may borrow at a time.
    ///
    /// ```
    /// # use pointsman::Source;
    /// let acme = Source::within("main").tenant("acme").schema("acme").schema("public");
    /// ```
    pub fn within(key: impl Into<String>) -> Self {
        Self { within: Some(key.into()), ..Self::new("") }
    }

    /// Adds a schema to the search path of a source that is [`within`](Self::within) another. On MariaDB
    /// and MySQL, it is the database.
    pub fn schema(mut self, name: impl Into<String>) -> Self {
        self.tenancy.add_schema(name.into());
        self
    }

    /// The PostgreSQL role that a source which is [`within`](Self::within) another acts as.
    pub fn role(mut self, name: impl Into<String>) -> Self {
        self.tenancy.role = Some(name.into());
        self
    }

    /// Adds a PostgreSQL setting, such as `app.tenant`, to a source that is [`within`](Self::within) another.
    pub fn set(mut self, name: &str, value: impl Into<String>) -> Self {
        self.tenancy.set(name, value.into());
        self
    }

    /// The login, in place of the URL's.
    pub fn username(mut self, username: impl Into<String>) -> Self {
        self.username = Some(username.into());
        self
    }

    /// The password, in place of the URL's.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.password = Some(Password::Text(Secret::new(password)));
        self
    }

    /// A file that holds the password. Each new connection reads it, and the state store keeps only its path.
    pub fn password_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.password = Some(Password::File(path.into()));
        self
    }

    /// An environment variable that holds the password. The state store keeps only its name.
    pub fn password_variable(mut self, name: impl Into<String>) -> Self {
        self.password = Some(Password::Variable(name.into()));
        self
    }

    /// Asks the service's own code for the password or token, and perhaps the login, as a connection opens.
    ///
    /// An answer is used until its expiry. If the server refuses it, `ask` is called once more. Open
    /// connections stay open. A source with this cannot be stored, so [`put`](crate::Sources::put)
    /// holds on this host only, until it stops.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use pointsman::{BoxError, Credentials, Source};
    /// # async fn sign_token() -> Result<String, BoxError> { Ok(String::new()) }
    /// let main = Source::new("postgres://app@db1/shop?sslmode=verify-full").credentials(|| async {
    ///     Ok(Credentials::new(sign_token().await?).expires_in(Duration::from_secs(600)))
    /// });
    /// ```
    pub fn credentials<F, Fut>(mut self, ask: F) -> Self
    where
        F: Fn() -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Credentials, BoxError>> + Send + 'static,
    {
        self.password = Some(Password::Provider(Arc::new(Provider::new(Arc::new(move || ask().boxed())))));
        self
    }

    /// Adds a statement that runs on each new connection, and again after each reset.
    ///
    /// A replica with none takes its primary's.
    pub fn on_connect(mut self, sql: impl Into<String>) -> Self {
        self.on_connect.get_or_insert_default().push(Secret::new(sql));
        self
    }

    /// Keeps a replica from taking its primary's `on_connect`, as `on_connect = []` does.
    pub fn without_on_connect(mut self) -> Self {
        self.on_connect = Some(Vec::new());
        self
    }

    /// How long each statement may take, the wait for a connection included. Zero means no limit.
    ///
    /// A replica with none takes its primary's.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Makes it a replica of the source with this key.
    pub fn replica_of(mut self, key: impl Into<String>) -> Self {
        self.replica_of = Some(key.into());
        self
    }

    /// A replica's share of its group's reads. The default is 1. With 0 it gets none.
    pub fn weight(mut self, weight: u32) -> Self {
        self.weight = weight;
        self
    }

    /// How far a replica may fall behind and stay in its group. The default is one second.
    pub fn max_lag(mut self, max_lag: Duration) -> Self {
        self.max_lag = max_lag;
        self
    }

    /// How far behind to take a replica to be, if its position cannot be read. Reading one's own
    /// writes then goes by time, and is best effort.
    pub fn assume_lag(mut self, lag: Duration) -> Self {
        self.assume_lag = Some(lag);
        self
    }

    /// Whether writes follow a promotion, to whichever of its replicas' addresses is then the primary.
    pub fn follow_primary(mut self, follow: bool) -> Self {
        self.follow_primary = follow;
        self
    }

    /// Says that a pooler is in front of the server, where the host cannot detect that.
    pub fn pooler(mut self, pooler: Pooler) -> Self {
        self.pooler = Some(pooler);
        self
    }

    /// Adds a label that policies can read.
    pub fn label(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.labels.insert(name.into(), value.into());
        self
    }

    /// Reserves it for this tenant. A primary's key must be the same name.
    pub fn tenant(mut self, name: impl Into<String>) -> Self {
        self.tenant = Some(name.into());
        self
    }

    /// Whether to connect on first use, and not before it is published.
    pub fn lazy(mut self, lazy: bool) -> Self {
        self.lazy = lazy;
        self
    }

    /// Whether sqlx logs its statements, as it does for a pool. That log has their literals, so it
    /// can show a password. The default is false.
    pub fn driver_log(mut self, log: bool) -> Self {
        self.driver_log = log;
        self
    }

    /// The most connections that its pool opens. The default is the URL's `connection_limit`, or 10.
    pub fn max_connections(mut self, max: u32) -> Self {
        self.pool.max = max;
        self
    }

    /// How many connections its pool keeps open. The default is 0.
    pub fn min_connections(mut self, min: u32) -> Self {
        self.pool.min = min;
        self
    }

    /// How long a query waits for a connection. The default is 30 seconds.
    pub fn acquire_timeout(mut self, timeout: Duration) -> Self {
        self.pool.acquire_timeout = timeout;
        self
    }

    /// How long an unused connection stays open. The default is 10 minutes. Zero means no limit.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.pool.idle_timeout = timeout;
        self
    }

    /// The age at which a connection is replaced. The default is 30 minutes. Zero means no limit.
    pub fn max_lifetime(mut self, lifetime: Duration) -> Self {
        self.pool.max_lifetime = lifetime;
        self
    }

    /// Whether to ping before every query, and not only on a connection that has been idle.
    pub fn always_ping(mut self, always: bool) -> Self {
        self.pool.always_ping = always;
        self
    }

    /// Whether a connection is reset after `begin` and `acquire`. The default is true.
    ///
    /// With false, what was set on it reaches later callers, as in a sqlx pool. So those two calls
    /// are then refused to a tenant that does not own the source, and no source can be within it.
    pub fn reset(mut self, reset: bool) -> Self {
        self.pool.reset = reset;
        self
    }

    pub(crate) fn setup_statements(&self) -> &[Secret] {
        self.on_connect.as_deref().unwrap_or_default()
    }

    /// False if it holds something of this process: a pool, connect options, or a function.
    pub(crate) fn can_be_stored(&self) -> bool {
        !self.is_from_sqlx() && !matches!(self.password, Some(Password::Provider(_)))
    }

    /// Whether it is a sqlx pool or connect options, which cannot be pointed at another host.
    pub(crate) fn is_from_sqlx(&self) -> bool {
        self.adopted.is_some() || self.address.is_some()
    }

    pub(crate) fn password_path(&self) -> Option<&PathBuf> {
        match &self.password {
            Some(Password::File(path)) => Some(path),
            _ => None,
        }
    }
}

/// The size that a URL, or a template, gives to its pool.
pub(super) fn pool_size_in(url: &str) -> Option<u32> {
    let url = url.contains('=').then(|| url.replace(PLACEHOLDER, "k"))?;
    Address::parse(&url, "".as_ref(), &mut Notes::default()).ok()?.pool_max
}

impl From<&str> for Source {
    fn from(url: &str) -> Self {
        Self::new(url)
    }
}

impl From<&String> for Source {
    fn from(url: &String) -> Self {
        Self::new(url)
    }
}

impl From<String> for Source {
    fn from(url: String) -> Self {
        Self::new(url)
    }
}
