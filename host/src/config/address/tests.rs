//! Each driver's way of writing an address leads where it does for that driver.

use super::*;
use crate::config::node::Precedence;

fn read(url: &str) -> Result<(Address, Notes), String> {
    let mut notes = Notes::default();
    Address::parse(url, Path::new("/etc/shop"), &mut notes).map(|address| (address, notes))
}

#[track_caller]
fn address(url: &str) -> Address {
    let (address, notes) = read(url).unwrap_or_else(|error| panic!("{url}: {error}"));
    assert_eq!((notes.ignored, notes.warnings), Default::default(), "{url}");
    address
}

#[test]
fn other_drivers_forms_give_the_same_address() {
    let postgres = [
        "jdbc:p6spy:postgresql://db:7/shop?user=app&password=p%20w",
        "jdbc:otel:aws-wrapper:postgresql://db:7/shop?uid=app&pwd=p w",
        "r2dbc:pool:postgres://app:p w@db:7/shop",
        "postgresql+psycopg://app:p w@db:7/shop",
        "postgresql+asyncpg://app:p w@db:7/shop?channel_binding=disable&gssencmode=prefer",
        "host=db port=7 dbname=shop user=app password='p w'",
        "password = p\\ w\n user='app' host = db port=7 dbname=shop options=''",
        "Host=db;Port=7;Database=shop;Username=app;Password=p w",
        "host=db:7;database=shop;user id=app;password=\"p w\";",
        "pgsql:host=db;port=7;dbname=shop;user=app;password=p w",
        "Driver={PostgreSQL Unicode};Server=db;Port=7;Database=shop;Uid=app;Pwd={p w}",
    ];
    let mysql = [
        "mysql2://app:p w@db:7/shop",
        "jdbc:log4jdbc:mysql://db:7/shop?user=app&pass=p w",
        "jdbc:mysql:aws://app:p w@db:7/shop",
        "mysql+pymysql://app:p w@db:7/shop",
        "r2dbc:mariadb://app:p w@db:7/shop",
        "mysql://app:p w@tcp(db:7)/shop",
        "mysql:Server=db;Port=7;Database=shop;Uid=app;Pwd=p w",
    ];
    let sql_server = [
        "Server=tcp:db,7;Initial Catalog=shop;User ID=app;Password='p w';",
        "Data Source=db\\erp, 7; Database=shop; UID=app; PWD=p w",
        "jdbc:sqlserver://db:7;initial catalog=shop;uid=app;pwd=p w;hostNameInCertificate=*.database.windows.net",
        "jdbc:jtds:sqlserver://db:7/shop;user=app;password=p w",
        "mssql+pyodbc://app:p w@db:7/shop",
        "r2dbc:mssql://app:p w@db:7/shop",
    ];
    for (scheme, urls) in [("postgres", &postgres[..]), ("mysql", &mysql), ("sqlserver", &sql_server)] {
        for url in urls {
            assert_eq!(address(url), address(&format!("{scheme}://app:p w@db:7/shop")), "{url}");
        }
    }
    for url in ["Data Source=data/shop.db", "sqlite+aiosqlite:///data/shop.db", "file:./data/shop.db"] {
        assert_eq!(address(url), address("sqlite:data/shop.db"), "{url}");
    }
    for url in
        ["Server=mysqlserver.database.windows.net;User Id=app", "Data Source=sqlite-old;Initial Catalog=x;User Id=app"]
    {
        assert_eq!(address(url).dialect, Dialect::SqlServer, "{url}");
    }
    assert_eq!(address("Server=db;Port=3306;Uid=app").dialect, Dialect::MySql);
    assert_eq!(address("Server=db;User Id=app;Password=\"a;\"\"b\"").password, Some(Secret::new("a;\"b")));
    assert!(read("Server=db;Uid=app").unwrap().1.warnings[0].contains("taken for SQL Server's"));
}

#[test]
fn other_spellings_of_a_parameter_give_the_same_address() {
    for (theirs, ours) in [
        ("postgres://db/x?schema=shop", "currentSchema=shop"),
        ("postgres://db/x?schema=Shop", "currentSchema=\"Shop\""),
        ("postgres://db/x?search_path=a,+b", "currentSchema=a,b"),
        ("postgres://db/x?options=-c+search_path%3Da,+b+-c+app.sum%3D1+2", "options=-c search_path=a,b -c app.sum=1+2"),
        ("postgres://db/x?options='search_path=a, b'", "options=-c search_path=a,b"),
        ("postgres://db/x?options=-c TimeZone=Etc/GMT+8 --role=a", "timezone=Etc/GMT+8&options=--role=a"),
        ("postgres://db/x?options=-cTimeZone=Z", "timezone=UTC"),
        ("postgres://db/x?unix_sock=/run/pg/.s.PGSQL.7", "host=/run/pg&port=7"),
        (
            "postgres://db/x?options=search_path=a;lock_timeout=1s",
            "options=-c search_path=a&options=-c lock_timeout=1s",
        ),
        ("postgres://db/x?ssl=require", "sslmode=require"),
        ("postgres://db/x?sslmode=require&sslaccept=strict", "sslmode=verify-full"),
        ("mysql://db/x?unix_socket=/run/my.sock", "socket=/run/my.sock"),
        ("mysql://db/x?timezone=Z", "timezone=+00:00"),
        ("mysql://db/x?time_zone='GMT%2B8'", "timezone=+08:00"),
        ("mysql://db/x?timezone=-0530&serverTimezone=Asia/Shanghai", "timezone=-05:30"),
        ("mysql://db/x?charset=utf8mb4,utf8", "charset=utf8mb4"),
        ("mysql://db/x?charset=UTF-8", "charset=utf8mb4"),
        ("mysql://db/x?collation=utf8_bin", "charset=utf8&collation=utf8_bin"),
        ("mysql://db/x?sslaccept=strict&sslcert=ca.pem", "ssl-mode=VERIFY_IDENTITY&ssl-ca=ca.pem"),
        ("mysql://db/x?sslaccept=accept_invalid_certs", "ssl-mode=REQUIRED"),
        ("mysql://db/x?ssl={\"rejectUnauthorized\":true}", "ssl-mode=VERIFY_IDENTITY"),
        ("mysql://db/x?tls=true", "ssl-mode=VERIFY_IDENTITY"),
    ] {
        assert_eq!(address(theirs), address(&format!("{}?{ours}", theirs.split('?').next().unwrap())), "{theirs}");
    }
    assert_eq!(address("r2dbcs:postgresql://db/x").parameter("sslmode"), Some("verify-full"));
    assert_eq!(address("sqlserver://db;hostNameInCertificate=erp").parameter("name_in_certificate"), Some("erp"));
}

#[test]
fn what_matters_and_cannot_be_followed_is_refused_or_has_its_own_warning() {
    for (url, cause) in [
        ("postgres://db/x?channel_binding=require", "Write `sslmode=verify-full&channel_binding=prefer`"),
        ("postgres://db/x?channel_binding=requre", "takes one of"),
        ("postgres://db/x?gssencmode=require", "write `sslmode=verify-full`"),
        ("host=db require_auth=scram-sha-256", "cannot be honoured"),
        ("service=shop", "give the host"),
        ("jdbc:postgresql:///x?cloudSqlInstance=a:b:c", "needs Java's connector"),
        ("postgres://db/x?options=-c app.name=two words", "`-c name=value`"),
        ("postgres://db/x?timezone=a'b", "neither a name"),
        ("mysql://db/x?timezone=%2B25:00", "neither a name"),
        ("mysql://db/x?charset=utf16", "use utf8mb4"),
        ("mysql://db/x?sslaccept=strict&sslmode=disabled", "turns TLS off"),
        ("mysql+srv://db/x", "is not an engine"),
        ("jdbc:tc:postgresql:15:///x", "is not an engine"),
        ("Server=db;Trusted_Connection=yes", "give a login"),
        ("Server=db;Port=7;Database=x", "start it with `postgres:`"),
    ] {
        assert!(read(url).err().is_some_and(|error| error.contains(cause)), "{url}");
    }
    for (url, advice) in [
        ("jdbc:mysql://db/x?serverTimezone=Asia/Shanghai", "`timezone=Asia/Shanghai`"),
        ("jdbc:mysql://db/x?connectionTimeZone=GMT%2B8", "`timezone=+08:00`"),
        ("jdbc:mysql://db/x?sessionVariables=sql_mode=ANSI", "`on_connect`"),
        ("mysql://db/x?schema=other", "the URL's database"),
        ("sqlserver://db;schema=sales", "the login's default schema"),
        ("postgres://db/x?options=-c DateStyle=German", "`on_connect`"),
        ("jdbc:postgresql://db/x?readOnly=true", "`replica_of`"),
        ("jdbc:sqlite:x.db?foreign_keys=off", "`on_connect`"),
    ] {
        let Notes { ignored, warnings } = read(url).unwrap().1;
        assert!(ignored.is_empty() && matches!(&warnings[..], [only] if only.contains(advice)), "{url}: {warnings:?}");
    }
}

#[test]
fn a_password_that_lacks_its_quotes_is_not_shown_in_part() {
    for url in [
        "host=db password=one marker",
        "host=db password=one marker=two",
        "host=db user= password=marker",
        "host=db password='marker",
        "Server=db;Password=one;marker",
        "Server=db;Password=one;marker=two",
        "Server=db;Password=one;markerssl=two",
        "Server=db;Password=one;a=1;marker=two",
        "Server=db;User Id=app Password = marker",
        "jdbc:mysql://db/x?user=app;password=marker",
        "Server=db;User Id=app Password=marker",
        "Server=db;Password='one'marker",
        "sqlserver://app:1/a;marker=b@db",
    ] {
        let shown = read(url).map(|(address, notes)| format!("{address:?} {:?} {:?}", notes.ignored, notes.warnings));
        assert!(!format!("{shown:?}").contains("marker"), "{url}: {shown:?}");
    }
}

#[test]
fn a_parameter_from_beside_a_url_stays_text_in_each_syntax() {
    let password = "a&b;c} 'd' \\ %41";
    for url in ["postgres://db/x", "mysql://db/x?charset=utf8", "sqlserver://db;encrypt=true", "host=db", "Server=db"] {
        let extended = with_parameter(url, "password", password, Precedence::Below).unwrap();
        assert_eq!(address(&extended), Address { password: Some(Secret::new(password)), ..address(url) });
        assert_eq!(with_parameter(&extended, "password", "other", Precedence::Below).unwrap(), extended);
    }
}
