//! Opens a source's connections through sqlx, and sets them up.

use std::sync::{Arc, Mutex, Once, OnceLock};
use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, ConnectOptions as _, Connection as _, Database, Error};

use super::connection::{Owner, SqlxConnection};
use super::pool_of_one::PoolOfOne;
use super::pooler::PoolerCheck;
use super::reset::Baseline;
use super::{ConnectOptions, Driver};
use crate::config::{Credentials, Spec};
use crate::engine::{Connection, Engine, Failure, Greeting, IDLE_ONLY, Sharing};
use crate::sync::lock;

/// An attempt to connect that has had no answer for this long gets a second beside it, since its
/// address may have moved.
const SECOND_ATTEMPT_AFTER: Duration = Duration::from_secs(1);

/// Each database's own file implements [`Engine`] for this.
pub(crate) struct SqlxEngine<DB: Database> {
    options: ConnectOptions<DB>,
    needs_tls_provider: bool,
    adopted: Option<sqlx::Pool<DB>>,
    /// What runs on each new connection.
    setup: Arc<[String]>,
    /// What a message calls the user's statements among those, if there are any.
    setup_name: Option<&'static str>,
    /// For a database in memory, a connection that keeps it from being lost.
    keep_alive: Option<Mutex<Option<DB::Connection>>>,
    pooler: PoolerCheck,
    /// The product in the first greeting. A server that only speaks the protocol may never give one.
    greeted: OnceLock<Option<&'static str>>,
    /// So that the warning is given once.
    cannot_reset: Once,
}

impl<DB: Driver> SqlxEngine<DB>
where
    Self: Engine,
{
    pub(in crate::engine) fn boxed(spec: &Spec) -> Result<Box<dyn Engine>, Error> {
        let adopted = spec.source.adopted.as_ref().and_then(|adopted| adopted.pool.downcast_ref::<sqlx::Pool<DB>>());
        // A primary's statements may write, and must not do that here.
        let mut setup = Vec::from_iter(spec.inherits_on_connect.then(|| DB::SET_READ_ONLY.to_owned()));
        setup.extend(DB::session_setup(&spec.address));
        setup.extend(spec.source.setup_statements().iter().map(|sql| sql.expose().to_owned()));
        setup.extend(spec.is_replica().then(|| DB::SET_READ_ONLY.to_owned()));
        let options = match adopted {
            Some(pool) => ConnectOptions::<DB>::clone(&pool.connect_options()),
            None if spec.source.driver_log => DB::options(&spec.address, spec.is_replica())?,
            // sqlx logs statements with their literals, which can be passwords.
            None => DB::options(&spec.address, spec.is_replica())?.disable_statement_logging(),
        };
        Ok(Box::new(Self {
            needs_tls_provider: DB::needs_tls_provider(&options),
            options,
            adopted: adopted.cloned(),
            setup: setup.into(),
            setup_name: match spec.inherits_on_connect {
                true => Some("its primary's `on_connect`, which `on_connect = []` would leave out,"),
                false => (!spec.source.setup_statements().is_empty()).then_some("`on_connect`"),
            },
            keep_alive: (adopted.is_none() && DB::is_in_memory(&spec.address)).then(Mutex::default),
            pooler: PoolerCheck::new(spec),
            greeted: OnceLock::new(),
            cannot_reset: Once::new(),
        }))
    }

    /// [`Engine::open`], which is the same for all of sqlx's databases.
    pub(in crate::engine) async fn connect(
        &self,
        options: &ConnectOptions<DB>,
        retry_for: Duration,
    ) -> Result<Box<dyn Connection>, Error> {
        self.install_tls_provider();
        if let Some(pool) = &self.adopted {
            let connection = match retry_for {
                IDLE_ONLY => pool.try_acquire().ok_or(Error::PoolTimedOut)?,
                _ => pool.acquire().await?,
            };
            return Ok(Box::new(SqlxConnection::new(connection, Owner::Adopted(pool.clone()))));
        }
        if let Some(keep_alive) = self.keep_alive.as_ref().filter(|keep_alive| lock(keep_alive).is_none()) {
            let connection = options.connect().await?;
            lock(keep_alive).get_or_insert(connection);
        }
        let had_names = self.pooler.found() != Some(Sharing::TransactionUnprepared);
        let mut connection = tokio::select! {
            biased;
            opened = self.open_pool(options) => opened?,
            opened = self.after_delay(options, retry_for) => opened?,
        };
        let mut greeting = self.greet_new(&mut connection).await?;
        let sharing = self.pooler.check::<DB>(connection.get()?, options, greeting.as_ref()).await?;
        if had_names && sharing == Sharing::TransactionUnprepared {
            Box::new(connection).close().await;
            return Box::pin(self.connect(options, retry_for)).await;
        }
        if !sharing.shares_sessions() {
            set_up::<DB>(connection.get()?, Arc::clone(&self.setup)).await.map_err(|error| self.in_setup(error))?;
            if self.setup_name.is_some() && self.quirks().can_switch_database {
                greeting = self.greet_new(&mut connection).await?;
            }
            if let Some(sql) = greeting.as_ref().and_then(DB::for_peers).filter(|_| !self.pooler.is_replica) {
                connection.run(sql, None).await?;
            }
        }
        connection.greeting = greeting.map(|greeting| Greeting { sharing, ..greeting });
        if let Err(Error::Database(refusal)) = connection.take_baseline().await {
            self.cannot_reset.call_once(|| {
                tracing::warn!(
                    "a {} source's connections will be closed after each transaction, \
                     since their state cannot be read: {refusal}",
                    DB::DIALECT
                );
            });
        }
        Ok(Box::new(connection))
    }

    async fn open_pool(&self, options: &ConnectOptions<DB>) -> Result<SqlxConnection<DB>, Error> {
        let baseline = Baseline::new(Arc::clone(&self.setup));
        let (pool, connection) = PoolOfOne::<DB>::open(self.for_pooler(options.clone()), baseline).await?;
        Ok(SqlxConnection::new(connection, Owner::Ours(pool)))
    }

    /// A sqlx pool hides why it is still trying to connect. This finds out, or else gets there first.
    async fn after_delay(&self, options: &ConnectOptions<DB>, delay: Duration) -> Result<SqlxConnection<DB>, Error> {
        tokio::time::sleep(delay).await;
        loop {
            if let Ok(logged_in) = tokio::time::timeout(SECOND_ATTEMPT_AFTER, Self::log_in_only(options)).await {
                logged_in?;
                tokio::time::sleep(SECOND_ATTEMPT_AFTER.saturating_sub(delay)).await;
                return self.open_pool(options).await;
            }
        }
    }

    /// [`Engine::log_in`].
    pub(in crate::engine) async fn log_in_only(options: &ConnectOptions<DB>) -> Result<(), Error> {
        let _ = options.connect().await?.close().await;
        Ok(())
    }

    async fn greet_new(&self, connection: &mut SqlxConnection<DB>) -> Result<Option<Greeting>, Error> {
        match DB::greet(connection).await {
            Err(error @ Error::Database(_))
                if self.greeted.get().is_none() && !self.classify(&error).ends_connection() =>
            {
                Ok(None)
            }
            greeted => {
                greeted.inspect(|greeting| _ = self.greeted.set(greeting.as_ref().and_then(|found| found.product)))
            }
        }
    }

    /// Names `on_connect` in an error that one of its statements caused.
    fn in_setup(&self, error: Error) -> Error {
        match error.as_database_error().zip(self.setup_name) {
            Some((refusal, name)) if matches!(self.classify(&error), Failure::Other | Failure::NeedsPrimary) => {
                Error::Configuration(format!("{name} failed: {}", refusal.message()).into())
            }
            _ => error,
        }
    }
}

impl<DB: Driver> SqlxEngine<DB> {
    pub(in crate::engine) fn options_for(&self, login: Option<&Credentials>) -> ConnectOptions<DB> {
        login.into_iter().fold(self.options.clone(), DB::with_login)
    }

    #[cfg(feature = "mysql")]
    pub(in crate::engine) fn product(&self) -> Option<&'static str> {
        self.greeted.get().copied().flatten()
    }

    fn for_pooler(&self, options: ConnectOptions<DB>) -> ConnectOptions<DB> {
        match self.pooler.found() {
            Some(Sharing::TransactionUnprepared) => DB::without_named_statements(options),
            _ => options,
        }
    }

    /// A sqlx pool of one more connection to the source, with its settings and those of `tenancy`. An
    /// adopted source gives its own pool.
    #[cfg(any(feature = "postgres", feature = "sea-orm"))]
    pub(crate) fn dedicated_pool(
        engine: &dyn Engine,
        spec: &Arc<Spec>,
        login: Option<&Credentials>,
        tenancy: Option<Arc<crate::config::Tenancy>>,
    ) -> Result<sqlx::Pool<DB>, Error> {
        use futures_util::FutureExt;

        use super::Switch;
        use super::pool_of_one::{hook, options};
        use crate::engine::Residue;

        let engine = (engine as &dyn std::any::Any).downcast_ref::<Self>();
        let engine = engine.ok_or_else(|| Error::InvalidArgument(format!("the source is not {}", DB::DIALECT)))?;
        engine.install_tls_provider();
        let is_shared = engine.pooler.found().is_some_and(Sharing::shares_sessions);
        let (setup, spec) = (if is_shared { Arc::default() } else { Arc::clone(&engine.setup) }, Arc::clone(spec));
        let prepare = hook(move |connection, _| {
            let (setup, spec, tenancy) = (Arc::clone(&setup), Arc::clone(&spec), tenancy.clone());
            // sqlx logs this error.
            let scrub = |spec: &Spec, cause: String| Error::Configuration(spec.address.scrub(&cause).into());
            async move {
                set_up::<DB>(connection, setup).await.map_err(|error| scrub(&spec, error.to_string()))?;
                let Some(to) = tenancy.as_deref() else { return Ok(()) };
                let database = spec.address.database.as_deref();
                let switch = Switch { to: Some(to), residue: Residue::None, setup: &[], database, when_new: None };
                DB::switch(connection, switch).await.map_err(|error| scrub(&spec, error.to_string()))
            }
            .boxed()
        });
        let connect_options = engine.for_pooler(engine.options_for(login));
        let own = || options().test_before_acquire(true).after_connect(prepare).connect_lazy_with(connect_options);
        Ok(engine.adopted.clone().unwrap_or_else(own))
    }

    /// As late as can be, since the service may want to install its own, and only the first counts.
    #[allow(deprecated, reason = "sqlx makes its connections with this provider too")]
    fn install_tls_provider(&self) {
        if self.needs_tls_provider && rustls::crypto::CryptoProvider::get_default().is_none() {
            let _ = rustls::crypto::ring::default_provider().install_default();
        }
    }
}

async fn set_up<DB: Driver>(connection: &mut DB::Connection, setup: Arc<[String]>) -> Result<(), Error> {
    for sql in setup.iter() {
        DB::fetch_many(connection, AssertSqlSafe(sql.clone())).try_for_each(|_| std::future::ready(Ok(()))).await?;
    }
    Ok(())
}
