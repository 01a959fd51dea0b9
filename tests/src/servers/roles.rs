//! Replication and roles: the steps of a switchover and of a failover.

use std::collections::HashMap;

use super::process::{output, wait_for, write};
use super::{Engine, Server, mariadb, mysql, postgres};

impl Server {
    /// Makes it a writable primary that follows nothing, once it has applied what it has received.
    pub fn promote(&self) {
        if self.engine == Engine::Postgres {
            return postgres::promote(self);
        }
        match Replication::of(self) {
            replication if replication.is_none() => {}
            replication if self.is_mysql => mysql::drain(self, &replication),
            replication => mariadb::drain(self, &replication),
        }
        self.admin("mysql", "stop replica; reset replica all");
        self.take_role(true);
    }

    /// Ends its writes, as a switchover does first. PostgreSQL restarts as a standby that follows
    /// nothing. MariaDB and MySQL turn read-only, and leave their connections open.
    pub fn demote(&self) {
        if self.engine == Engine::Postgres {
            return postgres::demote(self);
        }
        write_role(self, false);
        self.admin("mysql", "set global read_only = 1");
    }

    /// Makes a replica, or a demoted primary, replicate from `primary`, and waits until it is streaming.
    pub fn follow(&self, primary: &Server) {
        self.follow_at(primary.port);
    }

    /// The same from whatever is behind a port.
    pub fn follow_at(&self, port: u16) {
        if self.engine == Engine::Postgres {
            return postgres::follow_at(self, port);
        }
        let was_primary = Replication::of(self).is_none();
        self.admin("mysql", "stop replica; reset replica all");
        self.take_role(false);
        if self.is_mysql {
            mysql::replicate(self, port);
        } else {
            if was_primary {
                // What it wrote itself does not count as replicated.
                self.admin("mysql", "set global gtid_slave_pos = @@gtid_current_pos");
            }
            mariadb::replicate(self, port);
        }
        self.until_streaming();
    }

    /// Stops or continues a replica's applying of changes, while it still receives them.
    pub fn pause_replay(&self, is_paused: bool) {
        if self.engine == Engine::Postgres {
            let function = if is_paused { "pg_wal_replay_pause" } else { "pg_wal_replay_resume" };
            return drop(self.admin("postgres", &format!("select {function}()")));
        }
        let change = if self.is_mysql { "replication source to source_delay" } else { "master to master_delay" };
        let seconds = if is_paused { 3600 } else { 0 };
        // Setting a delay restarts replication, and until it has connected again the replica is rightly not ready.
        let must_wait = is_paused && self.is_streaming();
        self.admin("mysql", &format!("stop replica; change {change} = {seconds}; start replica"));
        if must_wait {
            self.until_streaming();
        }
    }

    fn is_streaming(&self) -> bool {
        let ((source, replica), replication) = (self.role_names(), Replication::of(self));
        // The file is first named when the primary accepts its position.
        replication.get(&format!("{replica}_IO_Running")) == "Yes"
            && !replication.get(&format!("{source}_Log_File")).is_empty()
    }

    fn until_streaming(&self) {
        wait_for(|| if self.is_streaming() { Ok(()) } else { Err(self.process.log()) });
    }

    /// Kills it if it runs, throws its data away, and makes it a replica of `primary` on the same
    /// port. It refuses connections until it has the copy, and is never writable.
    ///
    /// MySQL copies nothing while a commit waits for a replica, so let another follow `primary` first.
    pub fn rebuild_from(&self, primary: &Server) {
        self.process.kill();
        self.process.run(&["rm", "-rf", self.process.folder()]);
        match self.engine {
            Engine::Postgres => postgres::rebuild(self, primary),
            Engine::MariaDb if self.is_mysql => mysql::rebuild(self, primary),
            Engine::MariaDb => mariadb::rebuild(self, primary),
        }
        self.follow(primary);
    }

    /// Waits until it holds all that `primary`, which may have been demoted, has committed.
    pub fn catch_up_with(&self, primary: &Server) {
        match self.engine {
            Engine::Postgres => postgres::catch_up(primary, self),
            Engine::MariaDb if self.is_mysql => mysql::catch_up(primary, self),
            Engine::MariaDb => mariadb::catch_up(primary, self),
        }
    }

    /// Whether it is running, and lets `app` write.
    pub fn is_writable(&self) -> bool {
        match self.engine {
            Engine::Postgres => self.try_admin("postgres", "select pg_is_in_recovery()").is_ok_and(|it| it == "f"),
            Engine::MariaDb => self.try_admin("mysql", "select @@read_only + 0").is_ok_and(|it| it == "0"),
        }
    }

    /// A number that is higher on the replica that has received more, whether or not it has applied it.
    pub fn received(&self) -> u64 {
        match self.engine {
            Engine::Postgres => {
                self.admin("postgres", &format!("select {} - '0/0'", postgres::POSITION)).parse().expect("a number")
            }
            Engine::MariaDb if self.is_mysql => mysql::received(self),
            Engine::MariaDb => mariadb::received(self),
        }
    }

    /// For the primary, `primary` is `None`.
    pub(super) fn make_synchronous(&mut self, primary: Option<&Server>) {
        self.is_synchronous = true;
        match (self.engine, primary) {
            (Engine::Postgres, _) => postgres::make_synchronous(self),
            // A replica offers to acknowledge only as it connects.
            (Engine::MariaDb, Some(primary)) => self.follow(primary),
            (Engine::MariaDb, None) => self.take_role(true),
        }
    }

    /// Gives MariaDB or MySQL the settings of a role, now and after a restart.
    fn take_role(&self, is_primary: bool) {
        write_role(self, is_primary);
        let statements = self.role_settings(is_primary).into_iter().map(|setting| format!("set global {setting};"));
        self.admin("mysql", &String::from_iter(statements));
    }

    /// In an order in which it is never writable without waiting for a replica.
    fn role_settings(&self, is_primary: bool) -> Vec<String> {
        let mut settings = vec![format!("read_only = {}", u8::from(!is_primary))];
        if self.is_synchronous {
            // A replica that had both would wait for replicas of its own.
            let (source, replica) = self.role_names();
            for (side, is_on) in [(source, is_primary), (replica, !is_primary)] {
                settings.push(format!("rpl_semi_sync_{}_enabled = {}", side.to_lowercase(), u8::from(is_on)));
            }
        }
        if is_primary {
            settings.reverse();
        }
        settings
    }

    /// What MariaDB or MySQL calls a primary and a replica.
    fn role_names(&self) -> (&'static str, &'static str) {
        if self.is_mysql { ("Source", "Replica") } else { ("Master", "Slave") }
    }
}

/// Writes the option file from which MariaDB or MySQL takes its role when it starts.
pub(super) fn write_role(server: &Server, is_primary: bool) {
    write(&server.process.file("cnf"), &format!("[mysqld]\n{}\n", server.role_settings(is_primary).join("\n")));
}

/// The row of `SHOW REPLICA STATUS`.
pub(super) struct Replication(HashMap<String, String>);

impl Replication {
    pub(super) fn of(server: &Server) -> Self {
        let table = output(server.client("mysql").args(["show replica status", "--column-names", "--vertical"]));
        let table = table.unwrap_or_else(|error| panic!("show replica status: {error}"));
        // MySQL breaks the line after each comma in a set of GTIDs.
        let table = table.replace(",\n", ",");
        let fields = table.lines().filter_map(|line| line.split_once(':'));
        Self(fields.map(|(name, value)| (name.trim().to_owned(), value.trim().to_owned())).collect())
    }

    /// Whether the server follows nothing.
    fn is_none(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn get(&self, column: &str) -> &str {
        self.0.get(column).map_or("", String::as_str)
    }
}
