//! What a server tells each connection that reaches it.

#[derive(Clone, Debug, Default)]
pub(crate) struct Greeting {
    /// Tells this server from all others, for as long as it runs.
    pub(crate) run: String,
    /// What it calls itself, as `host:port`. That outlasts a restart, and another may have the same.
    pub(crate) name: String,
    /// Whether it takes this login's writes, whatever has been set on the connection.
    pub(crate) is_writable: bool,
    /// Whether other servers take writes to the same data, as in Galera.
    #[cfg_attr(not(feature = "mysql"), allow(dead_code, reason = "only MariaDB has peers"))]
    pub(crate) has_peers: bool,
    /// The product's name, if that is not the one that its dialect is named after.
    pub(crate) product: Option<&'static str>,
    /// The connection's id there.
    pub(crate) session: Option<u64>,
    pub(crate) database: Option<String>,
    pub(crate) sharing: Sharing,
}

/// Whether a connection has a session of the server to itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "only PostgreSQL's poolers are detected"))]
pub(crate) enum Sharing {
    #[default]
    Direct,
    /// It has, through a pooler.
    Session,
    /// A pooler gives it one for each transaction, and carries its prepared statements over.
    Transaction,
    /// The same, and prepared statements are lost.
    TransactionUnprepared,
}

impl Sharing {
    pub(crate) fn shares_sessions(self) -> bool {
        matches!(self, Self::Transaction | Self::TransactionUnprepared)
    }
}
