//! Hosts as processes: killed, restarted, and sharing one store.

use crate::support::*;

struct Host {
    folder: TempDir,
    api: Api,
    /// The value of its `ZONE`.
    zone: &'static str,
    process: Option<Running>,
}

impl Host {
    async fn new(configuration: &str) -> Self {
        Self::in_zone("a", configuration).await
    }

    async fn in_zone(zone: &'static str, configuration: &str) -> Self {
        let mut host = Self { folder: TempDir::new().unwrap(), api: Api(free_port()), zone, process: None };
        save(&host.folder.path().join("pointsman.toml"), format!("{configuration}\n{}", host.api.section()));
        host.start().await;
        host
    }

    async fn start(&mut self) {
        let variables = [("TENANT_PASSWORD", PASSWORD), ("ZONE", self.zone)];
        self.process = Some(Running::start(pointsman(self.folder.path(), "serve").envs(variables)));
        eventually("it serves", || async { self.api.try_call("", "GET /healthz", "").is_ok() }).await;
    }

    fn reason(&self) -> Value {
        self.api.ok("POST /v1/explain", r#"{"sql": "select 1"}"#)["reason"].clone()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_acknowledged_is_lost_to_a_kill_at_any_moment() {
    let mut host = Host::new("[sources.main]\nurl = 'sqlite::memory:'").await;
    let (mut random, mut next) = (fastrand::Rng::with_seed(5), 0);
    for _ in 0..12 {
        let api = host.api;
        let change = move |number: &u32| {
            let (route, body) = match number % 2 {
                0 => ("POST /v1/policies".to_owned(), Guest::named(&number.to_string())),
                _ => (format!("PUT /v1/sources/s{number}"), br#"{"url": "sqlite::memory:"}"#.to_vec()),
            };
            api.try_call(TOKEN, &route, body).is_ok_and(|(status, _)| status == 200)
        };
        assert!(change(&next) && change(&(next + 1)));
        let changes = std::thread::spawn(move || (next + 2..next + 1000).find(|number| !change(number)).unwrap());
        std::thread::sleep(Duration::from_millis(random.u64(..200)));
        host.process = None;
        // The one that was cut off may or may not have been stored. All before it have.
        let cut_off = changes.join().unwrap();
        host.start().await;
        let live: u32 = host.reason().as_str().unwrap().parse().unwrap();
        assert!(live == (cut_off - 1) / 2 * 2 || live == cut_off, "{live} after {cut_off}");
        let sources = host.api.ok("GET /v1/sources", "").to_string();
        (1..cut_off).step_by(2).for_each(|number| assert_has(&sources, &format!("\"s{number}\"")));
        next = cut_off / 2 * 2;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn three_hosts_stay_in_step_through_a_kill_and_an_outage_of_the_store() {
    let store = Cluster::start(Engine::Postgres, 0);
    let database = store.database("");
    let configuration = format!(
        "default = 'main'\nfleet = 'store'\n[sources.main]\nurl = 'sqlite::memory:'\n[sources.store]\nurl = '{}'",
        store.primary.url(&database)
    );
    let mut hosts = futures_util::future::join_all([(); 3].map(|()| Host::new(&configuration))).await;
    let all_say = async |hosts: &[Host], reason: &Value| {
        eventually("all run one version", || async { hosts.iter().all(|host| host.reason() == *reason) }).await
    };

    hosts[0].api.ok("POST /v1/policies", Guest::named("first"));
    all_say(&hosts, &json!("first")).await;
    let tenant = json!({"url": store.primary.url_for("app", "x", &database), "password": "${TENANT_PASSWORD}", "tenant": "acme", "lazy": true});
    hosts[1].api.ok("PUT /v1/sources/acme", tenant.to_string());
    assert!(!store.primary.admin(&database, "select ledger from pointsman_state").contains(PASSWORD));

    // Each host takes five uploads at once.
    std::thread::scope(|scope| {
        for (index, api) in hosts.iter().map(|host| host.api).enumerate() {
            scope.spawn(move || {
                (0..5).for_each(|number| drop(api.ok("POST /v1/policies", Guest::named(&format!("{index}.{number}")))))
            });
        }
    });
    let order = |host: &Host| {
        host.api.ok("GET /v1/policies", "")["versions"]
            .as_array()
            .unwrap()
            .iter()
            .map(|version| version["sha256"].clone())
            .collect::<Vec<_>>()
    };
    eventually("all have one history", || async {
        hosts.iter().all(|host| order(host).len() == 17 && order(host) == order(&hosts[0]))
    })
    .await;
    let winner = hosts[0].reason();
    all_say(&hosts, &winner).await;
    let running_it = || {
        let status = hosts[0].api.ok("GET /v1/policies", "");
        status["hosts"].as_array().unwrap().iter().filter(|host| host["sha256"] == status["live"]).count()
    };
    eventually("the status shows three hosts", || async { running_it() == 3 }).await;

    hosts[2].process = None;
    hosts[0].api.ok("POST /v1/policies", Guest::named("missed"));
    all_say(&hosts[..2], &json!("missed")).await;
    store.primary.process.kill();
    assert_eq!(hosts[0].api.call("POST /v1/policies", Guest::named("refused")).0, 503);
    hosts[2].start().await;
    assert_eq!((hosts[0].reason(), hosts[2].reason()), (json!("missed"), winner));
    assert_has(hosts[2].api.ok("GET /v1/sources", ""), "acme");

    store.primary.start();
    all_say(&hosts, &json!("missed")).await;
    hosts[2].api.ok("POST /v1/policies/rollback", "");
    all_say(&hosts, &hosts[2].reason()).await;

    // A store that has lost everything is filled again, and a new host joins from it.
    store.primary.admin(&database, "drop table pointsman_state, pointsman_modules");
    eventually("the store is restored", || async {
        store.primary.try_admin(&database, "select revision > 0 from pointsman_state").is_ok_and(|is| is == "t")
    })
    .await;
    assert_eq!(Host::new(&configuration).await.reason(), hosts[2].reason());
}

#[tokio::test(flavor = "multi_thread")]
async fn hosts_share_an_upload_and_keep_their_own_values_for_variables() {
    let store = Cluster::shared(Engine::Postgres);
    let configuration = format!(
        "fleet = 'main'\n[sources.main]\nurl = '{}'\n[policy]\nsettings = {{ zone = '${{ZONE}}' }}",
        store.primary.url(&store.database(""))
    );
    let hosts = [Host::in_zone("a", &configuration).await, Host::in_zone("b", &configuration).await];
    let all_have = async |reason: &str, zones: [&str; 2]| {
        let zone = |host: &Host| {
            let status = host.api.ok("GET /v1/policies", "");
            let live = status["versions"].as_array().unwrap().iter().find(|version| version["state"] == "live");
            live.unwrap()["settings"]["zone"].clone()
        };
        eventually(reason, || async {
            hosts.iter().all(|host| host.reason() == reason) && hosts.each_ref().map(zone) == zones
        })
        .await
    };

    hosts[0].api.ok("POST /v1/policies", Guest::named("shared"));
    all_have("shared", ["a", "b"]).await;
    hosts[1].api.ok("PUT /v1/policies/settings", r#"{"zone": "c"}"#);
    all_have("shared", ["c", "c"]).await;
    (0..2).for_each(|_| drop(hosts[1].api.ok("POST /v1/policies/rollback", "")));
    all_have("default", ["a", "b"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_host_that_is_cut_off_or_behind_still_rolls_back_and_restarts() {
    let fleet = Fleet::new();
    let (one, two) = (fleet.start("one", "").await.unwrap(), fleet.start("two", "").await.unwrap());
    let is_live = async |host: &Router, reason: &str| {
        eventually(reason, || async { host.explain(fresh(), "select 1").await.unwrap().reason == reason }).await
    };
    let fail_until_rolled_back = || {
        eventually("it is rolled back", || async { two.explain(fresh().with_caller("x"), "select 1").await.is_ok() })
    };
    let trapping = |reason| Guest { reason, with_caller: "unreachable", ..Guest::default() }.build();

    one.policies().upload(trapping("first")).await.unwrap();
    is_live(&two, "first").await;
    fleet.store.primary.process.kill();
    fail_until_rolled_back().await;
    fleet.store.primary.start();
    is_live(&one, "default").await;

    one.policies().upload(trapping("second")).await.unwrap();
    is_live(&two, "second").await;
    // Each host has a folder of its own, so a relative path can exist on only one.
    save(&fleet.folder.path().join("one/password"), "x");
    one.sources().put("extra", Source::new("sqlite::memory:").password_file("password")).await.unwrap();
    eventually("the other says why it is behind", || async {
        two.policies().status().await.problem.is_some_and(|why| why.contains("password_file"))
    })
    .await;
    fail_until_rolled_back().await;
    two.close().await;
    assert_eq!(fleet.start("two", "").await.unwrap().sources().list().len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_host_that_has_seen_only_traps_does_not_roll_back_what_works_on_the_others() {
    let fleet = Fleet::new();
    let busy = fleet.start("busy", "").await.unwrap();
    let sha256 = busy.policies().upload(Guest::on_caller("unreachable")).await.unwrap();
    for _ in 0..100 {
        busy.explain(fresh(), "select 1").await.unwrap();
    }
    let has_reported = || async { fleet.sql("select status from pointsman_hosts").contains(r#""decisions":100"#) };
    eventually("the busy host has reported", has_reported).await;

    let quiet = fleet.start("quiet", "").await.unwrap();
    crate::rollout::trap(&quiet, 100).await;
    assert_eq!(quiet.policies().status().await.live, sha256);
    crate::rollout::trap(&quiet, 1).await;
    eventually("over half have failed", || async { busy.policies().status().await.live != sha256 }).await;
}

/// Hosts in this process, each with a folder of its own, around one store.
struct Fleet {
    store: Cluster,
    database: String,
    folder: TempDir,
}

impl Fleet {
    fn new() -> Self {
        let store = Cluster::start(Engine::Postgres, 0);
        Self { database: store.database(""), store, folder: TempDir::new().unwrap() }
    }

    fn write(&self, host: &str, is_member: bool, rest: &str) -> std::path::PathBuf {
        let (file, url) =
            (self.folder.path().join(host).join("pointsman.toml"), self.store.primary.url(&self.database));
        std::fs::create_dir_all(file.parent().unwrap()).unwrap();
        let fleet = if is_member { "fleet = 'store'" } else { "" };
        let sources = format!("[sources.main]\nurl = 'sqlite::memory:'\n[sources.store]\nurl = '{url}'");
        save(&file, format!("default = 'main'\n{fleet}\n{sources}\n{rest}"));
        file
    }

    async fn start(&self, host: &str, rest: &str) -> Result<Router, pointsman::ConfigError> {
        Router::from_file(self.write(host, true, rest)).await
    }

    fn sql(&self, sql: &str) -> String {
        self.store.primary.admin(&self.database, sql)
    }
}

fn sized(max: u32) -> Source {
    Source::new("sqlite::memory:").max_connections(max)
}

fn size_of_extra(host: &Router) -> Option<u32> {
    host.sources().list().iter().find(|source| source.key == "extra").map(|source| source.pool_max)
}

const EXTRA_OF_5: &str = "[sources.extra]\nurl = 'sqlite::memory:'\npool.max = 5";

#[tokio::test(flavor = "multi_thread")]
async fn a_new_host_does_not_start_without_the_fleet_s_changes() {
    let fleet = Fleet::new();
    fleet.start("early", "").await.unwrap().close().await;
    let (old, file) = (fleet.start("old", "").await.unwrap(), fleet.folder.path().join("extra.db"));
    save(&file, "");
    old.sources().put("extra", format!("sqlite:{}", file.display())).await.unwrap();
    std::fs::remove_file(file).unwrap();
    assert_has(fleet.start("new", "").await.unwrap_err(), r#"source "extra" cannot be reached"#);

    fleet.store.primary.process.kill();
    assert_has(fleet.start("new", "").await.unwrap_err(), "no copy of its fleet's changes");
    // Its copy is from before the first change, and is a copy all the same.
    fleet.start("early", "").await.unwrap();
    fleet.start("bold", "lazy = true").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_host_with_another_file_leaves_the_others_changes_alone() {
    let fleet = Fleet::new();
    let old = fleet.start("old", "").await.unwrap();
    old.policies().upload(Guest::named("old")).await.unwrap();
    old.sources().put("extra", sized(3)).await.unwrap();
    let new = fleet.start("new", &format!("{EXTRA_OF_5}\n[policy]\nmodule = 'builtin:rules'")).await.unwrap();
    assert_eq!(size_of_extra(&new), Some(5));
    new.policies().upload(Guest::named("new")).await.unwrap();
    new.sources().put("extra", sized(7)).await.unwrap();
    new.sources().put("marker", sized(1)).await.unwrap();
    eventually("it has caught up", || async { old.sources().list().iter().any(|source| source.key == "marker") }).await;

    // Long enough for values that nobody uses to be dropped.
    tokio::time::sleep(Duration::from_secs(7)).await;
    let another = fleet.start("another", "").await.unwrap();
    for (host, reason, size) in [(&old, "old", 3), (&another, "old", 3), (&new, "new", 7)] {
        assert_eq!(host.explain(fresh(), "select 1").await.unwrap().reason, reason);
        assert_eq!(size_of_extra(host), Some(size));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_that_every_file_has_replaced_is_not_revived() {
    let fleet = Fleet::new();
    let hosts = [("one", fleet.start("one", "").await.unwrap()), ("two", fleet.start("two", "").await.unwrap())];
    let edit_all = async |rest| {
        for (name, host) in &hosts {
            fleet.write(name, true, rest);
            host.reload().await.unwrap();
        }
    };
    hosts[0].1.sources().put("extra", sized(3)).await.unwrap();
    edit_all(EXTRA_OF_5).await;
    let revisions = async || hosts[0].1.policies().status().await.hosts.iter().map(|host| host.revision).eq([2, 2]);
    eventually("both have dropped it", revisions).await;
    edit_all("").await;
    assert_eq!(hosts.each_ref().map(|(_, host)| size_of_extra(host)), [None, None]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reload_neither_joins_nor_leaves_a_fleet() {
    let fleet = Fleet::new();
    let leaving = fleet.start("leaving", "").await.unwrap();
    leaving.sources().put("extra", sized(3)).await.unwrap();
    fleet.write("leaving", false, EXTRA_OF_5);
    leaving.reload().await.unwrap();
    assert_has(fleet.sql("select ledger from pointsman_state"), "extra");

    let joining = Router::from_file(fleet.write("joining", false, "")).await.unwrap();
    fleet.write("joining", true, "");
    joining.reload().await.unwrap();
    joining.sources().put("own", sized(1)).await.unwrap();
    assert_eq!((size_of_extra(&joining), fleet.sql("select revision from pointsman_state")), (None, "1".into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn hosts_whose_changes_parted_at_a_restore_end_up_alike() {
    let fleet = Fleet::new();
    let absent = fleet.start("absent", "").await.unwrap();
    absent.sources().put("extra", sized(1)).await.unwrap();
    fleet.sql("create table backup as table pointsman_state");
    absent.sources().put("extra", sized(2)).await.unwrap();
    absent.close().await;
    fleet.sql("delete from pointsman_state; insert into pointsman_state table backup");

    fleet.start("present", "").await.unwrap().sources().put("extra", sized(3)).await.unwrap();
    log();
    assert_eq!(size_of_extra(&fleet.start("absent", "").await.unwrap()), Some(3));
    assert_has(log(), "changes that only this host had are dropped");
}
