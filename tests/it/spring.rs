//! Spring's profiles, imports and variables, which take more than one file's text.

use crate::support::*;

const BASE: &str =
    "spring:\n  profiles.active: dev\n  datasource: {url: 'jdbc:postgresql://base/shop', username: app}\n";

fn url_at(host: &str) -> String {
    format!("spring.datasource.url: jdbc:postgresql://{host}/shop\n")
}

fn check(folder: &TempDir, variables: &[(&str, &str)]) -> Finished {
    Finished::of(pointsman(folder.path(), "check --json -c application.yml").envs(variables.iter().copied()), "")
}

/// The login and the host of the only source.
#[track_caller]
fn target(folder: &TempDir, variables: &[(&str, &str)]) -> String {
    let found: Value = serde_json::from_str(&check(folder, variables).ok()).unwrap();
    let [source] = &found["sources"].as_array().unwrap()[..] else { panic!("{found}") };
    format!("{}@{}", source["username"].as_str().unwrap(), source["host"].as_str().unwrap())
}

#[test]
fn the_files_of_active_profiles_and_the_environment_lie_over_the_file() {
    let folder = TempDir::new().unwrap();
    let put = |name: &str, text: &str| save(&folder.path().join(name), text);
    let active = |profiles| [("SPRING_PROFILES_ACTIVE", profiles)];
    put("application.yml", &format!("{BASE}---\nspring.config.activate.on-profile: prod\n{}", url_at("document")));
    assert_eq!(target(&folder, &[]), "app@base");
    assert_eq!(target(&folder, &active("prod")), "app@document");

    put("application-dev.yaml", &url_at("dev"));
    put("application-prod.yml", &url_at("${db:prod}"));
    put("application-eu.properties", &format!("{}spring.datasource.username=eu", url_at("eu")));
    assert_eq!(target(&folder, &[]), "app@dev");
    assert_eq!(target(&folder, &active("")), "app@dev");
    assert_eq!(target(&folder, &active("prod")), "app@prod");
    assert_eq!(target(&folder, &active("prod,eu")), "eu@eu");
    assert_eq!(target(&folder, &active("eu, prod")), "eu@prod");
    assert_eq!(target(&folder, &[active("prod")[0], ("DB", "variable")]), "app@variable");
    assert_has(cli(folder.path(), "check -c application.yml").ok(), "Spring profiles: dev");

    let replaced = [
        ("SPRING_DATASOURCE_URL", "jdbc:postgresql://outside/shop?password=marker"),
        ("SPRING_DATASOURCE_USERNAME", "own"),
    ];
    assert_eq!(target(&folder, &replaced), "own@outside");
    let warned = check(&folder, &replaced).err;
    assert!(warned.contains("SPRING_DATASOURCE_URL is set") && !warned.contains("marker"), "{warned}");

    put("application-dev.yaml", "spring:\n  datasource.url: jdbc:oracle:thin:@db");
    assert_has(check(&folder, &[]).err, " application-dev.yaml:2:19: sources.default.url: Oracle");
    put("application.yml", "spring.application.name: shop");
    assert_has(check(&folder, &[]).err, "application-prod.yml is for a Spring profile that is not active");
    assert_eq!(target(&folder, &replaced), "own@outside");
    assert_has(check(&folder, &replaced).err, "SPRING_DATASOURCE_URL is set, and gives the URL");
    put("application.yml", &BASE.replace("profiles.active: dev", "profiles:\n    active: @profile@"));
    assert_has(check(&folder, &[]).err, "set SPRING_PROFILES_ACTIVE");
    assert_eq!(target(&folder, &active("prod")), "app@prod");
}

#[test]
fn an_imported_file_is_read_and_any_other_import_is_named() {
    let folder = TempDir::new().unwrap();
    let imports =
        "spring.config.import: ['optional:file:.env[.properties]', 'classpath:db.yml', 'configserver:http://config']";
    save(&folder.path().join("application.yml"), format!("{BASE}{imports}"));
    assert_has(check(&folder, &[]).err, r#"there is no file "db.yml""#);
    save(&folder.path().join("db.yml"), url_at("${DB_HOST:imported}") + "spring.config.import: application.yml");
    assert_eq!(target(&folder, &[]), "app@imported");
    save(&folder.path().join(".env"), "DB_HOST=local");
    assert_eq!(target(&folder, &[]), "app@local");
    save(&folder.path().join("db-dev.yml"), url_at("variant"));
    assert_eq!(target(&folder, &[]), "app@variant");
    save(&folder.path().join("bootstrap.yml"), "spring.profiles.active: prod");
    assert_has(check(&folder, &[]).err, "Spring also reads bootstrap.yml");
    assert_eq!(check(&folder, &[]).err.matches("an import at line 4 is not read").count(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_go_to_the_active_profile_s_database_and_follow_its_file() {
    let (folder, cluster) = (TempDir::new().unwrap(), Cluster::shared(Engine::MariaDb));
    let [base, first, second] = [(); 3].map(|()| cluster.database("create table t (n int)"));
    let url = |database: &str| format!("spring.datasource.url: jdbc:{}\n", cluster.primary.url(database));
    save(&folder.path().join("application.yml"), url(&base) + "spring.profiles.active: prod,eu");
    save(&folder.path().join("application-prod.yml"), url(&first));
    let router = Router::from_file(folder.path().join("application.yml")).await.unwrap();
    execute(&router, Engine::MariaDb, &fresh(), "insert into t values (1)").await.unwrap();

    save(&folder.path().join("application-eu.yml"), url(&second));
    eventually("the new file is read", || async { status(&router, "default").database.as_ref() == Some(&second) })
        .await;
    execute(&router, Engine::MariaDb, &fresh(), "insert into t values (2)").await.unwrap();
    assert_eq!(
        [base, first, second].map(|database| cluster.primary.admin(&database, "select n from t")),
        ["", "1", "2"]
    );
}
